"""Puts samples in order of time, and gives a time to those that have none."""

import math

import numpy as np

from vitalgate.api import Array, Frame

_MAX_STREAMS = 4096
_CLOCK_SET_BACK_S = 5.0
_TICK_S = 0.001
_SHORT_FRAME_S = 0.25
_JITTER_S = 0.5
_GAIN = 0.05


def frame_at(
    device: str, signal: str, times: Array, samples: Array, *, authentic: bool = False
) -> Frame:
    """A frame of samples that each have their own time, put in order and rid of repeats."""
    times, first = np.unique(times, return_index=True)
    return Frame(device, signal, float(times[0]), samples[first], None, times - times[0], authentic)


class ArrivalTimes:
    """A source of times for messages that carry none. Each stream's rise, even within a burst."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], tuple[float, float]] = {}

    def stamp(self, device: str, signal: str, t: float, span_s: float = 0.0) -> float:
        """For a frame that seems to start at `t` and fills `span_s` of an even stream."""
        last, last_span_s = self._last.pop((device, signal), (-math.inf, 0.0))
        late_s = t - last - last_span_s
        if 0 < last_span_s < _SHORT_FRAME_S and abs(late_s) < _JITTER_S:
            # The network jitters by more than such a frame lasts, which would look like gaps.
            t = last + last_span_s + max(_GAIN * late_s, -last_span_s / 2)
        elif last - t < _CLOCK_SET_BACK_S:
            t = max(t, last + _TICK_S)
        self._last[device, signal] = t, span_s
        if len(self._last) > _MAX_STREAMS:
            del self._last[next(iter(self._last))]
        return t
