"""One wearer's recent samples of one signal."""

import math
from bisect import bisect, bisect_left
from dataclasses import dataclass

import numpy as np

from vitalgate.api import Array, Signal
from vitalgate.engine.detect.plan import MAX_BRIDGE_S
from vitalgate.engine.detect.resample import Cut, Span, bridge
from vitalgate.engine.intake.checks import MIN_WAVEFORM_HZ

MAX_HOLE_S = 0.25
"""Samples further apart than this have a gap between them, whatever their stamps claim."""
EPSILON_S = 2e-5
"""Above the rounding of a Unix time, and far below any sample period."""
EDGE_S = 0.13
"""A whole window may lack this much at either end: a period and a half at 12.5 Hz."""
_FEWEST_HZ = 0.95 * MIN_WAVEFORM_HZ
_FEW_WINDOWS = 16
_SPARE_SAMPLES = 500
_MIN_PATIENCE_S = 3.0
MAX_PATIENCE_S = 15.0
_LONGEST_BURST_S = 120.0
_LEAST_REAL_SHARE = 0.3


@dataclass(slots=True, kw_only=True, eq=False)
class Block:
    """Samples that are checked, in order and on the gateway's clock."""

    device: str
    signal: str
    times: Array
    values: Array
    end: float
    arrived: float
    broken: bool = False
    clock_jumped: bool = False
    proven: bool = False
    even: bool = False
    """Its samples are evenly spaced, so there is no gap among them."""


class Buffer:
    """One wearer's recent samples of one signal, from which windows are cut."""

    def __init__(self, signal: Signal, first: Block) -> None:
        self.signal = signal
        self.device = first.device
        self.times: Array = first.times[:0]
        self.values: Array = first.values[:0]
        self._all_times, self._all_values, self._used = self.times, self.values, 0
        self.end = -math.inf
        self.heard_at = -math.inf
        self.overdue_at = -math.inf
        """The gateway time after which nothing waits for this stream any more."""
        self.level_at = first.arrived
        """When it was last not far behind the wearer's time."""
        self.next_burst_by = -math.inf
        """When its next burst will have come, if it has been sending in steady bursts."""
        self._burst_at = -math.inf
        self.reach_s = 0.0
        """How far into the past the next frame is likely to begin, if frames are long."""
        self.unproven_until = -math.inf
        self._gap_ends: list[float] = []
        self._unbridgeable_at = -math.inf
        self._cuts: dict[tuple[object, ...], Cut] = {}

    def append(self, block: Block) -> int:
        """Add a block, and return the number of gaps that it shows."""
        times, values = block.times, block.values
        span_s = block.end - float(times[0])
        margin_s = MAX_BRIDGE_S if self.signal.waveform else 1.0
        patience_s = min(max(_MIN_PATIENCE_S, 1.5 * span_s + margin_s), MAX_PATIENCE_S)
        self._follow_bursts(block)
        self.overdue_at = max(self.overdue_at, block.arrived + patience_s)
        self.heard_at = block.arrived
        self.end, self.reach_s = block.end, min(max(span_s - 1, 0), MAX_PATIENCE_S)
        if not block.proven:
            self.unproven_until = block.end
        foreign = block.clock_jumped or block.device != self.device
        self.device = block.device
        if not self.signal.waveform:  # Trackers are handed these directly.
            return 0

        first, keep, gaps = float(times[0]), len(self.times), []
        if keep and self.times[-1] >= first - EPSILON_S:  # It overlaps, and the newer samples win.
            foreign |= block.broken or self.times[-1] - first > MAX_HOLE_S
            keep = int(self.times.searchsorted(first - EPSILON_S))
            self._gap_ends = [end for end in self._gap_ends if end < first]
        if foreign:
            self._unbridgeable_at = first
        if keep and (foreign or block.broken or first - self.times[keep - 1] > MAX_HOLE_S):
            gaps.append(first)
        if not block.even:
            gaps += times[1:][times[1:] - times[:-1] > MAX_HOLE_S].tolist()
        self._gap_ends += gaps
        self._extend(keep, times, values)
        return len(gaps)

    def _follow_bursts(self, block: Block) -> None:
        """A burst is old samples after a silence. A stall gives one, and a batching sender many."""
        silent_s = block.arrived - self.heard_at
        if silent_s > _MIN_PATIENCE_S and block.arrived - block.times[0] > _MIN_PATIENCE_S:
            apart_s = block.arrived - self._burst_at
            if apart_s < min(2 * silent_s, _LONGEST_BURST_S):
                self.next_burst_by = block.arrived + 1.5 * apart_s
            self._burst_at = block.arrived

    def _extend(self, keep: int, times: Array, values: Array) -> None:
        """Into spare room if there is any. Samples that have been shown are never overwritten."""
        stop = self._used + len(times)
        if keep < len(self.times) or stop > len(self._all_times):
            stop = keep + len(times)
            room = stop + _SPARE_SAMPLES
            self._all_times, self._all_values = np.empty(room), np.empty((room, *values.shape[1:]))
            self._all_times[:keep], self._all_values[:keep] = self.times[:keep], self.values[:keep]
        new = slice(stop - len(times), stop)
        self._all_times[new], self._all_values[new] = times, values
        held = slice(new.start - keep, stop)
        self.times, self.values, self._used = self._all_times[held], self._all_values[held], stop

    def discard_before(self, t: float) -> None:
        # The last sample stays, so that the gap after a long silence is still counted.
        drop = min(int(self.times.searchsorted(t)), len(self.times) - 1)
        if drop > 0:
            self.times, self.values = self.times[drop:], self.values[drop:]
            self._gap_ends = [end for end in self._gap_ends if end > t]

    def spans(self, ends: list[float], window_s: float) -> list[Span | None]:
        """For each window that ends at these times, where its samples are, if it is whole."""
        if len(ends) > _FEW_WINDOWS and not self._gap_ends and len(self.times):  # As in most files.
            stops = np.array(ends)
            firsts = self.times.searchsorted(stops - window_s - EPSILON_S)
            lasts = self.times.searchsorted(stops - EPSILON_S) - 1
            if (lasts + 1 - firsts).min() >= _FEWEST_HZ * window_s and (
                (self.times[firsts] - (stops - window_s)).max() <= EDGE_S
                and (stops - self.times[lasts]).max() <= EDGE_S
            ):
                return list(zip(ends, firsts.tolist(), lasts.tolist(), strict=True))
        return [self._span(end, window_s) for end in ends]

    def window(self, end: float, window_s: float, rate_hz: float) -> Cut | None:
        """The cut of one window, if that is whole."""
        key = (window_s, rate_hz, end)
        if (cut := self._cuts.get(key)) is None and (span := self._span(end, window_s)):
            cut = self._cuts[key] = Cut(self.times, self.values, [span])
        return cut

    def bridged(self, end: float, window_s: float, rate_hz: float, bridges_s: float) -> Cut | None:
        """The cut of a window that is not whole, if its gaps are short and enough of it is real."""
        key = (window_s, rate_hz, end, bridges_s)
        if not (bridges_s and self._gap_ends) or key in self._cuts:
            return self._cuts.get(key)
        times, ends, start = self.times, self._gap_ends, end - window_s
        first, stop = times.searchsorted([start - EPSILON_S, end - EPSILON_S]).tolist()
        if stop - first < max(_LEAST_REAL_SHARE * _FEWEST_HZ * window_s, 2):
            return None
        # A gap at either edge is bridged from the sample beyond it.
        if first and times[first] in ends and times[first] - start > EPSILON_S:
            first -= 1
        if stop < len(times) and times[stop] in ends:
            stop += 1
        times, values = times[first:stop], self.values[first:stop]
        gaps = times.searchsorted(ends[bisect(ends, times[0]) : bisect(ends, times[-1])])
        before, after = times[gaps - 1], times[gaps]
        real_s = window_s - (np.minimum(after, end) - np.maximum(before, start)).sum()
        if (
            not len(gaps)
            or max(times[0] - start, end - times[-1]) > EDGE_S
            or (after - before).max() > bridges_s
            or real_s < _LEAST_REAL_SHARE * window_s
            or len(times) < _FEWEST_HZ * real_s
            or times[0] < self._unbridgeable_at <= times[-1]
        ):
            return None
        cut = self._cuts[key] = bridge(times, values, gaps.tolist(), end, window_s)
        return cut

    def cut(self, spans: list[Span], window_s: float, rate_hz: float) -> Cut:
        """Those windows, to be resampled. Detectors that ask for the same ones share them."""
        key = (window_s, rate_hz, *spans)
        if (cut := self._cuts.get(key)) is None:
            cut = self._cuts[key] = Cut(self.times, self.values, spans)
        return cut

    def drop_cuts(self) -> None:
        self._cuts.clear()

    def _span(self, end: float, window_s: float) -> Span | None:
        times, gaps, start = self.times.data, self._gap_ends, end - window_s
        first = bisect_left(times, start - EPSILON_S)
        last = bisect_left(times, end - EPSILON_S, first) - 1
        whole = (
            last + 1 - first >= _FEWEST_HZ * window_s
            and times[first] - start <= EDGE_S
            and end - times[last] <= EDGE_S
            and (not gaps or bisect(gaps, times[first]) == bisect(gaps, times[last]))
        )
        return (end, first, last) if whole else None
