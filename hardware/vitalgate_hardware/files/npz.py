"""NPZ: each signal under its name, with `<signal>_rate_hz` or `<signal>_t`."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from vitalgate.api import Array, FileHints, Recording, Signal
from vitalgate_hardware.files.assembly import assemble
from vitalgate_hardware.files.job import NO_HINTS, ReadJob
from vitalgate_hardware.files.track import CHUNK_ROWS, Track
from vitalgate_hardware.files.units import Unit, asked_unit, unit_named

_UNIT_ENDINGS = {"µS": "_us", "°C": "_c"}
_MAX_VALUES = 200_000_000
_LOOKS_LIKE_A_DATE_S = 1e8
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, tokenize.TokenError, SyntaxError)


def read_npz(path: Path, signals: Mapping[str, Signal], hints: FileHints = NO_HINTS) -> Recording:
    job = ReadJob(path, signals, hints, details={"format": "NPZ"})
    job.ignore_hints("--columns")
    try:
        with zipfile.ZipFile(path) as archive:
            keys = {name.removesuffix(".npy") for name in archive.namelist()}
            tracks = [_track(job, archive, keys, s) for s in signals.values() if _key(s, keys)]
    except _DAMAGE:
        raise job.error("not an NPZ file, or a damaged one") from None
    except (OSError, ValueError) as error:
        raise job.error(str(getattr(error, "strerror", None) or error)) from None
    if not tracks:
        raise job.error(f"it holds no known signal ({', '.join(signals)})")
    # Times count from the file's start already, unless they are dates or begin below zero.
    first = min((each.earliest for each in tracks if each.count and not each.rate_hz), default=0.0)
    for track in tracks:
        if first < 0 or (first >= _LOOKS_LIKE_A_DATE_S and not track.rate_hz):
            track.origin = first
    return assemble(job, tracks)


class _Member:
    """One array of the archive, unpacked a chunk at a time, which `numpy.load` cannot do."""

    def __init__(self, archive: zipfile.ZipFile, key: str) -> None:
        self._archive = archive
        self._name = key if key in archive.namelist() else f"{key}.npy"
        with archive.open(self._name) as file:
            old = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            self.shape, self._by_column, self.dtype = read_header(file)
            self._start = file.tell()
        if self.dtype.hasobject:
            raise ValueError(f"{key} holds Python objects; save it with allow_pickle=False")
        if self.dtype.kind not in "iuf":
            raise ValueError(f"{key} does not hold numbers")
        self.size = math.prod(self.shape)
        if self.size > _MAX_VALUES:
            raise ValueError(f"{key} has over the limit of {_MAX_VALUES:,} values; split the file")
        if self._start + self.size * self.dtype.itemsize != archive.getinfo(self._name).file_size:
            raise EOFError

    def chunks(self) -> Iterator[Array]:
        """Each has the shape (rows, channels)."""
        length, width = self.shape[0] if self.shape else 1, math.prod(self.shape[1:])
        with ExitStack() as stack:
            files = [
                self._skip(stack.enter_context(self._archive.open(self._name)), column * length)
                for column in range(width if self._by_column else 1)
            ]
            for start in range(0, length, CHUNK_ROWS):
                rows = min(CHUNK_ROWS, length - start)
                parts = [self._read(file, rows * width // len(files)) for file in files]
                yield np.hstack([part.reshape(rows, -1) for part in parts])

    def _skip(self, file: IO[bytes], count: int) -> IO[bytes]:
        file.read(self._start)
        for start in range(0, count, CHUNK_ROWS):
            self._read(file, min(CHUNK_ROWS, count - start))
        return file

    def _read(self, file: IO[bytes], count: int) -> Array:
        raw = file.read(count * self.dtype.itemsize)
        return np.frombuffer(raw, self.dtype, count).astype(np.float64)


def _key(signal: Signal, keys: set[str]) -> str:
    """A signal's name, which may end in its own unit, or "" if it is not there."""
    names = (signal.name, signal.name + _UNIT_ENDINGS.get(signal.unit, ""))
    return next((name for name in names if name in keys), "")


def _track(job: ReadJob, archive: zipfile.ZipFile, keys: set[str], signal: Signal) -> Track:
    name, member = signal.name, _Member(archive, _key(signal, keys))
    shapes = [(), (1,)] if signal.channels == 1 else [(signal.channels,)]
    if not member.shape or member.shape[1:] not in shapes:
        wanted = "(n,)" if signal.channels == 1 else f"(n, {signal.channels})"
        raise ValueError(f"{name} has the shape {member.shape}, not {wanted}")
    in_milli_g = name == "accel" and member.dtype.kind != "f"
    track = Track(signal, f"the array {name}", unit="milli-g" if in_milli_g else "")

    if f"{name}_t" in keys:
        stamps = _Member(archive, f"{name}_t")
        if stamps.shape != member.shape[:1]:
            raise ValueError(f"{name}_t must have one time for each of {member.shape[0]} samples")
        job.ignore_hints("--rate")
        second = unit_named(asked_unit(job, "time"), "s") or Unit(1)
        for times, values in zip(stamps.chunks(), member.chunks(), strict=True):
            track.add(times[:, 0] / second.one, values)
    elif name == "rr_ms":
        for values in member.chunks():
            track.add_intervals(values[:, 0])
    else:
        track.rate_hz = _rate_hz(job, archive, keys, name)
        for values in member.chunks():
            track.add_next(values)
    return track


def _rate_hz(job: ReadJob, archive: zipfile.ZipFile, keys: set[str], name: str) -> float:
    if f"{name}_rate_hz" not in keys:
        if not job.hints.rate_hz:
            raise ValueError(
                f"{name} has no timing; add {name}_rate_hz or {name}_t, or give --rate"
            )
        return job.hints.rate_hz
    job.ignore_hints("--rate")
    member = _Member(archive, f"{name}_rate_hz")
    rate_hz = next(member.chunks()).item() if member.size == 1 else math.nan
    if not 1e-9 < rate_hz < math.inf:
        raise ValueError(f"{name}_rate_hz must be one number above 0")
    return rate_hz
