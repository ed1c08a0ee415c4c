"""Maps one device's clock onto the gateway's."""

import math

import numpy as np

from vitalgate.api import Array

# An error is judged over this long, and only while the device sends at the pace of real time.
# A backlog or a fast replay does not, and so keeps its own spacing.
_JUDGE_S = 3.0
_PACE_TOLERANCE = 0.1
# Past these errors the offset jumps. Within them it slews, which breaks no window.
_MAX_BEHIND_S = 2.0
MAX_AHEAD_S = 5.0
_DEAD_BAND_S = 0.1
_SLEW = 0.002  # Far above any crystal's drift, and 0.1 bpm on a pulse of 60.
_MAX_BACKLOG_S = 86_400.0


class DeviceClock:
    """Frames are only ever delayed, so the smallest lag seen is the best measure of the error."""

    def __init__(self) -> None:
        self.offset_s = 0.0
        self._slew_from = self._slew_s = 0.0
        self._first: tuple[float, float] | None = None
        self._least_lag_s = math.inf
        self.anchored_at = -math.inf
        """When the offset last jumped."""

    def to_gateway(self, times: Array) -> Array:
        if not self._slew_s:
            return times + self.offset_s if self.offset_s else times
        slewed = np.clip((times - self._slew_from) * _SLEW, 0, abs(self._slew_s))
        return times + self.offset_s + np.copysign(slewed, self._slew_s)

    def one_to_gateway(self, t: float) -> float:
        slewed = min(max((t - self._slew_from) * _SLEW, 0), abs(self._slew_s))
        return float(t + self.offset_s + math.copysign(slewed, self._slew_s))

    def meet(self, first: float, last: float, arrived: float) -> None:
        """Judge a device by its first frame. Old stamps may be a backlog; future ones cannot."""
        if first > arrived + MAX_AHEAD_S or last < arrived - _MAX_BACKLOG_S:
            self.anchor(last, arrived)

    def anchor(self, last: float, arrived: float) -> None:
        """Take a sample stamped `last` to have been made at `arrived`."""
        lag_s, self.anchored_at = arrived - last, arrived
        self.offset_s = 0.0 if -MAX_AHEAD_S < lag_s < _MAX_BEHIND_S else lag_s
        self._slew_s, self._first, self._least_lag_s = 0.0, None, math.inf

    def observe(self, last: float, arrived: float) -> bool:
        """Note that a frame ending at `last` has arrived. True if the offset jumped."""
        mapped = self.one_to_gateway(last)
        lag_s = arrived - mapped
        self._least_lag_s = error_s = min(self._least_lag_s, lag_s)
        first_arrived, first_lag_s = self._first = self._first or (arrived, lag_s)
        elapsed_s = arrived - first_arrived
        if elapsed_s < _JUDGE_S:
            return False
        self._first, self._least_lag_s = (arrived, lag_s), lag_s
        if abs(lag_s - first_lag_s) > _PACE_TOLERANCE * elapsed_s:
            return False
        if not -MAX_AHEAD_S < error_s < _MAX_BEHIND_S:
            self.anchor(last, mapped + error_s)
            return True
        self.offset_s, self._slew_from = mapped - last, last
        self._slew_s = error_s if abs(error_s) > _DEAD_BAND_S else 0.0
        return False
