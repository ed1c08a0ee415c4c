"""One signal's samples, kept on disk so that memory stays flat, and put in order of time."""

import math
import os
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from tempfile import SpooledTemporaryFile

import numpy as np

from vitalgate.api import Array, Signal, VitalgateError
from vitalgate_hardware.files.job import ReadJob

CHUNK_ROWS = 16_384
LONGEST_BEAT_S = 5.0
"""Beat intervals that are mostly below this are in seconds."""
_IN_MEMORY_BYTES = 1 << 20
# On a Pi, /tmp may itself be memory.
_ON_DISK = "/var/tmp"

LINE, TIME, VALUES = 0, 1, slice(2, None)
"""The parts of a track's row."""

_SAMPLE_SIZE = 20_000

_WAVEFORM_DISORDER_S = 1.0
_SPOT_DISORDER_S = 10.0  # Phones stamp a batch of beats on arrival, and count back from there.
_MAX_HELD_ROWS = 500_000
_COARSE_S = 1.5
_DISTINCT_S = 2e-6  # Times further apart than this stay apart when rounded.


@dataclass(eq=False)
class Track:
    """One signal's samples as the file has them, spooled to disk."""

    signal: Signal
    source: str
    """Where in the file it is, in words."""
    unit: str = ""
    """As the file states it."""
    rate_hz: float | None = None
    """Given only when the times follow from it."""
    guessed: bool = False
    """Its name does not prove that it is this signal, so its values must bear that out."""
    optional: bool = False
    """If it is unusable, the rest of the file is still worth reading."""

    def __post_init__(self) -> None:
        self.count = self.missing = 0
        self.earliest = self.least_step_s = math.inf
        self.origin = 0.0
        """The time that counts as zero."""
        self._last = math.inf
        self._elapsed, self._per_second = 0.0, 0
        self._rose = False
        folder = None if "TMPDIR" in os.environ or not os.access(_ON_DISK, os.W_OK) else _ON_DISK
        self._spool = SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)

    def add(self, times: Array, values: Array, lines: Array | float = 0) -> None:
        """NaN marks a missing sample."""
        rows = np.column_stack([np.broadcast_to(lines, len(times)), times, values])
        if not (finite := np.isfinite(rows)).all():
            rows = rows[finite.all(axis=1)]
        self.missing += len(times) - len(rows)
        if not len(rows):
            return
        kept = rows[:, TIME]
        steps_s = np.diff(kept, prepend=[self._last] if self.count else [])
        self._rose |= bool((steps_s > 0).any())
        self.least_step_s = float(steps_s.min(initial=self.least_step_s))
        self._last, self.earliest = kept[-1], min(self.earliest, float(kept.min()))
        self.count += len(rows)
        self._spool.write(rows.tobytes())

    def add_next(self, values: Array, lines: Array | float = 0) -> None:
        """Add samples that follow the others at the track's rate."""
        assert self.rate_hz
        done = self.count + self.missing
        self.add(np.arange(done, done + len(values), dtype=float) / self.rate_hz, values, lines)

    def add_intervals(self, intervals: Array, lines: Array | float = 0) -> None:
        """Add beat intervals that have no clock: each beat is as late as all of them so far."""
        known = intervals[intervals > 0]
        if not self._per_second and len(known):
            self._per_second = 1 if np.median(known) < LONGEST_BEAT_S else 1000
        elapsed = np.nancumsum(np.append(self._elapsed, intervals))
        self._elapsed = elapsed[-1]
        self.add(elapsed[1:] / (self._per_second or 1000), intervals, lines)

    def chunks(self) -> Iterator[Array]:
        """The rows, turned round if the file lists the newest first."""
        width = 2 + self.signal.channels
        step = -1 if self.least_step_s < 0 and not self._rose else 1
        for start in range(0, self.count, CHUNK_ROWS)[::step]:
            self._spool.seek(start * width * 8)
            rows = np.frombuffer(self._spool.read(CHUNK_ROWS * width * 8)).reshape(-1, width)
            yield rows[::step].copy()


class Reservoir:
    """A fair sample of any number of values, for the median of a file too long to hold."""

    def __init__(self) -> None:
        self._values: Array = np.empty(0)
        self._lots: Array = np.empty(0)
        self._random = np.random.default_rng(0)

    def __len__(self) -> int:
        return len(self._values)

    def add(self, values: Array) -> None:
        self._values = np.append(self._values, values)
        self._lots = np.append(self._lots, self._random.random(len(values)))
        if len(self._lots) > _SAMPLE_SIZE:
            drawn = np.argpartition(self._lots, _SAMPLE_SIZE)[:_SAMPLE_SIZE]
            self._values, self._lots = self._values[drawn], self._lots[drawn]

    def median(self) -> float:
        return float(np.median(self._values)) if len(self) else math.nan


class OrderedRows:
    """A track's rows in order, each at a time of its own.

    They come in chunks, as often as they are asked for. Bad times raise the first time.
    """

    def __init__(self, job: ReadJob, track: Track, *, round_times: bool) -> None:
        self._job, self._track, self._round_times = job, track, round_times
        self._tidy = track.least_step_s > _DISTINCT_S
        if not self._tidy:
            self._survey()

    def _survey(self) -> None:
        """Learn how the stamps repeat: by doubled rows, or by a coarse clock."""
        job, track = self._job, self._track
        steps_s, sizes = Reservoir(), Reservoir()
        stamps, self._only_doubled = 0, True
        for rows, next_t in self._with_next_time():
            starts, counts = _stamps(rows)
            steps = np.diff(rows[starts, TIME], append=next_t)
            inner = np.isfinite(steps) & (np.arange(len(starts)) + stamps > 0)
            steps_s.add(steps[np.isfinite(steps)])
            sizes.add(counts[inner])
            stamps += len(starts)
            firsts = np.repeat(rows[starts, VALUES], counts, axis=0)
            self._only_doubled &= np.array_equal(firsts, rows[:, VALUES])
        self._step_s, self._size = steps_s.median(), sizes.median()
        if self._only_doubled:
            return
        coarse = self._step_s > _COARSE_S
        if track.signal.waveform and (stamps == 1 or (coarse and stamps == 2)):
            raise self._standing_still(0)
        self._only_doubled = stamps == 1
        if track.signal.waveform and coarse:
            job.warn(f"the time changes only every {self._step_s:g} s; samples were spread evenly")

    def __iter__(self) -> Iterator[Array]:
        if self._tidy:
            yield from self._from_the_origin()
            return
        first = True
        for rows, next_t in self._with_next_time():
            starts, counts = _stamps(rows)
            if self._only_doubled:
                yield rows[starts]
            else:
                yield self._spread(rows, starts, counts, next_t, first=first)
            first = False

    def _spread(
        self, rows: Array, starts: np.ndarray, counts: np.ndarray, next_t: float, *, first: bool
    ) -> Array:
        """Space out samples that share a stamp, as when a clock is coarser than the sampling."""
        steps_s = np.diff(rows[starts, TIME], append=next_t)
        room_s = np.where(steps_s < 1.5 * self._step_s, steps_s, self._step_s)
        places, skipped = counts.astype(float), np.zeros(len(counts))
        if self._track.signal.waveform and self._size > 2:
            # A recording starts and ends part of the way through a tick.
            if first:
                places[0] = max(counts[0], self._size)
                skipped[0] = places[0] - counts[0]
            if np.isinf(next_t):
                places[-1] = max(counts[-1], self._size)
        place = np.arange(len(rows)) - np.repeat(starts - skipped, counts)
        spread = rows.copy()
        spread[:, TIME] += place * np.repeat(room_s / places, counts)
        return spread

    def _with_next_time(self) -> Iterator[tuple[Array, float]]:
        for rows, following in pairwise(chain(self._sorted(), [None])):
            assert rows is not None
            yield rows, np.inf if following is None else float(following[0, TIME])

    def _sorted(self) -> Iterator[Array]:
        """Rows that share a stamp stay in one chunk."""
        track = self._track
        slack_s = _WAVEFORM_DISORDER_S if track.signal.waveform else _SPOT_DISORDER_S
        held, latest = np.empty((0, 2 + track.signal.channels)), -np.inf
        for rows in self._from_the_origin():
            reached = np.maximum(np.maximum.accumulate(rows[:, TIME]), latest)
            if (late := reached - rows[:, TIME] > slack_s).any():
                line, t = rows[np.argmax(late), :2]
                jump = f"the time of {track.signal.name} jumps back to {t:g} s"
                raise self._job.error(f"{jump}; sort the rows, or split the file there", line)
            rows, latest = np.concatenate([held, rows]), reached[-1]
            rows = rows[np.argsort(rows[:, TIME], kind="stable")]
            settled = int(np.searchsorted(rows[:, TIME], latest - slack_s))
            held = rows[settled:]
            if len(held) > _MAX_HELD_ROWS:
                raise self._standing_still(held[0, LINE])
            if settled:
                yield rows[:settled]
        yield held

    def _from_the_origin(self) -> Iterator[Array]:
        for rows in self._track.chunks():
            rows[:, TIME] -= self._track.origin
            if self._round_times:  # Dates and plain seconds then give the very same times.
                rows[:, TIME] = np.round(rows[:, TIME], 6)
            yield rows

    def _standing_still(self, line: float) -> VitalgateError:
        cause = f"the time of {self._track.signal.name} barely advances; was it rounded on saving?"
        return self._job.error(f"{cause} Export it again, or give --rate", line)


def _stamps(rows: Array) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct stamp, and how many rows have it."""
    starts = np.flatnonzero(np.diff(rows[:, TIME], prepend=-np.inf))
    return starts, np.diff(starts, append=len(rows))
