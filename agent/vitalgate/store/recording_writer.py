"""Collects one wearer's frames, and saves them as a recording."""

import csv
import heapq
import math
import tempfile
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import IO, Any

import numpy as np

from vitalgate.api import Array, Frame
from vitalgate.store.disk import replacing

SUFFIXES = (".csv", ".npz")
_AXES = "xyz"


class RecordingWriter:
    """A recording in the making. Its samples wait in files in `folder`, not in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._spools: dict[str, tuple[IO[bytes], int]] = {}
        self._first, self._last = math.inf, -math.inf
        tempfile.TemporaryFile(dir=folder).close()  # To fail now, not after an hour's recording.

    @property
    def signals(self) -> list[str]:
        return sorted(self._spools)

    @property
    def duration_s(self) -> float:
        return self._last - self._first

    def add(self, frame: Frame) -> None:
        rows = np.column_stack([frame.times(), frame.samples]).astype(float)
        if frame.signal not in self._spools:
            spool = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 (closed by `close`)
            self._spools[frame.signal] = spool, rows.shape[1]
        self._spools[frame.signal][0].write(rows.tobytes())
        self._first, self._last = min(self._first, rows[0, 0]), max(self._last, rows[-1, 0])

    def save(self, path: Path) -> None:
        """The file appears whole or not at all, and only its owner can read it."""
        as_csv = path.suffix.lower() == ".csv"
        with replacing(path, "w" if as_csv else "wb") as draft:
            (self._write_csv if as_csv else self._write_npz)(draft)

    def close(self) -> None:
        for spool, _ in self._spools.values():
            spool.close()

    def _rows(self, signal: str) -> Array:
        """In order of time, each time once: frames can come late, or twice."""
        spool, width = self._spools[signal]
        spool.flush()
        rows: Array = np.memmap(spool, float, "r").reshape(-1, width)
        if np.all(np.diff(rows[:, 0]) > 0):
            return rows
        return rows[np.unique(rows[:, 0], return_index=True)[1]]

    def _write_npz(self, file: IO[Any]) -> None:
        arrays: dict[str, Any] = {}
        for signal in self.signals:
            rows = self._rows(signal)
            arrays[signal] = rows[:, 1] if rows.shape[1] == 2 else rows[:, 1:]
            arrays[f"{signal}_t"] = rows[:, 0]
        np.savez_compressed(file, **arrays)

    def _write_csv(self, file: IO[Any]) -> None:
        header = ["time"]
        streams = []
        for signal in self.signals:
            channels = self._spools[signal][1] - 1
            streams.append(_placed(self._rows(signal), len(header)))
            suffixes = _AXES if channels == len(_AXES) else range(1, channels + 1)
            header += [signal] if channels == 1 else [f"{signal}_{each}" for each in suffixes]
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        for t, samples in groupby(heapq.merge(*streams), key=lambda each: each[0]):
            line: list[object] = [f"{t:.6f}", *[""] * (len(header) - 1)]
            for _, column, values in samples:
                line[column : column + len(values)] = values
            writer.writerow(line)


def _placed(rows: Array, column: int) -> Iterator[tuple[float, int, list[float]]]:
    for row in rows:
        t, *values = row.tolist()
        yield round(t, 6), column, values
