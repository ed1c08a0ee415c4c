"""The heart rate of a wearer who is moving.

Movement puts lines of its own in the light's spectrum, often taller than the pulse. Each rate is
described by how it stands out in the light, in what is left once the part that follows
acceleration is taken away, and in the acceleration. A small network turns that into odds, which
are followed from window to window.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.detectors.pulse.kinds import EVERY_S, RATE_HZ
from vitalgate_plugins.dsp.beats import PULSE_BAND_HZ
from vitalgate_plugins.dsp.filters import TINY, band_pass, filtered, in_singles, moving_mean, rms
from vitalgate_plugins.dsp.network import MODELS
from vitalgate_plugins.dsp.periodicity import vertex

Singles = NDArray[np.float32]

_PADDED = 1024
_AT = slice(27, 151)
_BINS = np.arange(_AT.start, _AT.stop)
RATES_BPM = 60 * RATE_HZ / _PADDED * _BINS
"""From 40 to 220."""

_SEEN_BINS = 2 * _BINS[-1] + 1
_BESIDE = np.exp(-0.5 * (np.subtract.outer(np.arange(_SEEN_BINS), np.arange(_SEEN_BINS)) / 16) ** 2)
_BESIDE = (_BESIDE / _BESIDE.sum(axis=0) * (_BESIDE > 1e-6)).astype(np.float32)
_LOWEST_POWER = 1e-4  # Of the tallest line.
_LAGS = (-4, -2, 0, 2, 4)  # Samples by which the light may lead or follow the movement.
_RIDGE = 0.05  # Keeps faint parts of the movement from being stretched to cancel the pulse.
_BURST_S, _FADE_S = 2.0, 1.0
_OVERTONE_BINS = 2.5
_MOVING_G = 0.1
_AT_ONCE = 32  # Windows, so that their features stay in the processor's cache.


def odds_while_moving(slope: Array, axes: Array, motion_g: Array) -> list[Singles | None]:
    """By window and rate, the log of how much likelier a pulse there is than none. None at rest."""
    found: list[Singles | None] = [None] * len(slope)
    moving = np.flatnonzero(motion_g > _MOVING_G)
    for first in range(0, len(moving), _AT_ONCE):
        rows = moving[first : first + _AT_ONCE]
        for row, odds in zip(rows.tolist(), _log_odds(slope[rows], axes[rows]), strict=True):
            found[row] = odds
    return found


def _log_odds(slope: Array, axes: Array) -> Singles:
    *hidden, (weights, bias) = _layers()
    values = features(slope, axes).reshape(len(slope) * len(_BINS), -1)
    for inner, offset in hidden:
        values = values @ inner
        values += offset
        np.maximum(values, np.zeros_like(offset), out=values)
    return (values @ weights + bias).reshape(len(slope), -1)


def features(slope: Array, axes: Array) -> Singles:
    """Windows x rates x features, from the light's slope and acceleration (n x 3 x samples).

    None depends on the sensor's gain or polarity, or on the rate itself.
    """
    samples = slope.shape[1]
    light = (slope / (rms(slope)[:, None] + TINY)).astype(np.float32)
    # Each moment counts less the louder it is, so that one knock does not fill the spectrum.
    loudness = light**2 @ in_singles(moving_mean, samples, RATE_HZ, _BURST_S)
    weight = _fade(samples) / np.sqrt(0.3 + loudness)
    light *= weight
    shaking = filtered(
        axes.astype(np.float32), in_singles(band_pass, samples, RATE_HZ, *PULSE_BAND_HZ)
    )
    shaking /= rms(shaking.reshape(len(axes), -1))[:, None, None] + TINY

    whole, left = _power(light), _power(_unexplained(light, shaking, weight))
    by_axis = _power(shaking * _fade(samples))
    each_axis = (by_axis / (by_axis[..., _AT].max(axis=2, keepdims=True) + TINY)).sum(axis=1)
    seen, kept, moved = _level(whole), _level(left), _level(by_axis.sum(axis=1))
    kept_above, moved_above = kept - kept @ _BESIDE, moved - moved @ _BESIDE
    at, double, half = _AT, slice(2 * _AT.start, None, 2), _BINS // 2
    moved_near = _nearby(moved)
    columns = (
        *(each[:, at] for each in (seen, kept, moved, kept_above, moved_above, moved_near)),
        *(each[:, at] for each in (seen - seen @ _BESIDE, _level(each_axis))),
        *((each - _nearby(each))[:, at] for each in (seen, kept)),
        _level(left, whole)[:, at],
        *(each[:, other] for each in (kept, kept_above, moved) for other in (double, half)),
        moved[:, 2 * _BINS // 3],  # Three times the stride is one and a half times the step.
        moved[:, _BINS // 3],
        *_overtones(moved, moved_above),
    )
    return np.stack(columns).transpose(1, 2, 0)


def _overtones(moved: Singles, above: Singles) -> list[Singles]:
    """How near each rate is to a multiple of the movement's rhythm, and of half that rhythm.

    The light can have overtones of the stride that the acceleration lacks.
    """
    rows, peak = np.arange(len(moved)), _BINS[moved[:, _BINS].argmax(axis=1)]
    shift, _ = vertex(*(moved[rows, peak + step].astype(float) for step in (-1, 0, 1)))
    rhythm, strength = (peak + shift)[:, None], above[rows, peak][:, None]
    apart = [np.abs(_BINS - each * np.rint(_BINS / each)) for each in (rhythm, rhythm / 2)]
    return [(strength / (1 + (each / _OVERTONE_BINS) ** 2)).astype(np.float32) for each in apart]


def _unexplained(light: Singles, shaking: Singles, weight: Array) -> Singles:
    """The light, less its best fit by delayed copies of the three axes."""
    samples = light.shape[1]
    index = np.clip(np.arange(samples) - np.array(_LAGS)[:, None], 0, samples - 1)
    copies = shaking.take(index, axis=2).reshape(len(light), -1, samples) * weight[:, None]
    products = copies @ copies.transpose(0, 2, 1) + _RIDGE * samples * np.eye(copies.shape[1])
    fit = np.linalg.solve(products, copies @ light[..., None]).astype(np.float32)
    left: Singles = light - (fit.transpose(0, 2, 1) @ copies)[:, 0]
    return left


def _power(waves: Singles) -> Singles:
    """Of an even number of samples. With so much padding and so few bins, this beats an FFT."""
    half = waves.shape[-1] // 2
    later, earlier = waves[..., half:], waves[..., half - 1 :: -1]
    even = filtered(later + earlier, in_singles(_cosines, half, 0))
    odd = filtered(later - earlier, in_singles(_cosines, half, np.pi / 2))
    return even * even + odd * odd


def _cosines(half: int, phase: float) -> Array:
    """By sample from the window's middle, and by bin."""
    turns = np.outer(np.arange(half) + 0.5, np.arange(_SEEN_BINS)) / _PADDED
    return np.cos(2 * np.pi * turns - phase)


def _level(power: Singles, against: Singles | None = None) -> Singles:
    """On a log scale that runs from about -2 up to 0 at the tallest line."""
    tallest = (power if against is None else against)[:, _AT].max(axis=1, keepdims=True)
    level: Singles = np.log(power / (tallest + 1e-12) + _LOWEST_POWER) / 4
    return level


def _nearby(levels: Singles) -> Singles:
    """The highest level within 6 a minute."""
    highest = levels.copy()
    for step in (2, 4):
        np.maximum(highest[:, step:], levels[:, :-step], out=highest[:, step:])
        np.maximum(highest[:, :-step], levels[:, step:], out=highest[:, :-step])
    return highest


@cache
def _fade(samples: int) -> Singles:
    from_edge = np.minimum(np.arange(samples), np.arange(samples)[::-1]) + 0.5
    fade: Array = np.sin(np.pi / 2 * np.minimum(from_edge / (_FADE_S * RATE_HZ), 1)) ** 2
    return fade.astype(np.float32)


@cache
def _layers() -> list[tuple[Singles, Singles]]:
    with np.load(MODELS / "rate_odds.npz") as file:
        model = dict(file)
    return [(model[f"weights_{i}"], model[f"bias_{i}"]) for i in range(len(model) // 2)]


_APART_BPM = np.subtract.outer(RATES_BPM, RATES_BPM)


def _spread(bpm: float) -> Array:
    weights = np.exp(-np.minimum(0.5 * (_APART_BPM / bpm) ** 2, 50))
    spread: Array = weights / weights.sum(axis=1, keepdims=True)
    return spread


_CHANGE = 0.85 * _spread(2.5) + 0.15 * _spread(6)  # In one step.
_AT_FIRST = _spread(6)
_CLOSE = np.ones(2 * np.count_nonzero(_APART_BPM[1:, 0] <= 6) + 1)  # The rates within 6 a minute.
_WEIGHT = 0.7  # Of a window's log odds: it shares most of its samples with the one before.
_VANISHES, _APPEARS, _LEAPS = 0.005, 1e-5, 1e-3  # Chances in one step.
_KNOWN_FOR_S = 20.0
_SURE = 0.6
# Noise and the step rate can be followed too, but their odds stay low. So a rate is given only for
# a while after it was proved: by counted beats, or by log odds that add up. Each pair below is the
# margin that a window's log odds must exceed, and the sum that the excess must reach.
_PROVES, _RENEWS = (2.0, 12.0), (1.5, 4.0)
_VOUCHED_S = 60.0
_LEAP_BPM, _BPM_PER_S = 12.0, 2.0


class FollowedRate(NamedTuple):
    """This is a heart rate followed through movement, and the chance that it is right."""

    bpm: float
    chance: float


class RateFollower:
    """A follower tracks the rate through movement, allowing only what a heart can do.

    It keeps a chance for each rate. What is left over is the chance that there is no pulse at all.
    """

    def __init__(self) -> None:
        self._chances: Array | None = None
        self._known_bpm, self._known_at = math.nan, -math.inf
        self._followed_at = self._vouched_at = -math.inf
        self._proof = 0.0

    def know(self, bpm: float, t: float) -> None:
        """Take a rate that was counted while the wearer was still."""
        self._known_bpm, self._known_at, self._chances = bpm, t, None
        self._vouched_at = t

    def follow(self, log_odds: Singles, t: float, *, credible: bool) -> FollowedRate | None:
        """The rate and the chance that it is right, if that is high enough to report.

        A window that is not `credible` moves the rate on, but counts against there being a pulse.
        """
        before = self._expected(t)
        after = before * np.exp(_WEIGHT * log_odds)
        any_pulse = float(before.sum())
        after /= float(after.sum()) + 1 - any_pulse
        vouched = self._vouch(credible * math.log(before.dot(np.exp(log_odds)) / any_pulse), t)
        self._chances, self._followed_at = after, t
        close = np.correlate(after, _CLOSE, "same")
        best = int(close.argmax())
        if close[best] < _SURE or not vouched:
            return None
        near = slice(max(best - len(_CLOSE) // 2, 0), best + len(_CLOSE) // 2 + 1)
        bpm = float(after[near].dot(RATES_BPM[near]) / close[best])
        leapt = abs(bpm - self._known_bpm) > _LEAP_BPM + _BPM_PER_S * (t - self._known_at)
        if leapt and self._vouched_at < t:  # The proof was for the old rate, not this one.
            self._vouched_at = -math.inf
            return None
        self._known_bpm, self._known_at = bpm, t
        return FollowedRate(bpm, float(close[best]))

    def _vouch(self, log_odds: float, t: float) -> bool:
        margin, needed = _RENEWS if t - self._vouched_at < _VOUCHED_S else _PROVES
        self._proof = min(max(self._proof + log_odds - margin, 0), needed)
        if self._proof >= needed:
            self._vouched_at = t
        return t - self._vouched_at < _VOUCHED_S

    def _expected(self, t: float) -> Array:
        if self._chances is not None and t - self._followed_at < _KNOWN_FOR_S:
            chances = self._chances
            for _ in range(round((t - self._followed_at) / EVERY_S)):
                chances = chances.dot(_CHANGE)
        elif t - self._known_at < _KNOWN_FOR_S:
            chances = _AT_FIRST[np.abs(RATES_BPM - self._known_bpm).argmin()]
        else:
            chances = np.zeros(len(RATES_BPM))
        anywhere = (_APPEARS + _LEAPS * float(chances.sum())) / len(RATES_BPM)
        return (1 - _VANISHES) * chances + anywhere
