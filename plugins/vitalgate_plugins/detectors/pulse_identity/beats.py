"""The mean beat of a window of PPG or ECG, and the features of its shape."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp import qrs
from vitalgate_plugins.dsp.beats import find_beats, pulse_waves, sample_at
from vitalgate_plugins.dsp.filters import TINY, band_pass, rms

MIN_BEATS = 4
"""What 10 s holds at 40 a minute, once the beats at the edges are lost."""
_MIN_SHARE = 0.5  # Of the beats found. Noise has a few that agree by chance.
_SHORTEST_S, _LONGEST_S = 0.3, 1.7
_MAX_RESTING_BPM = 130.0  # Exertion changes the shape, and calibration saw only rest.
_MIN_SWING = 1e-9  # Of the level. Resampling a constant leaves rounding errors below this.
# Of the range. Resampling overshoots at a corner, so a rail is not quite the extreme.
_RAIL_WIDTH, _OVERSHOOT = 0.001, 0.15


@dataclass(frozen=True, eq=False)
class MeanBeats:
    """These are the mean beats of a stack, one for each window that has a clean one."""

    places: NDArray[np.intp]
    """Which windows of the stack."""
    shape: Array
    """Windows x samples, of no particular scale."""
    interval_s: Array
    likeness: Array
    """The mean correlation of a beat with the others."""
    quality: Array
    """From 0 to 1: the share of the beats found that went into the mean."""

    def __len__(self) -> int:
        return len(self.places)

    def at_rest(self) -> "MeanBeats":
        return self.select(self.interval_s > 60 / _MAX_RESTING_BPM)

    def select(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "MeanBeats":
        columns = (self.shape, self.interval_s, self.likeness, self.quality)
        return MeanBeats(self.places[rows], *(column[rows] for column in columns))


def _unit_range(stack: Array) -> Array:
    """Each row scaled to 0..1, so that no magnitude overflows later. A flat row becomes zeros."""
    scaled = stack / np.maximum(np.abs(stack).max(axis=1, keepdims=True), TINY)
    scaled -= scaled.min(axis=1, keepdims=True)
    swing = scaled.max(axis=1, keepdims=True)
    return np.where(swing > _MIN_SWING, scaled / (swing + TINY), 0.0)


def _is_clipped(unit: Array, share: float, clear_of_median: float = 0.0) -> NDArray[np.bool_]:
    """Whether that share of a row of `_unit_range` has one value, near its top or bottom.

    A value nearer to the median than `clear_of_median` is a quiet baseline, and no rail.
    """
    ordered, span = np.sort(unit, axis=1), round(share * unit.shape[1])
    level = ordered[:, span:]
    on_rail = (level - ordered[:, :-span] < _RAIL_WIDTH) & (np.abs(level - 0.5) > 0.5 - _OVERSHOOT)
    on_rail &= np.abs(level - ordered[:, unit.shape[1] // 2, None]) >= clear_of_median
    return np.asarray(on_rail.any(axis=1))


def _standardised(rows: Array) -> Array:
    """Each row with no offset and an RMS of 1."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    scaled: Array = centred / (rms(centred)[:, None] + TINY)
    return scaled


def _average(
    window: NDArray[np.intp], shapes: Array, marks: Array, interval_s: Array, min_likeness: float
) -> MeanBeats:
    """The mean of each window's `shapes` (beats x samples, ordered by `window`).

    A beat counts if its row of `marks` correlates by `min_likeness` with those of the others.
    """
    places, starts, found = np.unique(window, return_index=True, return_counts=True)
    if not len(places):
        return MeanBeats(places, shapes, interval_s, interval_s, interval_s)
    owner = np.repeat(np.arange(len(places)), found)
    marks = _standardised(marks)
    plausible = (interval_s > _SHORTEST_S) & (interval_s < _LONGEST_S)
    kept = plausible
    # The first pass is against every beat, bad ones too, so it asks for less.
    for least in (min_likeness**2, min_likeness):
        counted = marks * kept[:, None]
        others = np.add.reduceat(counted, starts)[owner] - counted
        likeness = (marks * others).mean(axis=1) / (rms(others) + TINY)
        kept = plausible & (likeness > least)
    count = np.add.reduceat(kept.astype(float), starts)
    weights = kept / np.maximum(count, 1)[owner]
    shape = np.add.reduceat(_standardised(shapes) * weights[:, None], starts)
    mean_s, likeness = (np.add.reduceat(weights * each, starts) for each in (interval_s, likeness))
    means = MeanBeats(places, shape, mean_s, likeness, count / found)
    return means.select((count >= MIN_BEATS) & (means.quality >= _MIN_SHARE))


_PPG_RATE_HZ = 25.0
"""The slowest sensor's rate, so that a faster one adds no detail that calibration never saw."""
_RISE = 10
_PPG_OFFSETS = np.arange(-_RISE, 31)
"""The samples of a mean beat, from its steepest rise: 0.4 s before to 1.2 s after."""

_SHAPE_BAND_HZ = (0.5, 8.0)  # Wider than for finding beats, to keep the notch.
_SYSTOLE = slice(_RISE - 4, _RISE + 13)  # Foot to reflection. The rest mostly shows the rate.
_CYCLE = np.arange(24) / 24 - 0.25  # One beat, in intervals from its rise.
_EDGE_S = 0.25
_MIN_PPG_LIKENESS = 0.9  # At 0.8, one window in eight of drifting noise passes for a rhythm.
# A sine has no asymmetry, and 99% of real mean beats have over 0.5. Aligning beats on their rise
# lends some to noise and to flickering light, so less alike beats must show more.
_MIN_ASYMMETRY, _ASYMMETRY_PER_UNLIKENESS = 0.3, 12.0
_MAX_PPG_ON_RAIL = 0.1  # Of the window: about three samples of each beat.


def _mean_ppg_beats(ppg: Array) -> MeanBeats:
    """From windows x samples at `_PPG_RATE_HZ`, of either polarity and with any offset."""
    unit = _unit_range(ppg)
    waves = pulse_waves(unit, _PPG_RATE_HZ)
    beats = find_beats(waves)
    wide = unit @ band_pass(unit.shape[1], _PPG_RATE_HZ, *_SHAPE_BAND_HZ)
    wide *= np.sign((wide * waves.wave).sum(axis=1, keepdims=True))

    next_s = np.roll(beats.interval_s, -1)
    unclipped = ~_is_clipped(unit, _MAX_PPG_ON_RAIL)
    whole = (next_s > 0) & (beats.t_s > _EDGE_S) & unclipped[beats.window]
    window, rise, next_s = beats.window[whole], beats.t_s[whole, None] * _PPG_RATE_HZ, next_s[whole]
    shapes = sample_at(wide, window, rise + _PPG_OFFSETS)[0]
    slopes = sample_at(waves.slope, window, rise + _PPG_RATE_HZ * next_s[:, None] * _CYCLE)[0]
    means = _average(window, shapes, slopes, next_s, _MIN_PPG_LIKENESS)
    needed = _MIN_ASYMMETRY + _ASYMMETRY_PER_UNLIKENESS * (1 - means.likeness)
    return means.select(_asymmetry(means) > needed)


def _asymmetry(means: MeanBeats) -> Array:
    """The skewness of the slope over one beat: about 1 for a quick rise and a slow fall."""
    cycle = _RISE + _PPG_RATE_HZ * means.interval_s[:, None] * _CYCLE
    slope = sample_at(np.gradient(means.shape, axis=1), np.arange(len(means)), cycle)[0]
    skewness: Array = (_standardised(slope) ** 3).mean(axis=1)
    return skewness


def _ppg_features(shape: Array) -> Array:
    """The slope and the curvature, which depend less on a device's high-pass than the wave."""
    return np.hstack([_standardised(np.diff(shape[:, _SYSTOLE], order)) for order in (1, 2)])


_QRS = 38
_ECG_OFFSETS = np.arange(-_QRS, 63)
"""The samples of a mean beat, from the middle of its QRS: 0.3 s before to 0.5 s after."""

_PQRST = slice(_QRS - 26, _QRS + 45, 2)
_REFRACTORY_S = 0.28
_MIN_ENERGY = 0.2
_MAX_HISS = 0.2  # A loose electrode's clicks look alike once filtered, but fill every frequency.
_MIN_ECG_LIKENESS = 0.85
_MAX_ECG_ON_RAIL = 0.04  # Of the window: about 30 ms of each beat.
_CLEAR_OF_BASELINE = 0.25  # Of the range.


def _mean_ecg_beats(ecg: Array) -> MeanBeats:
    """From windows x samples at `qrs.RATE_HZ`. The sign stays as recorded."""
    unit = _unit_range(ecg)
    lead = qrs.filtered(unit)
    window, position, _ = qrs.find_complexes(lead, _MIN_ENERGY, _REFRACTORY_S)
    usable = ~_is_clipped(unit, _MAX_ECG_ON_RAIL, _CLEAR_OF_BASELINE) & (lead.hiss <= _MAX_HISS)

    next_s = np.where(np.diff(window, append=-1) == 0, np.diff(position, append=0) / qrs.RATE_HZ, 0)
    shapes, inside = sample_at(lead.wave, window, position[:, None] + _ECG_OFFSETS)
    whole = (next_s > 0) & inside.all(axis=1) & usable[window]
    shapes = shapes[whole]
    return _average(window[whole], shapes, shapes[:, _PQRST], next_s[whole], _MIN_ECG_LIKENESS)


def _ecg_features(shape: Array) -> Array:
    return _standardised(shape[:, _PQRST])


@dataclass(frozen=True)
class Modality:
    """A modality is PPG or ECG: the signals that carry it, and how they are read."""

    name: str
    signals: tuple[str, ...]
    """In order of preference: a window is matched on the first that is clean."""
    rate_hz: float
    beat_samples: int
    mean_beats: Callable[[Array], MeanBeats]
    features: Callable[[Array], Array]
    either_sign: bool
    """Whether a mean beat may be upside down, as when electrodes are swapped."""


PPG = Modality(
    name="ppg",
    signals=("ppg", "ppg_green", "ppg_ir", "ppg_red"),
    rate_hz=_PPG_RATE_HZ,
    beat_samples=len(_PPG_OFFSETS),
    mean_beats=_mean_ppg_beats,
    features=_ppg_features,
    either_sign=False,
)
ECG = Modality(
    name="ecg",
    signals=("ecg",),
    rate_hz=qrs.RATE_HZ,
    beat_samples=len(_ECG_OFFSETS),
    mean_beats=_mean_ecg_beats,
    features=_ecg_features,
    either_sign=True,
)
MODALITIES = (PPG, ECG)
MODALITY_OF = {signal: modality for modality in MODALITIES for signal in modality.signals}
