"""Three networks that tell walkers apart, each from its own view, and one that detects walking."""

from collections.abc import Sequence

import keras
import numpy as np
from keras import layers, ops
from numpy.typing import NDArray

from training.gait.batches import Pool, shaken
from training.gait.fitting import contrastive, fit, fit_to_name, yes_or_no
from vitalgate.api import Array
from vitalgate_plugins.detectors.gait.features import (
    ORDERS,
    PROFILE_POINTS,
    SAMPLES,
    body_axes,
    mean_strides,
    profile,
    spectrogram,
)

Batch = tuple[Array, NDArray[np.int64]]

# Channels, kernel and stride of each convolution.
_WAVEFORM_LAYERS = ((32, 7, 2), (48, 5, 1), (64, 5, 2), (96, 3, 2), (128, 3, 1))
_PROFILE_LAYERS = ((48, 7, 2), (64, 5, 2), (96, 3, 1), (128, 1, 1))
_WALKING_LAYERS = ((16, 7, 2), (24, 5, 2), (32, 5, 2))
_SPECTROGRAM_WIDTHS = (16, 32, 64)
_EMBEDDING = 96
_BATCH = 96
_PROFILE_BATCHES = 600  # Mean strides cost more than learning from them, so they are reused.
# Mostly walks, so that a window which could be either is scored.
_WALKS, _OTHERS, _MACHINES = 80, 12, 4


def waveform_network(walks: Pool, steps: int, seed: int) -> keras.Model:
    rng = _seeded(seed)
    model = _convolutional("waveform", (SAMPLES, 4), _WAVEFORM_LAYERS, _EMBEDDING)

    def draw() -> Batch:
        accel, walkers = walks.draw(_BATCH, rng)
        backwards = rng.integers(2, size=_BATCH)  # That makes another walker, at no cost.
        accel = np.where(backwards[:, None, None], accel[:, ::-1], accel)
        return _facing_either_way(accel, rng), 2 * walkers + backwards

    fit_to_name(model, draw, 2 * walks.groups, steps)
    return model


def profile_network(walks: Pool, steps: int, seed: int) -> keras.Model:
    rng = _seeded(seed)
    model = _convolutional("profile", (PROFILE_POINTS, 8), _PROFILE_LAYERS, _EMBEDDING, cycle=True)
    drawn = (walks.draw(_BATCH, rng) for _ in range(_PROFILE_BATCHES))
    found = [(mean_strides(body_axes(accel)).harmonics, walkers) for accel, walkers in drawn]
    strides, walkers = map(np.concatenate, zip(*found, strict=True))

    def draw() -> Batch:
        chosen = rng.integers(len(walkers), size=_BATCH)
        harmonics = strides[chosen] * np.exp(2j * np.pi * rng.random((_BATCH, 1, 1)) * ORDERS)
        harmonics[:, 2:] *= rng.choice([-1, 1], (_BATCH, 1, 1))
        backwards = rng.integers(2, size=_BATCH)
        harmonics = np.where(backwards[:, None, None], harmonics.conj(), harmonics)
        return profile(harmonics), 2 * walkers[chosen] + backwards

    fit_to_name(model, draw, 2 * walks.groups, steps)
    return model


def spectrogram_network(walks: Pool, steps: int, seed: int) -> keras.Model:
    rng = _seeded(seed)
    picture = keras.Input(spectrogram(np.zeros((1, SAMPLES, 4))).shape[1:])
    x = layers.Dropout(0.1)(picture)
    for width in _SPECTROGRAM_WIDTHS:
        x = layers.MaxPool2D()(_activated(layers.Conv2D(width, 3, padding="same")(x)))
    embedding = layers.Dense(_EMBEDDING)(layers.Flatten()(ops.mean(x, axis=1)))
    model = keras.Model(picture, embedding, name="spectrogram_network")
    partners = np.roll(np.arange(_BATCH), _BATCH // 2)

    def draw() -> Batch:
        return spectrogram(body_axes(walks.draw_pairs(_BATCH // 2, rng))), partners

    fit(model, draw, contrastive, steps)
    return model


def walking_network(walks: Pool, others: Pool, steps: int, seed: int) -> keras.Model:
    """Gives the log odds that a window is level walking."""
    rng = _seeded(seed)
    model = _convolutional("walking", (SAMPLES, 4), _WALKING_LAYERS, 1)
    labels = np.repeat([1, 0], [_WALKS, _OTHERS + _MACHINES])

    def draw() -> Batch:
        parts = walks.draw(_WALKS, rng)[0], others.draw(_OTHERS, rng)[0], shaken(_MACHINES, rng)
        return _facing_either_way(np.concatenate(parts), rng), labels

    fit(model, draw, yes_or_no, steps)
    return model


def _convolutional(
    name: str,
    shape: tuple[int, int],
    convolutions: Sequence[tuple[int, int, int]],
    outputs: int,
    *,
    cycle: bool = False,
) -> keras.Model:
    """Convolutions, then their mean and deviation over time. A `cycle` wraps around."""
    x = source = keras.Input(shape)
    for width, kernel, stride in convolutions:
        if cycle and kernel > 1:
            x = ops.concatenate([x, x[:, : kernel - 1]], axis=1)
        x = _activated(layers.Conv1D(width, kernel, stride, use_bias=False)(x))
    mean = ops.mean(x, axis=1)
    deviation = ops.sqrt(ops.mean(ops.square(x - mean[:, None]), axis=1) + 1e-5)
    x = layers.BatchNormalization(momentum=0.95)(ops.concatenate([mean, deviation], axis=-1))
    return keras.Model(source, layers.Dense(outputs)(x), name=f"{name}_network")


def _activated(x: keras.KerasTensor) -> keras.KerasTensor:
    return layers.ReLU()(layers.BatchNormalization(momentum=0.95)(x))


def _facing_either_way(accel: Array, rng: np.random.Generator) -> Array:
    axes = body_axes(accel)
    axes[..., 2:] *= rng.choice([-1, 1], (len(axes), 1, 1))
    return axes


def _seeded(seed: int) -> np.random.Generator:
    keras.utils.set_random_seed(seed)
    return np.random.default_rng(seed)
