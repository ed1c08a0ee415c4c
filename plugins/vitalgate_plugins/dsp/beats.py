"""Finds the beats in a stack of pulse waves, each timed at its steepest rise."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp.filters import TINY, band_pass, banded, moving_mean, rms
from vitalgate_plugins.dsp.gaps import missing_s
from vitalgate_plugins.dsp.periodicity import periodicity, vertex

SHORTEST_BEAT_S = 0.26
LONGEST_BEAT_S = 2.2
PULSE_BAND_HZ = (0.5, 5.0)
"""Wider than the fundamental alone, to keep the harmonics that give a beat its shape."""

_GAIN_SPAN_S = 3.0
_MIN_RISE = 0.6  # Of the local RMS slope. A sine's steepest rise is 1.4.
_RHYTHMIC = 0.5  # The autocorrelation from which the period can be relied on.
_REFRACTORY = 0.6  # Of the period.
# The period found may be that of a pattern of several beats, so further off than this a rise
# stands if it has a share of its neighbour's steepness: a smaller one where the rhythm is uneven.
_SURELY_REFRACTORY_S = 0.4
_EVEN, _EVEN_SHARE, _UNEVEN_SHARE = 0.85, 0.7, 0.45
_DICROTIC_S, _DICROTIC_SHARE = 0.48, 0.5  # A reflection comes soon after its beat, and is weaker.
_RIPPLE_S, _RIPPLE_SHARE = 0.9, 0.25
_RISE_S = 0.12  # Each way from its steepest point.
_RIVALS = 4  # Rises on each side that can lie within those times.
_BEFORE_S, _AFTER_S = 0.2, 0.72  # The stretch around a rise that is compared with the next beat's.

_Scalar = TypeVar("_Scalar", bound=np.generic)


@dataclass(frozen=True, eq=False)
class Waves:
    """These are band-passed pulse waves (windows x samples), turned so that a beat rises."""

    rate_hz: float
    wave: Array
    slope: Array
    levelled: Array
    """The slope over its local RMS, so that a burst of motion outweighs nothing."""
    period_s: Array
    periodicity: Array

    def clearest(self, windows: int) -> NDArray[np.intp]:
        """Of a stack of one channel after another, each window's most rhythmic row."""
        channel: NDArray[np.intp] = self.periodicity.reshape(-1, windows).argmax(axis=0)
        return channel * windows + np.arange(windows)

    def select(self, rows: NDArray[np.intp]) -> "Waves":
        columns = (self.wave, self.slope, self.levelled, self.period_s, self.periodicity)
        return Waves(self.rate_hz, *(column[rows] for column in columns))


@dataclass(frozen=True, eq=False)
class Beats:
    """These are all the beats of a stack, in one flat list ordered by window and by time."""

    window: NDArray[np.intp]
    t_s: Array
    """From the start of the window."""
    steepness: Array
    interval_s: Array
    """Since the beat before; 0 for a window's first."""
    likeness: Array
    """The correlation of its slope with that of the beat before; 0 for a window's first."""
    patchy: NDArray[np.bool_]
    """Whether a gap may have moved it or the beat before, or hidden one between them."""


def pulse_waves(ppg: Array, rate_hz: float) -> Waves:
    """Prepare raw windows of either polarity. Blood arrives faster than it drains away."""
    samples = ppg.shape[1]
    wave = (ppg - ppg[:, :1]) @ band_pass(samples, rate_hz, *PULSE_BAND_HZ)
    slope = np.empty_like(wave)
    slope[:, 1:-1] = (wave[:, 2:] - wave[:, :-2]) / 2
    slope[:, 0], slope[:, -1] = slope[:, 1], slope[:, -2]
    local = np.sqrt(banded(moving_mean, samples, rate_hz, _GAIN_SPAN_S)(slope * slope))
    levelled = slope / (local + 0.02 * rms(slope)[:, None] + TINY)
    sign = np.where((levelled * levelled * levelled).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    period_s, strength = periodicity(levelled, rate_hz, SHORTEST_BEAT_S, LONGEST_BEAT_S)
    return Waves(rate_hz, wave * sign, slope * sign, levelled * sign, period_s, strength)


def find_beats(waves: Waves, gaps: NDArray[np.bool_] | None = None) -> Beats:
    """`gaps` marks the samples that were bridged."""
    window, position, steepness = _rises(waves)
    t_s = position / waves.rate_hz
    keep = _unrivalled(waves, window, t_s, steepness)
    window, position, t_s, steepness = window[keep], position[keep], t_s[keep], steepness[keep]

    follows = np.diff(window, prepend=-1) == 0
    interval_s = np.where(follows, np.diff(t_s, prepend=0), 0.0)
    offsets = np.arange(-round(_BEFORE_S * waves.rate_hz), round(_AFTER_S * waves.rate_hz))
    offsets_s = offsets / waves.rate_hz
    slopes, inside = sample_at(waves.slope, window, position[:, None] + offsets)

    patchy = np.zeros(len(window), dtype=bool)
    if gaps is not None:
        moved = missing_s(gaps, waves.rate_hz, window, t_s - _RISE_S, t_s + _RISE_S) > 0
        hidden_s = missing_s(gaps, waves.rate_hz, window, t_s - interval_s, t_s)
        patchy = moved | (preceding(moved) & follows) | (hidden_s > SHORTEST_BEAT_S)
        places = np.clip(np.rint(position[:, None] + offsets), 0, gaps.shape[1] - 1)
        inside &= ~gaps[window[:, None], places.astype(np.intp)]

    # A pair is compared only until either's next rise, so an uneven rhythm costs no likeness.
    next_s = following(interval_s)
    room_s = np.where(next_s > 0, np.minimum(interval_s, next_s), interval_s)
    shared = inside & preceding(inside) & (offsets_s < 0.75 * room_s[:, None])
    this, previous = slopes * shared, preceding(slopes) * shared
    likeness = (this * previous).mean(axis=1) / (rms(this) * rms(previous) + TINY)
    return Beats(window, t_s, steepness, interval_s, likeness * follows, patchy)


def median_interval_s(beats: Beats, among: NDArray[np.bool_], windows: int) -> Array:
    """The upper median over each window's chosen beats, or 0 where it has none."""
    window, interval_s = beats.window[among], beats.interval_s[among]
    ordered = np.append(interval_s[np.lexsort((interval_s, window))], 0.0)
    counts = np.bincount(window, minlength=windows)
    return np.where(counts > 0, ordered[np.cumsum(counts) - counts + counts // 2], 0.0)


def preceding(by_beat: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Each beat's predecessor's row, wrapping round. `np.roll` costs several times as much."""
    return np.concatenate((by_beat[-1:], by_beat[:-1]))


def following(by_beat: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Each beat's successor's row, wrapping round."""
    return np.concatenate((by_beat[1:], by_beat[:1]))


def sample_at(
    stack: Array, window: NDArray[np.intp], positions: Array
) -> tuple[Array, NDArray[np.bool_]]:
    """Row `window[i]` at the fractional `positions[i]`, and which of those lie inside it."""
    samples = stack.shape[1]
    held = np.clip(positions, 0, samples - 1.001)
    whole = held.astype(np.intp)
    index, flat = whole + (window * samples)[:, None], stack.ravel()
    left = flat[index]
    return left + (held - whole) * (flat[index + 1] - left), held == positions


def _rises(waves: Waves) -> tuple[NDArray[np.intp], Array, Array]:
    """The window, fractional sample and height of each peak of the slope."""
    slope = waves.slope
    at = slope[:, 2:-2]
    peaks = (at > slope[:, 1:-3]) & (at >= slope[:, 3:-1]) & (waves.levelled[:, 2:-2] > _MIN_RISE)
    window, index = np.nonzero(peaks)
    index = index + 2
    shift, height = vertex(*(slope[window, index + step] for step in (-1, 0, 1)))
    return window, index + shift, height


def _unrivalled(
    waves: Waves, window: NDArray[np.intp], t_s: Array, steepness: Array
) -> NDArray[np.bool_]:
    """Which rises are beats, rather than a reflection or ripple beside a steeper rise."""
    rhythmic_s = np.where(waves.periodicity > _RHYTHMIC, _REFRACTORY * waves.period_s, 0)
    refractory_s = np.maximum(rhythmic_s, 0.9 * SHORTEST_BEAT_S)[window]
    refractory_share = np.where(waves.periodicity > _EVEN, _EVEN_SHARE, _UNEVEN_SHARE)[window]
    keep = np.ones(len(window), dtype=bool)
    for step in range(1, _RIVALS + 1):
        apart_s = np.where(window[step:] == window[:-step], t_s[step:] - t_s[:-step], np.inf)
        early, late = steepness[:-step], steepness[step:]
        share = np.where(
            apart_s < refractory_s[step:],
            np.where(apart_s < _SURELY_REFRACTORY_S, 1.0, refractory_share[step:]),
            _RIPPLE_SHARE * (apart_s < _RIPPLE_S),
        )
        keep[:-step] &= early >= share * late
        keep[step:] &= late > np.maximum(share, _DICROTIC_SHARE * (apart_s < _DICROTIC_S)) * early
    return keep
