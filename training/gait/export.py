"""Fuses the views into the one TFLite file that the detector runs."""

from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops
from numpy.typing import NDArray

from training.gait.batches import Pool
from vitalgate.api import Array
from vitalgate_plugins.detectors.gait.features import body_axes, mean_strides, network_inputs

# Each view's share of the cosine between two embeddings, chosen on the tuning people.
_SHARES = {"axes": 1.0, "profile": 1.0, "signature": 1.0, "spectrogram": 0.6, "cadence": 0.25}
_SHRINKAGE = {"axes": 0.5, "profile": 0.5, "signature": 0.15, "spectrogram": 0.5}
_WHITENING_BATCHES, _BATCH = 60, 250
_TURNED_ROUND = np.float32([1, 1, -1, -1])


@dataclass(frozen=True)
class Networks:
    walking: keras.Model
    waveform: keras.Model
    profile: keras.Model
    spectrogram: keras.Model


def to_tflite(networks: Networks, walks: Pool) -> bytes:
    """A float32 model from one window's views to [probability of walking, *embedding]."""
    views, walkers = _examples(walks)
    inputs = {name: keras.Input(view.shape[1:], name=name) for name, view in views.items()}
    outputs = {
        "axes": ops.normalize(_facing_both_ways(networks.waveform, inputs["axes"])),
        "profile": ops.normalize(_facing_both_ways(networks.profile, inputs["profile"])),
        "signature": inputs["signature"],
        "spectrogram": ops.normalize(networks.spectrogram(inputs["spectrogram"])),
        "cadence": inputs["cadence"],
    }
    examples = keras.Model(inputs, outputs).predict(views, batch_size=_BATCH, verbose=0)
    for name, shrinkage in _SHRINKAGE.items():
        outputs[name] = _whitening(examples[name], walkers, shrinkage)(outputs[name])
    total = sum(_SHARES.values())
    parts = [ops.normalize(outputs[name]) * (_SHARES[name] / total) ** 0.5 for name in _SHARES]
    walking = ops.sigmoid(_facing_both_ways(networks.walking, inputs["axes"]))
    fused = keras.Model(inputs, ops.concatenate([walking, *parts], axis=-1))
    # A fixed shape lets the runtime plan its memory once.
    single = {name: keras.Input(view.shape[1:], 1, name=name) for name, view in views.items()}
    model = keras.Model(list(single.values()), fused(single))
    return tf.lite.TFLiteConverter.from_keras_model(model).convert()


def _examples(walks: Pool) -> tuple[dict[str, NDArray[np.float32]], NDArray[np.int64]]:
    rng = np.random.default_rng(0)
    batches, walkers = [], []
    for _ in range(_WHITENING_BATCHES):
        accel, drawn = walks.draw(_BATCH, rng)
        axes = body_axes(accel)
        batches.append(network_inputs(axes, mean_strides(axes)))
        walkers.append(drawn)
    views = {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}
    return views, np.concatenate(walkers)


def _facing_both_ways(network: keras.Model, view: keras.KerasTensor) -> keras.KerasTensor:
    """The level axes' sign is unknown, so the answer is the mean for both."""
    turned = view * np.resize(_TURNED_ROUND, view.shape[-1])
    return (network(view) + network(turned)) / 2


def _whitening(examples: Array, walkers: NDArray[np.int64], shrinkage: float) -> layers.Dense:
    """Centres a view, and shrinks the directions in which one person's own windows vary."""
    within = examples.astype(float)
    for walker in np.unique(walkers):
        within[walkers == walker] -= within[walkers == walker].mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(within.T))
    matrix = directions / np.sqrt(variances + shrinkage * variances.mean())
    layer = layers.Dense(len(matrix))
    layer.build((None, len(matrix)))
    layer.set_weights([matrix, -examples.mean(axis=0) @ matrix])
    return layer
