"""Heart-rate variability in time and in frequency, over the last two minutes' sound beats."""

import math
from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array, Detector, Finding, Kind, Step
from vitalgate_plugins.detectors.pulse.kinds import BEAT_INTERVALS, FROM_THE_WAVE
from vitalgate_plugins.dsp.filters import power_of

_MAX_STRIDE = 1.6  # In intervals. Two beats further apart have a lost one between them.
_AROUND = np.arange(-5, 6)  # The beats whose median an interval is judged against.
_MAX_DEVIATION = 0.25  # From that median: a missed, extra or premature beat.
# A change from one interval to the next is odd at this many times the usual change. With a very
# steady heart, it must also be this share of the interval.
_ODD_CHANGE, _ODD_SHARE = 5.0, 0.08
_GRID_HZ = 4.0
_PADDED = 1024
_HZ = np.arange(0, 0.4, _GRID_HZ / _PADDED)
_LOW, _HIGH = (_HZ >= 0.04) & (_HZ < 0.15), (_HZ >= 0.15) & (_HZ < 0.4)


class NormalIntervals(NamedTuple):
    """These are the NN intervals: those that lie between two normal beats."""

    t_s: Array
    ms: Array
    changes_ms: Array
    """From one to the next, where nothing was lost or left out between them."""
    share: float
    """Of all the intervals."""
    unevenness: float
    """The median change over the median interval, with nothing left out."""


def _normal_intervals(t_s: Array, ms: Array) -> NormalIntervals:
    """Leaves out the odd ones. Nothing is made up in their place."""
    joined = 1000 * (t_s[1:] - t_s[:-1]) < _MAX_STRIDE * ms[1:]
    changes = ms[1:] - ms[:-1]
    usual_ms, usual_change = _median(ms), _median(np.abs(changes[joined]))
    local = np.sort(ms.take(_neighbours(len(ms))), axis=1)[:, len(_AROUND) // 2]
    deviation = ms / local - 1

    odd = np.abs(deviation) > _MAX_DEVIATION
    leaps = joined & (np.abs(changes) > max(_ODD_CHANGE * usual_change, _ODD_SHARE * usual_ms))
    # Of the two sides of a leap, the one further from its neighbours is at fault. So is an early
    # beat, though the pause after it may stand out more.
    later = np.abs(deviation[1:]) > np.abs(deviation[:-1])
    odd[1:] |= leaps & later
    odd[:-1] |= leaps & (~later | (deviation[:-1] < -_ODD_SHARE))
    # A premature beat ends one interval and starts the next.
    odd[1:] |= joined & odd[:-1] & (deviation[:-1] < 0)
    kept: NDArray[np.bool_] = ~odd
    pairs = joined & kept[1:] & kept[:-1]
    return NormalIntervals(
        t_s[kept],
        ms[kept],
        changes[pairs],
        np.count_nonzero(kept) / len(kept),
        usual_change / usual_ms,
    )


@lru_cache(maxsize=64)
def _neighbours(beats: int) -> NDArray[np.intp]:
    """Mirrored at the ends, or an odd last interval would be its own median."""
    last = beats - 1
    mirrored: NDArray[np.intp] = last - np.abs(last - np.abs(np.arange(beats)[:, None] + _AROUND))
    return np.maximum(mirrored, 0)


def _band_powers(normal: NormalIntervals) -> tuple[float, float]:
    """The low- and high-frequency power in ms squared, by one tapered periodogram."""
    grid = np.arange(normal.t_s[0], normal.t_s[-1], 1 / _GRID_HZ)
    series = np.interp(grid, normal.t_s, normal.ms)
    taper = np.hanning(len(grid))
    swings = series - series.dot(taper) / taper.sum()
    power = power_of(np.fft.rfft(swings * taper, _PADDED)[: len(_HZ)])
    power *= 2 / (_PADDED * (taper @ taper))
    # Straight lines between beats smooth the series, and more so the slower the heart.
    power /= np.sinc(np.minimum(_HZ * normal.ms.mean() / 1000, 0.5)) ** 4
    return float(power[_LOW].sum()), float(power[_HIGH].sum())


def _median(values: Array) -> float:
    """The upper one, or 0 of none. On so few values, `np.median` takes many times as long."""
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


WINDOW_S = 120.0
EVERY_S = 10.0
_SPECTRUM_EVERY_S = 30.0

RMSSD = Kind("hrv_rmssd", label="Heart-rate variability (RMSSD)", unit="ms", valid_s=30, digits=1)
SDNN = Kind("hrv_sdnn", label="Heart-rate variability (SDNN)", unit="ms", valid_s=30, digits=1)
LF = Kind("hrv_lf", label="Variability, low frequency", unit="ms²", valid_s=45, digits=1)
HF = Kind("hrv_hf", label="Variability, high frequency", unit="ms²", valid_s=45, digits=1)
LF_HF = Kind("hrv_lf_hf", label="Variability, LF over HF", valid_s=45, digits=2)

_MIN_WAVE_CONFIDENCE = 0.6  # Noise moves a pulse's timing, which would pass for variability.
_MIN_CHANGES = 20
_MIN_NORMAL_SHARE = 0.75
_MAX_UNEVENNESS = 0.13
_SURE_FROM_S = 60.0
_SPECTRUM_MIN_S, _SPECTRUM_COVERAGE, _SPECTRUM_MAX_GAP_S = 100.0, 0.9, 5.0


class _Tracker:
    def __init__(self) -> None:
        self._t_s: list[float] = []
        self._ms: list[float] = []
        self._spectrum_at = -math.inf

    def __call__(self, step: Step) -> list[Finding]:
        readings = step.new(BEAT_INTERVALS.name)
        if not readings:
            return []
        source = readings[-1].notes
        for reading in readings:
            if FROM_THE_WAVE not in reading.notes or reading.confidence >= _MIN_WAVE_CONFIDENCE:
                self._t_s += [t for t, _ in reading.value]
                self._ms += [ms for _, ms in reading.value]
        old = bisect_right(self._t_s, step.t - WINDOW_S)
        del self._t_s[:old], self._ms[:old]
        if len(self._ms) <= _MIN_CHANGES:
            return _unknown("too few clean beats")

        normal = _normal_intervals(np.array(self._t_s), np.array(self._ms))
        if normal.share < _MIN_NORMAL_SHARE or normal.unevenness > _MAX_UNEVENNESS:
            return _unknown("the beats are too irregular or noisy")
        if len(normal.changes_ms) < _MIN_CHANGES:
            return _unknown("too few clean beats in a row")
        values = {
            RMSSD: math.sqrt(normal.changes_ms @ normal.changes_ms / len(normal.changes_ms)),
            SDNN: float(normal.ms.std(ddof=1)),
        }
        covered_s = float(normal.ms.sum()) / 1000
        if step.t - self._spectrum_at >= _SPECTRUM_EVERY_S and _is_unbroken(normal, covered_s):
            self._spectrum_at = step.t
            low, high = _band_powers(normal)
            values |= {LF: low, HF: high, LF_HF: low / high if high > 1 else math.nan}
        confidence = normal.share * min(covered_s / _SURE_FROM_S, 1)
        notes = (*source, f"{len(normal.ms)} of {len(self._ms)} intervals used")
        span_s = min(math.ceil(step.t - self._t_s[0] + self._ms[0] / 1000), WINDOW_S)
        return [
            Finding(kind, value, confidence, notes=notes, window_s=span_s)
            for kind, value in values.items()
        ]


def _unknown(why: str) -> list[Finding]:
    return [Finding(kind, None, notes=(why,)) for kind in (RMSSD, SDNN)]


def _is_unbroken(normal: NormalIntervals, covered_s: float) -> bool:
    span_s = float(normal.t_s[-1] - normal.t_s[0])
    return (
        span_s >= _SPECTRUM_MIN_S
        and covered_s >= _SPECTRUM_COVERAGE * span_s
        and bool(np.diff(normal.t_s).max() <= _SPECTRUM_MAX_GAP_S)
    )


hrv = Detector(
    name="hrv",
    scope="device",
    catches_up=True,
    gives=[RMSSD, SDNN, LF, HF, LF_HF],
    every_s=EVERY_S,
    staggered=True,
    reads=[BEAT_INTERVALS.name],
    track=_Tracker,
)
