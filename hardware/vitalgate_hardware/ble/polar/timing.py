"""Gives a Polar's samples their true times, from stamps on a clock that drifts and resets."""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

from vitalgate.api import Array, RefusedError

_WINDOW_S = 30.0
_SLEW = 0.002  # Far above any crystal's drift, and 0.1 bpm on a pulse of 60.
_JUMP_S = 1.0
_AGREE = 0.02
_PAIRS_TO_LEARN, _PAIRS_TO_RELEARN = 3, 8
_GAIN = 0.1


class SensorClock:
    """An estimate of the offset between a Polar's clock and the gateway's.

    Frames are only ever delayed, so the smallest recent lag is the best measure of it.
    """

    def __init__(self) -> None:
        self.offset_s = 0.0
        """The gateway's clock less the sensor's."""
        self._lags: deque[tuple[float, float]] = deque()  # Rising in both, so the first is least.

    def forget(self) -> None:
        self._lags.clear()

    def observe(self, stamp_s: float, arrived: float) -> None:
        lags, lag_s = self._lags, arrived - stamp_s
        if not lags or lag_s - self.offset_s > _WINDOW_S:
            self.offset_s = lag_s
            lags.clear()
        most_s = _SLEW * (arrived - lags[-1][0]) if lags else 0.0
        while lags and lags[-1][1] >= lag_s:
            lags.pop()
        lags.append((arrived, lag_s))
        while lags[0][0] < arrived - _WINDOW_S:
            lags.popleft()
        error_s = lags[0][1] - self.offset_s
        self.offset_s += error_s if abs(error_s) > _JUMP_S else min(max(error_s, -most_s), most_s)


class SamplePeriod:
    """An estimate of one stream's true sample period.

    A lost frame and a wrong nominal rate both widen the step from one stamp to the next, but only
    the rate does so every time.
    """

    def __init__(self, claimed_hz: float, clock: SensorClock) -> None:
        self._claimed_s, self._clock = 1 / claimed_hz, clock
        self.period_s: float | None = None
        self._stamp_s: float | None = None
        self._steps_s: deque[float] = deque(maxlen=_PAIRS_TO_RELEARN)
        self._held: deque[tuple[float, float, Array]] = deque(maxlen=_PAIRS_TO_RELEARN + 1)

    def place(
        self, stamp_s: float, samples: Array, arrived: float
    ) -> Iterator[tuple[float, float, Array]]:
        """The frames now ready, each as its start on the clock of `arrived`, rate and samples."""
        if stamp_s == self._stamp_s:
            raise RefusedError("ble_packet", "a Polar frame came twice")
        step_s = 0.0
        if self._stamp_s is not None and stamp_s < self._stamp_s:
            self._clock.forget()
            self._held.clear()
        elif self._stamp_s is not None:
            step_s = (stamp_s - self._stamp_s) / len(samples)
            self._learn(step_s)
        self._stamp_s = stamp_s
        self._clock.observe(stamp_s, arrived)
        self._held.append((stamp_s, step_s, samples))
        while self.period_s and self._held:
            stamp_s, step_s, samples = self._held.popleft()
            period_s = step_s if _agree(step_s, self.period_s) else self.period_s
            start = stamp_s + self._clock.offset_s - (len(samples) - 1) * period_s
            yield start, 1 / period_s, samples

    def _learn(self, step_s: float) -> None:
        self._steps_s.append(step_s)
        needed = _PAIRS_TO_RELEARN if self.period_s else _PAIRS_TO_LEARN
        recent = list(self._steps_s)[-needed:]
        if _agree(step_s, known_s := self.period_s or self._claimed_s):
            self.period_s = known_s + _GAIN * (step_s - known_s)
        elif len(recent) == needed and all(_agree(*pair) for pair in pairwise(recent)):
            self.period_s = sum(recent) / needed
        elif not self.period_s and len(self._steps_s) == _PAIRS_TO_RELEARN:
            self.period_s = sorted(self._steps_s)[_PAIRS_TO_RELEARN // 4]  # Losses only lengthen.


def _agree(one_s: float, other_s: float) -> bool:
    return abs(one_s - other_s) <= _AGREE * other_s
