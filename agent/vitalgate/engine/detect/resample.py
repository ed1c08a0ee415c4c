"""Resamples windows, each from its own samples alone.

Live, each wearer has one window due, and a call into numpy costs more than its arithmetic. So
many wearers' windows are resampled together, as the rows of one array.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array

_AVERAGE_ABOVE = 1.3
_SLIVER_S = 1e-5
_ROUNDING_S = 2e-5
_ON_A_SAMPLE = 1e-4
_SAMPLES_AT_ONCE = 20_000  # So that the working arrays stay in the processor's cache.
_NOT_YET = np.empty(0)

Span: TypeAlias = tuple[float, int, int]
"""A whole window: when it ends, and the places of its first and last samples."""
Places: TypeAlias = NDArray[np.intp]


@dataclass(slots=True, eq=False)
class Cut:
    """Windows of one stream, in order of time."""

    times: Array
    values: Array
    spans: list[Span]
    stack: Array = field(default_factory=lambda: _NOT_YET)
    """Empty until the windows have been resampled."""
    gaps: Sequence[tuple[float, float]] = ()
    """Those that were bridged in its one window, each in seconds from the window's end."""


def bridge(times: Array, values: Array, gaps: list[int], end: float, window_s: float) -> Cut:
    """One window, with a straight line across the gap before each of the samples in `gaps`."""
    period_s = float(np.median(np.diff(times)))
    edges = [(float(times[place - 1]), float(times[place])) for place in gaps]
    lines = [np.linspace(a, b, max(round((b - a) / period_s), 1) + 1)[1:-1] for a, b in edges]
    filled = np.sort(np.concatenate([times, *lines]))
    filled = filled[(filled >= end - window_s - _ROUNDING_S) & (filled < end - _ROUNDING_S)]
    columns = [np.interp(filled - end, times - end, it) for it in values.reshape(len(times), -1).T]
    samples = np.column_stack(columns).reshape(-1, *values.shape[1:])
    missing = [(a - end + period_s / 2, b - end - period_s / 2) for a, b in edges]
    return Cut(filled, samples, [(end, 0, len(filled) - 1)], gaps=missing)


def bridged(cuts: Sequence[Cut], window_s: float, count: int) -> NDArray[np.bool_]:
    """Which samples of the cuts' stacks lie in gaps."""
    marks = np.zeros((sum(len(cut.spans) for cut in cuts), count), dtype=bool)
    grid, row = _grid(window_s, count), 0
    for cut in cuts:
        for start_s, end_s in cut.gaps:
            marks[row] |= (grid > start_s - _ROUNDING_S) & (grid < end_s - _ROUNDING_S)
        row += len(cut.spans)
    return marks


def resample(cuts: Iterable[Cut], window_s: float, count: int) -> None:
    """Give each cut of one signal its stack, of `count` even samples for each span.

    A window is the same whether or not later samples have arrived, and never leans across a gap.
    """
    alike: dict[tuple[int, int, bool], list[Cut]] = defaultdict(list)
    dense_from = _AVERAGE_ABOVE * count - 1
    for cut in cuts:
        spans = cut.spans
        dense = spans[0][2] - spans[0][1] > dense_from
        if len(spans) == 1 or all((last - first > dense_from) == dense for _, first, last in spans):
            alike[spans[-1][2] + 1 - spans[0][1], len(spans), dense].append(cut)
        else:
            singles = [Cut(cut.times, cut.values, [span]) for span in spans]
            resample(singles, window_s, count)
            cut.stack = np.concatenate([each.stack for each in singles])
    for (length, _, dense), group in alike.items():
        at_once = 1 + _SAMPLES_AT_ONCE // length
        for first in range(0, len(group), at_once):
            _resample_alike(group[first : first + at_once], length, window_s, count, dense=dense)


def _resample_alike(
    cuts: list[Cut], length: int, window_s: float, count: int, *, dense: bool
) -> None:
    """The cuts all cover `length` samples, with the same number of windows."""
    covered = [(cut, slice(cut.spans[0][1], cut.spans[0][1] + length)) for cut in cuts]
    times = np.concatenate([cut.times[part] for cut, part in covered]).reshape(-1, length)
    values = np.concatenate([cut.values[part] for cut, part in covered])
    channels = np.ascontiguousarray(values.reshape(len(values), -1).T, float)
    ends, first, last = np.array([cut.spans for cut in cuts]).transpose(2, 0, 1)[..., None]
    # Relative times keep the precision that Unix seconds would lose.
    times, ends = times - ends[:, 0], ends - ends[:, :1]
    moved = np.arange(0, times.size, length)[:, None, None] - first[:, :1]
    places = (first + moved).astype(np.intp), (last + moved).astype(np.intp)
    method = _average if dense else _cubic
    result = method(times, channels.reshape(-1, *times.shape), ends, *places, window_s, count)
    stacks = result[0] if values.ndim == 1 else result.transpose(1, 2, 3, 0)
    for cut, stack in zip(cuts, stacks, strict=True):
        cut.stack = stack


@lru_cache(maxsize=256)
def _grid(window_s: float, count: int) -> Array:
    return np.arange(count) * (window_s / count) - window_s


@lru_cache(maxsize=256)
def _edges(window_s: float, count: int) -> tuple[Array, Array, Array]:
    """Between the output periods. Clipped edges stay a sliver apart, so that no period is empty."""
    slivers = np.arange(count + 1, dtype=np.float64) * _SLIVER_S
    return (np.arange(count + 1) - 0.5) * (window_s / count) - window_s, slivers, slivers[::-1]


def _positions(wanted: Array, times: Array) -> Array:
    """Where each row's wanted times (rows x windows x samples) lie among all the rows' samples."""
    if len(times) > 1:  # The rows are laid end to end in time, so that one search serves them all.
        apart = np.arange(len(times))[:, None] * (times[:, -1].max() - times[:, 0].min() + 1)
        wanted, times = wanted + apart[..., None], times + apart
    positions: Array = np.interp(wanted, times.ravel(), np.arange(times.size, dtype=float))
    return positions


def _cubic(
    times: Array,
    channels: Array,
    ends: Array,
    first: Places,
    last: Places,
    window_s: float,
    count: int,
) -> Array:
    """Catmull-Rom, which keeps the upper harmonics that straight lines would flatten."""
    channels = channels.reshape(len(channels), -1)
    positions = _positions(ends + _grid(window_s, count), times)
    positions = np.minimum(np.maximum(positions, first), last)
    index = (positions + _ON_A_SAMPLE).astype(np.intp)
    x = positions - index
    at: Array = channels.take(index, axis=1)
    between = x >= _ON_A_SAMPLE
    if not between.any():
        return at
    x *= between
    before = channels.take(np.maximum(index - 1, first), axis=1) - at
    after = channels.take(np.minimum(index + 1, last), axis=1) - at
    beyond = channels.take(np.minimum(index + 2, last), axis=1) - at
    rest, half = 1 - x, x / 2
    bend = half * rest
    result: Array = at + (x + bend * (3 * x - 1)) * after - bend * (rest * before + x * beyond)
    return result


def _average(
    times: Array,
    channels: Array,
    ends: Array,
    first: Places,
    last: Places,
    window_s: float,
    count: int,
) -> Array:
    """The mean over each output period. Its nulls fall on just what would alias to near 0 Hz."""
    cells = np.empty_like(times)  # Each sample stands from halfway since the one before.
    cells[:, 0] = times[:, 0]
    cells[:, 1:] = (times[:, 1:] + times[:, :-1]) / 2
    level = channels[..., :1]  # Taken out, or a large offset would cost the running sum precision.
    heights = channels - level
    sums = np.empty_like(heights)
    sums[..., 0] = 0
    (heights[..., :-1] * (cells[:, 1:] - cells[:, :-1])).cumsum(axis=2, out=sums[..., 1:])

    offsets, after_first, before_last = _edges(window_s, count)
    edges = np.maximum(ends + offsets, times.take(first) + after_first)
    np.minimum(edges, times.take(last) - before_last, out=edges)
    index = np.minimum(np.maximum(_positions(edges, cells).astype(np.intp), first), last)
    areas = heights.reshape(len(heights), -1).take(index, axis=1)
    areas *= edges - cells.take(index)
    areas += sums.reshape(len(sums), -1).take(index, axis=1)
    means: Array = areas[..., 1:] - areas[..., :-1]
    means /= edges[..., 1:] - edges[..., :-1]
    means += level[..., None]
    return means
