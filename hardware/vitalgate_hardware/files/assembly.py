"""From a file's tracks to clean frames: what every reader has in common.

Everything is checked before the first frame is given, so a bad file yields no readings at all.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vitalgate.api import Array, Frame, Recording, VitalgateError
from vitalgate_hardware.files.cells import MAX_VALUE
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.track import LINE, TIME, VALUES, OrderedRows, Reservoir, Track
from vitalgate_hardware.files.units import Unit, unit_of

WAVEFORM_HZ = (10.0, 2000.0)
_FRAME_S = 64.0
_MAX_DURATION_S = 366 * 86_400.0
_BUNCHED_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class _Series:
    name: str
    rows: OrderedRows
    unit: Unit
    rate_hz: float | None
    end_s: float


def assemble(job: ReadJob, tracks: Sequence[Track], *, round_times: bool = False) -> Recording:
    usable, errors = [], []
    for track in tracks:
        if not track.count:
            job.warn(f"{track.signal.name} has no samples")
            continue
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # Absurd values are refused below.
                usable.append(_checked(job, track, round_times))
        except VitalgateError as error:
            if not track.optional:
                raise
            errors.append(error)
            job.leave_out(track.signal.name, error)
    if not usable:
        raise errors[0] if errors else job.error("it holds no samples")
    return Recording(
        frames=heapq.merge(*map(_frames, usable), key=lambda frame: frame.t),
        duration_s=max(series.end_s for series in usable),
        warnings=job.warnings,
        details=job.details,
    )


def _checked(job: ReadJob, track: Track, round_times: bool) -> _Series:
    signal, rate_hz = track.signal, None if track.missing else track.rate_hz
    if track.rate_hz and signal.waveform and track.missing:
        job.warn(f"{signal.name} has {track.missing} samples missing")
    unit, unit_name = unit_of(job, track)
    ordered = OrderedRows(job, track, round_times=round_times and not track.rate_hz)
    steps_s, last = Reservoir(), np.empty(0)
    for rows in ordered:
        values = np.abs(rows[:, VALUES] - unit.zero).max(axis=1) / unit.one
        if (beyond := values > min(signal.limit, MAX_VALUE)).any():
            limit = f"{signal.limit:g} {signal.unit}".strip()
            raise job.error(f"{signal.name} goes beyond {limit}", rows[np.argmax(beyond), LINE])
        if (late := ~(rows[:, TIME] <= _MAX_DURATION_S)).any():
            cause = "its times span more than a year; if they are not seconds, give --units time=ms"
            raise job.error(cause, rows[np.argmax(late), LINE])
        if not rate_hz:
            steps_s.add(np.diff(rows[:, TIME], prepend=last))
        last = rows[-1:, TIME]
    found_hz = rate_hz or (1 / max(steps_s.median(), 1e-12) if len(steps_s) else None)
    if found_hz and signal.waveform and not WAVEFORM_HZ[0] <= round(found_hz, 6) <= WAVEFORM_HZ[1]:
        needs = "it needs {:g} to {:g} Hz".format(*WAVEFORM_HZ)
        fix = "if that is not its rate, give --rate or --units time=ms"
        raise job.error(f"{signal.name} is sampled at {found_hz:.3g} Hz; {needs}; {fix}")
    if found_hz and found_hz > WAVEFORM_HZ[1] and track.count > _BUNCHED_SAMPLES:
        raise job.error(f"{signal.name} is sampled at {found_hz:.3g} Hz; check its times")
    job.details[signal.name] = track.source + (f", in {unit_name}" if unit_name else "")
    return _Series(signal.name, ordered, unit, rate_hz, float(last[0]) + 1 / (rate_hz or np.inf))


def _frames(series: _Series) -> Iterator[Frame]:
    held: list[Array] = []
    for rows in series.rows:
        rows = np.concatenate([*held, rows])
        *whole, rest = np.split(rows, np.flatnonzero(np.diff(rows[:, TIME] // _FRAME_S)) + 1)
        yield from (_frame(series, each) for each in whole)
        held = [rest]
    yield _frame(series, held[0])


def _frame(series: _Series, rows: Array) -> Frame:
    times, values = rows[:, TIME], (rows[:, VALUES] - series.unit.zero) / series.unit.one
    samples = values[:, 0] if values.shape[1] == 1 else values
    offsets_s = None if series.rate_hz else times - times[0]
    return Frame("file", series.name, float(times[0]), samples, series.rate_hz, offsets_s)
