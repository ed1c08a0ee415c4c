"""Gives each sample of a waveform its time, from frame stamps that jitter and a rate that lies."""

import statistics
from collections import deque

import numpy as np

from vitalgate.api import Array, Frame

_HISTORY = 32
_MIN_PAIRS = 3
_MIN_AGREEMENT = 0.7
# How far the true sample period may be from the claimed one. Long frames get less room, because
# a sensor that records in bursts would otherwise pass for a slow one.
_MAX_STRETCH = 3.0
_LONG_FRAME_S = 5.0
_MAX_LONG_FRAME_STRETCH = 1.1
# A frame may start this far from where it was expected, and still continue the one before.
_TOLERANCE_S = 0.1
_START_UP_TOLERANCE_S = 0.25
_MAX_TOLERANCE_S = 0.5
_GAIN = 0.1
_MAX_WARP = 0.02
_EXACT_S = 1e-5


def _claimed_span_s(frame: Frame) -> float:
    return len(frame.samples) / (frame.rate_hz or 1.0)


class Cadence:
    """Follows one stream of evenly sampled frames, in the device's time.

    A lost frame makes the next one late, never early. So earliness measures the jitter, and
    lateness beyond the jitter is a gap.
    """

    def __init__(self) -> None:
        self.stretch = 1.0
        """The measured sample period over the claimed one."""
        self.expected = 0.0
        """When the next sample is due."""
        self._previous: Frame | None = None
        self._pairs: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self._earliness_s: deque[float] = deque(maxlen=_HISTORY)

    def leaves_gap(self, frame: Frame) -> bool:
        late_s = frame.t - self.expected
        return self._previous is not None and late_s > _EXACT_S and late_s > self._tolerance_s()

    def repeated_samples(self, frame: Frame) -> int:
        """How many of the frame's first samples the previous frame already brought."""
        previous = self._previous
        early_s = self.expected - frame.t
        if previous is None or early_s <= _EXACT_S or early_s <= self._tolerance_s():
            return 0
        start = round((frame.t - previous.t) * (previous.rate_hz or 1.0) / self.stretch)
        tail = previous.samples[start:][: len(frame.samples)]
        repeats = len(tail) > 1 and np.array_equal(tail, frame.samples[: len(tail)])
        return len(tail) if repeats and np.ptp(tail, axis=0).any() else 0

    def place(self, frame: Frame) -> tuple[Array, bool]:
        """The samples' times, and whether they fail to continue the previous frame."""
        count = len(frame.samples)
        error_s = frame.t - self.expected
        off = self._previous is not None and abs(error_s) > _EXACT_S
        broken = off and abs(error_s) > self._tolerance_s()
        joined = off and not broken
        if self._previous is not None:
            self._pairs.append((frame.t - self._previous.t, _claimed_span_s(self._previous)))
            if off:
                self._measure_stretch()
            if error_s > -_MAX_TOLERANCE_S:
                self._earliness_s.append(max(0.0, -error_s))

        start, period_s = frame.t, self.stretch * _claimed_span_s(frame) / count
        if joined:  # Lean toward the stamp without tearing the signal.
            warp = _GAIN * error_s / (count * period_s)
            start, period_s = self.expected, period_s * (1 + min(max(warp, -_MAX_WARP), _MAX_WARP))
        self._previous, self.expected = frame, start + count * period_s
        return start + np.arange(count, dtype=float) * period_s, broken

    def _tolerance_s(self) -> float:
        assert self._previous is not None
        span_s = _claimed_span_s(self._previous) * self.stretch
        settled = len(self._earliness_s) >= _HISTORY // 4
        least_s = min(span_s / 2, _TOLERANCE_S if settled else _START_UP_TOLERANCE_S)
        jitter_s = min(3 * max(self._earliness_s, default=0.0), _MAX_TOLERANCE_S)
        return max(least_s, jitter_s, 1.5 * span_s / len(self._previous.samples))

    def _measure_stretch(self) -> None:
        typical = statistics.median(took / claimed for took, claimed in self._pairs)
        excess_s = [took - typical * claimed for took, claimed in self._pairs]
        jitter_s = max(-min(excess_s), 0.001)
        usual_s = min(3 * jitter_s + 0.02 * self._pairs[-1][1], _MAX_TOLERANCE_S)
        usual = [pair for pair, s in zip(self._pairs, excess_s, strict=True) if abs(s) <= usual_s]
        if len(usual) < max(_MIN_PAIRS, _MIN_AGREEMENT * len(self._pairs)):
            return
        took_s, claimed_s = (sum(column) for column in zip(*usual, strict=True))
        limit = _MAX_STRETCH if usual[-1][1] <= _LONG_FRAME_S else _MAX_LONG_FRAME_STRETCH
        # A few pairs can understate the jitter, so they must show more.
        beyond_jitter = abs(took_s - claimed_s) > (3 + 60 / len(usual)) * jitter_s
        stretch = took_s / claimed_s if beyond_jitter else 1.0
        if 1 / limit <= stretch <= limit:
            if abs(stretch / self.stretch - 1) > _MAX_WARP:
                self._earliness_s.clear()  # That was the wrong rate, not jitter.
            self.stretch = stretch
