"""Turns windows of acceleration into the gait network's inputs.

A cheap gate drops the windows that cannot be a clean walk. The rest are put in the walker's own
axes, so that how the sensor is turned does not matter, and their mean stride is found as harmonics
of the stride rate, which takes out most of the pace. The network compares several views of these.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp.filters import banded, filtered, power_of, rms
from vitalgate_plugins.dsp.vectors import cross, dot, time_last

RATE_HZ = 25
WINDOW_S = 10
SAMPLES = RATE_HZ * WINDOW_S
_POSTURE_SAMPLES = 71  # Over two strides, so that the swing of the arm averages out.
_TINY = 1e-9


def body_axes(accel: Array) -> Array:
    """Windows (n, samples, 3) as (n, samples, 4): magnitude, down, swing and across, in g.

    Down is the window's mean direction, and swing the level direction with the most motion.
    Swing and across are known only up to a common sign, which the network is built to ignore.
    """
    accel = time_last(accel)
    down = _unit(accel.mean(axis=2, keepdims=True))
    accel = _hold_posture(accel, down)
    vertical = down.transpose(0, 2, 1) @ accel
    level = accel - vertical * down
    swing = np.linalg.eigh(level @ level.transpose(0, 2, 1))[1][..., -1:]
    sideways = np.concatenate([swing, cross(down, swing)], axis=2).transpose(0, 2, 1) @ level
    size = np.sqrt(dot(accel, accel))[:, None]
    return np.concatenate([size - 1, vertical - 1, sideways], axis=1).transpose(0, 2, 1)


def _hold_posture(accel: Array, down: Array) -> Array:
    """Undo slow turns, such as a raised arm, by the least rotation from each moment's down."""
    local = _unit(banded(_smoother)(accel))
    axis = cross(local, down)
    cosine = down.transpose(0, 2, 1) @ local
    turn = cross(axis, accel)
    return accel + turn + cross(axis, turn) * (1 / (1 + cosine + _TINY))


def _smoother() -> Array:
    distance = np.subtract.outer(np.arange(SAMPLES), np.arange(SAMPLES)) / _POSTURE_SAMPLES
    return np.where(np.abs(distance) < 0.5, np.cos(np.pi * distance) ** 2, 0)


def _unit(vectors: Array) -> Array:
    return vectors * (1 / (np.sqrt(dot(vectors, vectors))[:, None] + _TINY))


# Loose bounds that nearly all of the training people's walking meets. The network is stricter.
_MEAN_G = (0.8, 1.7)
_BOUNCE_G = (0.035, 0.8)
_ANY_STRIDE_S = (0.7, 1.9)
_STEP_BAND_HZ = (0.6, 3.2)
_MIN_REPEAT = 0.2
_MIN_STEP_BAND_SHARE = 0.1
_MIN_QUIETEST_SHARE = 0.2
_PIECES = 5
_MAX_CLIPPED_SHARE = 0.15
_SAME_G = 1e-3
_MIN_SIDEWAYS_SHARE = 0.01


def could_be_walking(accel: Array) -> NDArray[np.bool_]:
    """For windows (n, samples, 3): under gravity, bouncing all the way through, and repeating."""
    accel = time_last(accel)
    size = np.sqrt(dot(accel, accel))
    mean, bounce = size.mean(axis=1), size.std(axis=1)
    quietest = size.reshape(len(size), _PIECES, size.shape[1] // _PIECES).std(axis=2).min(axis=1)
    passed: NDArray[np.bool_] = (
        _within(mean, _MEAN_G)
        & _within(bounce, _BOUNCE_G)
        & (quietest >= _MIN_QUIETEST_SHARE * bounce)
    )
    if passed.any():
        moving = accel[passed]
        passed[passed] = _has_strides(size[passed]) & ~_is_clipped(moving) & ~_is_on_a_line(moving)
    return passed


def _has_strides(size: Array) -> NDArray[np.bool_]:
    padded = 2 * size.shape[1]
    power = power_of(np.fft.rfft(size - size.mean(axis=1, keepdims=True), padded))
    in_band = _within(np.arange(power.shape[1]) * (RATE_HZ / padded), _STEP_BAND_HZ)
    correlation = np.fft.irfft(power)
    strides = _within(np.arange(padded) / RATE_HZ, _ANY_STRIDE_S)
    repeats = correlation[:, strides].max(axis=1) >= _MIN_REPEAT * correlation[:, 0]
    steps = power[:, in_band].sum(axis=1) >= _MIN_STEP_BAND_SHARE * power.sum(axis=1)
    found: NDArray[np.bool_] = repeats & steps
    return found


def _is_clipped(accel: Array) -> NDArray[np.bool_]:
    """Whether an axis that moves spends much of its time at its highest or lowest value."""
    low, high = accel.min(axis=2, keepdims=True), accel.max(axis=2, keepdims=True)
    at_limit = (accel <= low + _SAME_G) | (accel >= high - _SAME_G)
    moves = (high - low)[..., 0] > 2 * _BOUNCE_G[0]
    return np.asarray((moves & (at_limit.mean(axis=2) > _MAX_CLIPPED_SHARE)).any(axis=1))


def _is_on_a_line(accel: Array) -> NDArray[np.bool_]:
    """A shaker moves along one line; a body never does."""
    motion = accel - accel.mean(axis=2, keepdims=True)
    variances = np.linalg.eigvalsh(motion @ motion.transpose(0, 2, 1))
    return np.asarray(variances[:, 1] < _MIN_SIDEWAYS_SHARE * variances[:, 2])


def _within(values: Array, bounds: tuple[float, float]) -> NDArray[np.bool_]:
    return (values >= bounds[0]) & (values <= bounds[1])


Harmonics = NDArray[np.complex128]

ORDERS = np.arange(1, 13)
_STRIDE_S = (0.8, 1.72)
"""70 to 150 steps a minute."""
_PADDED = 320
_LAGS_PER_SAMPLE = 4
_LAGS = np.arange(*(round(bound * RATE_HZ * _LAGS_PER_SAMPLE) for bound in _STRIDE_S))
_STEP_WEIGHT = 0.3  # A true stride also repeats, less exactly, at half its length.
_OFFSETS = np.arange(-44, 44)  # Room for two of the longest strides.
_CENTRES = np.linspace(28, SAMPLES - 29, 8).round().astype(int)
_SHIFTS = 128
_TURNS = np.exp(2j * np.pi * np.outer(np.arange(_SHIFTS) / _SHIFTS, ORDERS))
_FAINT_G = 1e-3


@dataclass(frozen=True)
class Strides:
    """These are the mean strides of a stack of windows, one for each."""

    harmonics: Harmonics
    """(n, axes, orders), in g. Where in the cycle the stride starts is arbitrary."""
    duration_s: Array
    regularity: Array
    """The share of the motion's power that every stride has in common."""


def mean_strides(axes: Array) -> Strides:
    """For windows of body axes (n, samples, 4)."""
    motion = time_last(axes)
    motion = motion - motion.mean(axis=2, keepdims=True)
    length = _stride_samples(motion)
    pieces = _aligned(_harmonics_of_pieces(motion, length))
    mean = pieces.mean(axis=1)
    common, varying = (np.abs(mean) ** 2).sum(axis=(1, 2)), pieces.var(axis=1).sum(axis=(1, 2))
    return Strides(mean, length / RATE_HZ, common / (common + varying + _FAINT_G**2))


def _stride_samples(motion: Array) -> Array:
    # Half-way to equal weights: the weak axes are the ones that tell left step from right.
    power = power_of(np.fft.rfft(motion, _PADDED)) / (rms(motion)[..., None] + _FAINT_G)
    whole, bounce = power.sum(axis=1) @ _correlations(1), power[:, 0] @ _correlations(2)
    repeat = whole[:, 1:] / whole[:, :1] + _STEP_WEIGHT * bounce[:, 1:] / bounce[:, :1]
    best: Array = _LAGS[repeat.argmax(axis=1)] / _LAGS_PER_SAMPLE
    return best


@cache
def _correlations(steps: int) -> Array:
    """From a power spectrum to the autocorrelation at 0, then at each of `_LAGS` over `steps`."""
    lags = np.append(0, _LAGS // steps) / _LAGS_PER_SAMPLE
    matrix: Array = np.cos(2 * np.pi * np.outer(np.arange(_PADDED // 2 + 1), lags) / _PADDED)
    matrix[0] /= 2
    return matrix


def _harmonics_of_pieces(motion: Array, length: Array) -> Harmonics:
    """(n, pieces, axes, orders)."""
    count, axes, margin = len(motion), motion.shape[1], len(_OFFSETS)
    padded = np.zeros((count, axes, SAMPLES + 2 * margin))
    padded[..., margin:-margin] = motion
    starts = margin + _CENTRES + _OFFSETS[0]
    pieces = np.stack([padded[..., start : start + margin] for start in starts], axis=1)
    parts = pieces.reshape(count, -1, margin) @ np.array([_waves(each) for each in length.tolist()])
    found: Harmonics = parts.view(complex).reshape(count, len(_CENTRES), axes, len(ORDERS))
    return found


@cache  # There are only as many lengths as `_LAGS`.
def _waves(length: float) -> Array:
    """Real and imaginary parts in turn. Under a Hann taper of two strides, orders do not leak."""
    phase = _OFFSETS / length
    taper = np.where(np.abs(phase) < 1, 1 + np.cos(np.pi * phase), 0) / length
    below_nyquist = length > 2 * ORDERS
    waves = np.exp(-2j * np.pi * np.outer(phase, ORDERS)) * taper[:, None] * below_nyquist
    return waves.view(float)


def _aligned(pieces: Harmonics) -> Harmonics:
    """Shift each piece to fit the middle one, and then again to fit their mean."""
    shapes = _flattened(pieces)
    reference = shapes[:, len(_CENTRES) // 2]
    for _ in range(2):
        agreement = np.einsum("npao,nao->npo", shapes, reference.conj())
        turn = _TURNS[_waveform(agreement, _SHIFTS).argmax(axis=-1)]
        reference = np.einsum("npao,npo->nao", shapes, turn)
    aligned: Harmonics = pieces * turn[:, :, None]
    return aligned


def _flattened(harmonics: Harmonics) -> Harmonics:
    """The same phases at the root of each amplitude, so that the faint orders count too."""
    return harmonics * (1 / np.sqrt(np.abs(harmonics) + 3 * _FAINT_G))


def _waveform(harmonics: Harmonics, points: int) -> Array:
    """One cycle, along the last axis."""
    return filtered(np.ascontiguousarray(harmonics, complex).view(float), _cycle(points))


@cache
def _cycle(points: int) -> Array:
    turns = np.exp(-2j * np.pi * np.outer(np.arange(points) / points, ORDERS))
    return np.ascontiguousarray(turns.view(float).T)


PROFILE_POINTS = 32
_SEGMENT = 64
_SEGMENTS = np.arange(0, SAMPLES - _SEGMENT, 12)[:, None] + np.arange(_SEGMENT)
_TAPERED = np.fft.rfft(np.diag(np.hanning(_SEGMENT)))[:, :-1]
_FOURIER = np.hstack([_TAPERED.real, _TAPERED.imag])
_POWER_FLOOR = 1e-3
_CADENCE_STEP = 0.02  # About what one person's cadence varies by within a walk.
_CADENCES = np.arange(np.log(_STRIDE_S[0]) - 0.04, np.log(_STRIDE_S[1]) + 0.04, _CADENCE_STEP)
_NOISE_G = 4e-3  # Below this, a harmonic's size and phase mean little.
_DOWN, _SWING, _ACROSS = 1, 2, 3


def network_inputs(axes: Array, strides: Strides) -> dict[str, NDArray[np.float32]]:
    views = {
        "axes": axes,
        "spectrogram": spectrogram(axes),
        "profile": profile(strides.harmonics),
        "signature": signature(strides.harmonics),
        "cadence": cadence(strides.duration_s),
    }
    return {name: np.ascontiguousarray(view, np.float32) for name, view in views.items()}


def spectrogram(axes: Array) -> Array:
    """The magnitude's log power (n, times, frequencies, 1), which posture changes little."""
    size = axes[..., 0] - axes[..., 0].mean(axis=1, keepdims=True)
    parts = filtered(size.take(_SEGMENTS, axis=1), _FOURIER) ** 2
    power = parts[..., : _SEGMENT // 2] + parts[..., _SEGMENT // 2 :]
    return np.asarray(np.log10(power[..., None] + _POWER_FLOOR))


def profile(harmonics: Harmonics) -> Array:
    """The mean stride (n, points, 8): each axis as it is, and with its fine detail raised."""
    both = np.concatenate([2 * harmonics, _flattened(harmonics)], axis=1)
    return _waveform(both, PROFILE_POINTS).transpose(0, 2, 1)


def signature(harmonics: Harmonics) -> Array:
    """The harmonics' sizes, and those of their phase differences that a walker keeps.

    None depends on where the stride starts, on which foot, or on the sign of the level axes.
    """
    size = np.abs(harmonics)
    shape, undo = _flattened(harmonics), (harmonics / (size + _NOISE_G)).conj()
    step = np.exp(-1j * np.angle(harmonics[:, _DOWN, 1]))[:, None, None]
    timed = shape * step ** (ORDERS // 2)
    odd, even = timed[..., 0:10:2], timed[..., 1:10:2]
    products = (
        even[:, :_SWING],
        odd[:, :_SWING] * undo[:, _DOWN, None, :1],
        odd[:, _SWING:] * undo[:, _SWING, None, :1],
        even[:, _SWING:] * undo[:, _SWING, None, 1:2] * step.conj(),
        shape[:, _SWING, :8] * undo[:, _ACROSS, :8],
    )
    phases = np.concatenate([each.reshape(len(each), -1) for each in products], axis=1)
    sizes = np.log(size + _NOISE_G).reshape(len(size), -1) / 4
    return np.concatenate([sizes, phases.real, phases.imag], axis=1)


def cadence(duration_s: Array) -> Array:
    """A bump on a scale of cadences, so that the product of two says how close they are."""
    return np.asarray(
        np.exp(-(((np.log(duration_s)[:, None] - _CADENCES) / _CADENCE_STEP) ** 2) / 2)
    )
