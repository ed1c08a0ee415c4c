"""The network that names a movement, its step rate and where the sensor is worn.

Its features describe 6 s of acceleration, and do not depend on how the sensor is turned. Only what
lies under about 5.5 Hz is used, so a 12.5 Hz watch and a 100 Hz phone look alike.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp.filters import low_pass
from vitalgate_plugins.dsp.network import MODELS

Floats: TypeAlias = NDArray[np.float32]

RATE_HZ = 25.0
SPAN_S = 6
SAMPLES = round(SPAN_S * RATE_HZ)
_STEP_RATES_HZ = np.geomspace(0.9, 3.7, 200)
"""From a shuffle to a sprint, 0.7% apart."""

_SLOW_HZ, _SLOW = RATE_HZ / 2, SAMPLES // 2
_FFT = 128
_BINS = slice(3, 57)  # 0.3 to 5.5 Hz.
_LAGS = np.arange(2, 32)  # Up to 2.5 s.
_BAND_EDGES_HZ = (0.0, 0.6, 1.2, 2.0, 3.0, 4.2, 5.6)
_NOISE_G2 = 0.006**2  # Sensors differ below this, and people do not.
_FREQUENCIES_HZ = np.fft.rfftfreq(_FFT, 1 / _SLOW_HZ)


_TAPER = np.sin(np.pi * (np.arange(_SLOW) + 0.5) / _SLOW).astype(np.float32)
_ANGLES = 2 * np.pi * np.outer(np.arange(_SLOW) / _SLOW_HZ, _FREQUENCIES_HZ)
_SCALE = _TAPER[:, None] * np.sqrt(4 / (_FFT * _SLOW))
_TRANSFORM = (np.hstack([np.cos(_ANGLES), np.sin(_ANGLES)]) * _SCALE).astype(np.float32)
"""A tapered Fourier transform, as cosines and then sines, whose squares sum to the variance."""
_FADING = np.correlate(_TAPER, _TAPER, "full")[_SLOW - 1 :]
_COSINES = np.cos(2 * np.pi * np.outer(_FREQUENCIES_HZ, _LAGS / _SLOW_HZ))
_AUTOCORRELATION = (_COSINES * _FADING[0] / _FADING[_LAGS]).astype(np.float32)
_BAND_OF = np.digitize(_FREQUENCIES_HZ, _BAND_EDGES_HZ)
_BANDS = np.equal.outer(_BAND_OF, np.arange(1, len(_BAND_EDGES_HZ))).astype(np.float32)
_FIFTHS = np.repeat(np.eye(5) * 5 / _SLOW, _SLOW // 5, axis=0).astype(np.float32)


class Description(NamedTuple):
    """A description holds the features of a stack of windows, a row for each."""

    features: Floats
    style: Floats
    """A few of the features, which tell one kind of movement from another at any phase."""
    comb: Floats
    """The power at the harmonics of each of `_STEP_RATES_HZ`."""


def describe(accel: Floats) -> Description:
    """For a stack (n, 3, SAMPLES) in g."""
    n = len(accel)
    size = np.sqrt(np.einsum("nat,nat->nt", accel, accel))
    slow = (accel.reshape(-1, SAMPLES) @ _decimation()).reshape(n, 3, _SLOW)
    size = size @ _decimation()
    gravity, mean_size = slow.mean(axis=2), size.mean(axis=1)
    pull = np.sqrt(np.einsum("na,na->n", gravity, gravity)) + 1e-6
    motion = slow - gravity[..., None]
    upward = np.einsum("na,nat->nt", gravity / pull[:, None], motion)
    bounce = size - mean_size[:, None]

    waves = np.concatenate([bounce[:, None], upward[:, None], motion], axis=1)
    parts = np.square(waves.reshape(-1, _SLOW) @ _TRANSFORM).reshape(n, 5, 2, -1)
    power = parts[:, :, 0] + parts[:, :, 1]
    # Three spectra: of the magnitude, along gravity, and across it.
    power[:, 2] = np.maximum(power[:, 2] + power[:, 3] + power[:, 4] - power[:, 1], 0)
    power = np.ascontiguousarray(power[:, :3])
    totals = power.sum(axis=2, keepdims=True) + _NOISE_G2
    shares = (power / totals).reshape(3 * n, -1)
    echoes = (shares @ _AUTOCORRELATION).reshape(n, 3, -1)
    bands = np.log(power.reshape(3 * n, -1) @ _BANDS + _NOISE_G2).reshape(n, -1)

    stretch = np.column_stack([pull, mean_size, np.log(np.abs(mean_size - pull) + 0.003)])
    style = np.hstack([bands, echoes[:, :, 3:].max(axis=2), _spread(motion), stretch])
    features = np.hstack(
        [
            style,
            np.log(totals[..., 0]),
            np.sqrt(shares[:, _BINS]).reshape(n, -1),
            echoes[:, ::2].reshape(n, -1),
            _shape(bounce, upward, motion),
        ]
    )
    shares = shares.reshape(n, 3, -1)
    return Description(features, style, (shares[:, 0] + 0.5 * shares[:, 2]) @ _comb())


def _spread(motion: Floats) -> Floats:
    """How far the motion leaves one line, and one plane."""
    c = motion @ motion.transpose(0, 2, 1)
    c /= np.einsum("naa->n", c)[:, None, None] + _NOISE_G2
    squared = c @ c
    second, third = np.einsum("naa->n", squared), np.einsum("nab,nab->n", squared, c)
    off_line, volume = (1 - second) / 2, (1 - 3 * second + 2 * third) / 6
    spread: Floats = np.log(np.maximum(np.column_stack([off_line, volume]), 0) + 2e-4)
    return spread


def _shape(bounce: Floats, upward: Floats, motion: Floats) -> Floats:
    """What a spectrum hides: lopsided footfalls, pauses, and how the axes move together."""
    jerk = np.gradient(bounce, axis=1)
    sway = np.sqrt(np.maximum(np.einsum("nat,nat->nt", motion, motion) - upward * upward, 0))
    waves = np.stack([bounce, jerk, upward, sway - sway.mean(axis=1, keepdims=True)], axis=1)
    waves /= np.sqrt(np.einsum("nat,nat->na", waves, waves) / _SLOW + _NOISE_G2)[..., None]
    squares = waves * waves
    flipped = np.ascontiguousarray(waves.transpose(0, 2, 1)) / _SLOW
    n = len(waves)
    together = (waves @ flipped)[:, (0, 0, 1, 1, 2), (2, 3, 2, 3, 3)]
    lopsided = np.arcsinh(squares @ flipped).reshape(n, -1)
    peaked = np.log(np.einsum("nat,nat->na", squares, squares) / _SLOW + 1)
    evenness = np.sort(np.sqrt(squares[:, 0] @ _FIFTHS), axis=1)
    postures = motion @ _FIFTHS
    turning = np.log(np.einsum("nak,nak->n", postures, postures) + 1e-3)
    return np.column_stack([together, lopsided, peaked, evenness, turning])


@cache
def _decimation() -> Floats:
    return np.ascontiguousarray(low_pass(SAMPLES, RATE_HZ, 5.0, 4)[:, ::2], np.float32)


@cache
def _comb() -> Floats:
    """Teeth at the stride's first four harmonics, of which the second is the step."""
    teeth = np.zeros((len(_FREQUENCIES_HZ), len(_STEP_RATES_HZ)))
    for multiple, weight in ((0.5, 0.5), (1, 1.0), (1.5, 0.7), (2, 0.7)):
        apart_hz = np.subtract.outer(_FREQUENCIES_HZ, multiple * _STEP_RATES_HZ)
        teeth += weight * np.exp(-0.5 * np.minimum((apart_hz / 0.09) ** 2, 40))
    return teeth.astype(np.float32)


MODEL_FILE = MODELS / "activity.npz"

MOVEMENTS = ("walking", "running", "stairs", "cycling", "other")
ON_FOOT = MOVEMENTS[:3]
PLACES = ("wrist", "pocket", "torso")
COARSE_RATES_HZ = np.geomspace(_STEP_RATES_HZ[0], _STEP_RATES_HZ[-1], 24)
_APART = np.log(np.divide.outer(COARSE_RATES_HZ, _STEP_RATES_HZ))
_NEAR = (1 / (1 + (_APART / 0.15) ** 8) + 1e-9).astype(np.float32)
"""Flat on top, so that the network's guess does not pull the comb's."""
HEADS = (slice(0, 5), slice(5, 8), slice(8, 32))
"""The outputs for movements, places and coarse rates."""


class Predictions(NamedTuple):
    """Predictions are the network's outputs for a stack of windows, a row for each."""

    movements: Floats
    places: Floats
    step_hz: Array
    style: Floats
    """In standard deviations of the training set."""


@dataclass(frozen=True, eq=False)
class MovementModel:
    """This network classifies a window's movement, its step rate and the sensor's place."""

    mean: Floats
    scale: Floats
    layers: list[Floats]
    """The last row of each is its bias."""

    def standardised(self, features: Floats) -> Floats:
        return np.clip((features - self.mean) / self.scale, -5, 5)

    def judge(self, description: Description) -> Predictions:
        units = inputs = self.standardised(description.features)
        for layer in self.layers[:-1]:
            units = np.maximum(units @ layer[:-1] + layer[-1], 0)
        outputs = units @ self.layers[-1][:-1] + self.layers[-1][-1]
        movements, places, rates = (softmax(outputs[:, head]) for head in HEADS)
        # The network tells a step from a stride, and the comb then finds its exact rate.
        step_hz = _STEP_RATES_HZ[(description.comb * np.sqrt(rates @ _NEAR)).argmax(axis=1)]
        return Predictions(movements, places, step_hz, inputs[:, : description.style.shape[1]])


def softmax(outputs: Floats) -> Floats:
    odds = np.exp(np.maximum(outputs - outputs.max(axis=1, keepdims=True), -30))
    shares: Floats = odds / odds.sum(axis=1, keepdims=True)
    return shares


@cache
def load_model() -> MovementModel:
    with np.load(MODEL_FILE) as saved:
        layers = [saved[f"arr_{index}"].astype(np.float32) for index in range(len(saved) - 2)]
        return MovementModel(saved["mean"], saved["scale"], layers)
