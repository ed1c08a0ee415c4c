"""Fits the model's three heads together, by Adam with weight decay."""

from itertools import pairwise

import numpy as np

from training.activity.examples import Examples
from vitalgate_plugins.detectors.activity.model import (
    COARSE_RATES_HZ,
    HEADS,
    MovementModel,
    softmax,
)

_WIDTHS = (160, 96)
_BATCH = 256
_INPUT_NOISE = 0.25
_DECAY = 0.1
_HEAD_WEIGHTS = (1.0, 0.3, 0.4)


def fit(examples: Examples, steps: int = 6000) -> MovementModel:
    rng = np.random.default_rng(0)
    sizes = (examples.features.shape[1], *_WIDTHS, HEADS[-1].stop)
    layers = [rng.normal(0, a**-0.5, (a + 1, b)).astype(np.float32) for a, b in pairwise(sizes)]
    model = MovementModel(examples.features.mean(axis=0), examples.features.std(axis=0), layers)
    inputs, targets = model.standardised(examples.features), _targets(examples)
    noise = rng.normal(0, _INPUT_NOISE, (20 * _BATCH, sizes[0])).astype(np.float32)
    moments = [(np.zeros_like(each), np.zeros_like(each)) for each in layers]
    for step in range(steps):
        batch, shift = rng.integers(len(inputs), size=_BATCH), rng.integers(19 * _BATCH)
        gradients = _gradients(layers, inputs[batch] + noise[shift:][:_BATCH], targets[batch])
        rate = 0.003 * min(step / 200, 1 - step / steps)
        for layer, gradient, (mean, square) in zip(layers, gradients, moments, strict=True):
            gradient += 1e-12  # A dead unit's moments would decay to slow, subnormal numbers.
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            layer -= rate * (mean / (np.sqrt(square) + 1e-7) + _DECAY * layer)
    return model


def _targets(examples: Examples):
    """A head's targets are all zero where its label is unknown."""
    apart = np.log(np.divide.outer(examples.step_hz, COARSE_RATES_HZ))
    rates = np.nan_to_num(np.exp(-0.5 * np.minimum((apart / 0.05) ** 2, 50)))
    heads = (
        np.equal.outer(examples.movement, np.arange(HEADS[0].stop)),
        np.equal.outer(examples.place, np.arange(HEADS[1].stop - HEADS[1].start)),
        rates / (rates.sum(axis=1, keepdims=True) + 1e-3),
    )
    return np.hstack([w * head for w, head in zip(_HEAD_WEIGHTS, heads, strict=True)], dtype="f4")


def _gradients(layers, inputs, targets):
    units = [inputs]
    for layer in layers[:-1]:
        units.append(np.maximum(units[-1] @ layer[:-1] + layer[-1], 0))
    outputs = units[-1] @ layers[-1][:-1] + layers[-1][-1]
    shares = [softmax(outputs[:, h]) * targets[:, h].sum(axis=1, keepdims=True) for h in HEADS]
    error = (np.hstack(shares) - targets) / len(inputs)
    gradients = []
    for layer, below in zip(layers[::-1], units[::-1], strict=True):
        gradients.append(np.vstack([below.T @ error, error.sum(axis=0)]))
        if below is not inputs:
            error = (error @ layer[:-1].T) * (below > 0)
    return gradients[::-1]
