"""What one window says about whatever is moving the band. Nothing depends on its orientation.

Stacks here are (n, 3, samples), with time last.
"""

from typing import NamedTuple

import numpy as np

from vitalgate.api import Array
from vitalgate_plugins.dsp.filters import TINY, banded, in_singles, low_pass, moving_mean, power_of
from vitalgate_plugins.dsp.periodicity import vertex
from vitalgate_plugins.dsp.vectors import cross, dot, time_last

RATE_HZ = 25.0
WINDOW_S = 10.0
EVERY_S = 2.0
SAMPLES = round(RATE_HZ * WINDOW_S)


def centred(accel: Array) -> Array:
    """Windows (n, samples, 3) with time last and the mean taken out, as float32."""
    axes = time_last(accel)
    motion: Array = (axes - axes.mean(axis=-1, keepdims=True)).astype(np.float32)
    return motion


def smoothed(stack: Array, cutoff_hz: float) -> Array:
    return banded(low_pass, stack.shape[-1], RATE_HZ, cutoff_hz, 3, dtype=np.float32)(stack)


def _covariance(stack: Array) -> Array:
    return stack @ stack.transpose(0, 2, 1) / float(stack.shape[-1])


def power(stack: Array) -> Array:
    """The mean square over time, summed over the axes."""
    total: Array = np.einsum("nat,nat->n", stack, stack) / stack.shape[-1]
    return total


_LAGS = np.arange(round(0.6 * RATE_HZ), round(2.6 * RATE_HZ))  # A sprint's stride to a shuffle's.
_FFT_SIZE = 320  # Holds a window and the longest lag without wrapping.
_LONGER_LAG_COST = 0.04  # A second. Multiples of a cycle fit about as well as the cycle.
_LONGEST_STEP = 0.8 * RATE_HZ  # A cycle this short may be half of a stride.
_EDGE = 5  # Samples that the filters disturb.
_COMPARED = slice(_EDGE, SAMPLES - int(_LAGS[-1]) - 2 * _EDGE)
_ALIGNMENTS_S = (2.0, 1.0, 0.8)  # Coarse to fine.
_MAX_NUDGE = 2.0  # Samples. Further than this the slope says nothing.
_GROWTH_S = 1.5
_MAX_GROWTH = 0.3


def autocorrelation(motion: Array) -> Array:
    """Over the three axes together, so in any orientation: (n, lags), from a lag of 0."""
    power = power_of(np.fft.rfft(motion, _FFT_SIZE)).sum(axis=1)
    products = np.fft.irfft(power, _FFT_SIZE)[:, : _LAGS[-1] + 2]
    overlap = 1 - np.arange(products.shape[1]) / SAMPLES
    return products / (products[:, :1] + TINY) / overlap


def best_cycle(fit: Array) -> tuple[Array, Array]:
    """From an autocorrelation, the cycle's length in samples and the correlation there."""
    before, at, after = fit[:, _LAGS - 1], fit[:, _LAGS], fit[:, _LAGS + 1]
    shift, height = vertex(before, at, after)
    height = np.where((at > before) & (at >= after), height, -1.0)
    best = np.argmax(height - _LONGER_LAG_COST * _LAGS / RATE_HZ, axis=1)
    rows = np.arange(len(fit))
    return _LAGS[best] + shift[rows, best], height[rows, best]


def _one_cycle_later(motion: Array, cycle: Array) -> Array:
    """Where each compared sample recurs, in samples. The lag is fitted locally (Lucas-Kanade)."""
    now, slope = motion[..., _COMPARED], np.gradient(motion, axis=-1)[..., _COMPARED]
    steepness = dot(slope, slope)
    places: Array = (np.arange(SAMPLES)[_COMPARED] + cycle[:, None]).astype(np.float32)
    for span_s in _ALIGNMENTS_S:
        nudge = _local_ratio(dot(now - _at(motion, places), slope), steepness, span_s)
        places = places + np.clip(nudge, -_MAX_NUDGE, _MAX_NUDGE)
    return places


def cycle_change(motion: Array, cycle: Array) -> Array:
    """The power of what differs from one cycle to the next.

    A machine that runs unevenly still retraces its path, so only its sensor's noise is left.
    """
    least = power(_difference(motion, cycle))
    steps = np.flatnonzero(cycle <= _LONGEST_STEP)
    if len(steps):
        strides = power(_difference(motion[steps], 2 * cycle[steps]))
        least[steps] = np.minimum(least[steps], strides)
    return least


def _difference(motion: Array, cycle: Array) -> Array:
    """Each sample less its like one cycle later, scaled to the same size."""
    now, later = motion[..., _COMPARED], _at(motion, _one_cycle_later(motion, cycle))
    path, difference = (now + later) / 2, now - later
    growth = _local_ratio(dot(difference, path), dot(path, path), _GROWTH_S)
    return difference - path * np.clip(growth, -_MAX_GROWTH, _MAX_GROWTH)[:, None]


def _local_ratio(above: Array, below: Array, span_s: float) -> Array:
    nearby = in_singles(moving_mean, above.shape[1], RATE_HZ, span_s)
    return above @ nearby / (below @ nearby + TINY)


def _at(motion: Array, places: Array) -> Array:
    """Cubic (Lagrange) interpolation at places (n, m), in samples."""
    places = np.clip(places, 1, SAMPLES - 3)[:, None]
    whole = np.floor(places)
    x = places - whole
    index = whole.astype(np.intp) + (SAMPLES * np.arange(3 * len(motion)) - 1).reshape(-1, 3, 1)
    flat = motion.ravel()
    outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    return (
        flat.take(index) * (outer * (2 - x))
        + flat[1:].take(index) * (inner * (x - 1))
        - flat[2:].take(index) * (inner * x)
        + flat[3:].take(index) * (outer * (x + 1))
    )


_POSTURE_HZ = 0.35  # Slower than any stride.
_SWING_HZ = 4.0  # Faster than this is impact and noise.
_HISS_HZ = 6.0
# White noise gives about 0.7 and 0.8.
_HISS_ROUNDNESS, _HISS_BURSTINESS = 0.45, 1.0
_MAX_HISS_G = 0.035
_WEIGHTLESS_G = 0.3
_PIECES = 5
_TAPER = np.hanning(SAMPLES).astype(np.float32)
_TONE_BINS = 7


class Features(NamedTuple):
    """These features hold a value for each window.

    A share is of the power of the swing, from 0.35 to 4 Hz.
    """

    strength_g: Array
    steadiness: Array
    """The quietest fifth's motion over that of the mean fifth."""
    pull_g: Array
    """The mean size of the acceleration that lasts, which on a person is gravity."""
    turning_rad_s: Array
    """How fast its direction typically changes."""
    falling: Array
    """The part of the time that is spent weightless."""
    swing: Array
    """The swing's part in all motion other than posture."""
    pace_hz: Array
    """The swing's root-mean-square frequency."""
    off_line: Array
    """The share along the second principal axis."""
    off_plane: Array
    """The share along the third."""
    overtones: Array
    """The part of the motion that is outside each principal axis's strongest tone."""
    cycle: Array
    """In samples."""
    rhythm: Array
    """The autocorrelation one cycle on."""
    change: Array
    """The share that differs from one cycle to the next."""
    change_g: Array
    change_over_noise: Array
    """That difference over the sensor's noise; infinite where the noise cannot be told apart."""
    traces: Array
    """(n, 2, samples): the bounce (magnitude) and the swirl (area swept about the vertical)."""


def describe(motion: Array, mean: Array) -> Features:
    """From centred windows (n, 3, samples) and their means (n, 3)."""
    posture, smooth = smoothed(motion, _POSTURE_HZ), smoothed(motion, _SWING_HZ)
    swing, lasting = smooth - posture, posture + mean[..., None]
    swing_power, moving_power = power(swing) + TINY, power(motion - posture) + TINY
    spreads, axes = np.linalg.eigh(_covariance(smooth[..., _EDGE:-_EDGE]))
    fifths = motion.reshape(len(motion), 3, _PIECES, -1)
    fifths = fifths - np.einsum("napt->nap", fifths)[..., None] / fifths.shape[-1]
    pieces = np.sqrt(np.einsum("napt,napt->np", fifths, fifths) / fifths.shape[-1])
    cycle, rhythm = best_cycle(autocorrelation(swing))
    change = cycle_change(smooth, cycle)
    felt, pull_g = smooth + mean[..., None], np.sqrt(dot(lasting, lasting))
    magnitude, up = np.sqrt(dot(felt, felt)), lasting / (pull_g[:, None] + TINY)
    swirl = dot(cross(felt, np.gradient(felt, axis=-1)), up)
    hiss = _hiss((motion - smoothed(motion, _HISS_HZ))[..., _EDGE:-_EDGE])
    return Features(
        strength_g=np.sqrt(moving_power),
        steadiness=pieces.min(axis=1) / (pieces.mean(axis=1) + TINY),
        pull_g=pull_g.mean(axis=1),
        turning_rad_s=_turning(up),
        falling=(magnitude < _WEIGHTLESS_G).mean(axis=1),
        swing=swing_power / moving_power,
        pace_hz=np.sqrt(power(np.diff(swing)) / swing_power) * RATE_HZ / (2 * np.pi),
        off_line=spreads[:, 1] / swing_power,
        off_plane=spreads[:, 0] / swing_power,
        overtones=_overtones(axes.transpose(0, 2, 1) @ motion),
        cycle=cycle,
        rhythm=rhythm,
        change=change / swing_power,
        change_g=np.sqrt(change),
        change_over_noise=np.where(hiss > 0, change / (hiss + TINY), np.inf),
        traces=np.stack([magnitude, swirl], axis=1),
    )


def _overtones(motion: Array) -> Array:
    below = np.cumsum(power_of(np.fft.rfft(motion * _TAPER)), axis=-1)
    tones = (below[..., _TONE_BINS:] - below[..., :-_TONE_BINS]).max(axis=-1)
    share: Array = 1 - tones.sum(axis=1) / (below[..., -1].sum(axis=1) + TINY)
    return share


def _turning(direction: Array) -> Array:
    turn = np.diff(direction, axis=-1)
    return RATE_HZ * np.sqrt(np.sort(dot(turn, turn))[:, turn.shape[-1] // 2])


def _hiss(fast: Array) -> Array:
    """The power of fast motion that is as even as a sensor's noise. Footfalls come in bursts."""
    spreads, energy = np.linalg.eigvalsh(_covariance(fast)), dot(fast, fast)
    mean = energy.mean(axis=1)
    even = (spreads[:, 0] > _HISS_ROUNDNESS * spreads[:, 2]) & (
        energy.std(axis=1) < _HISS_BURSTINESS * mean
    )
    return np.where(even & (mean < _MAX_HISS_G**2), mean, 0.0)
