"""Trains the network that scores heart rates in motion: `python -m training.rate_odds`.

It learns from the tuning half of `benchmarks.running_mixtures`, with and without the pulse.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.running_mixtures import REST_S, Mixture, mixtures
from vitalgate.api.testing import windows
from vitalgate_plugins.detectors.pulse import pulse
from vitalgate_plugins.detectors.pulse.kinds import EVERY_S, RATE_HZ, WINDOW_S
from vitalgate_plugins.detectors.pulse.moving_rate import RATES_BPM, features
from vitalgate_plugins.dsp.beats import pulse_waves

MODEL = Path(__file__).parents[1] / "plugins/vitalgate_plugins/models/rate_odds.npz"
ROUNDS = {"jogging": 14, "walking": 5, "stairs": 1, "dribbling": 1, "catching": 1, "clapping": 1}
HIDDEN = (32, 12)
STEPS, BATCH = 8000, 64
SPREAD_BPM = 1.5  # Of the true rate over its neighbours.


def examples(mixture: Mixture, *, worn: bool, every: int) -> tuple[np.ndarray, np.ndarray]:
    """Features, and the chance of each rate followed by that of no pulse."""
    (stack,) = windows(pulse, mixture.frames(start_s=REST_S, worn_until_s=np.inf if worn else 0))
    axes = stack["accel"][::every].transpose(0, 2, 1)
    slope = pulse_waves(stack["ppg"][::every], RATE_HZ).slope
    starts_s = REST_S + EVERY_S * every * np.arange(len(slope))
    bpm = np.array([mixture.bpm(start_s, start_s + WINDOW_S) for start_s in starts_s])
    near = worn * np.exp(-0.5 * ((RATES_BPM - bpm[:, None]) / SPREAD_BPM) ** 2)
    chances = np.column_stack([near, np.full(len(near), not worn)])
    known = chances.sum(axis=1) > 0.5
    chances = chances[known] / chances[known].sum(axis=1, keepdims=True)
    described = features(slope, axes - axes.mean(axis=2, keepdims=True))
    return described[known], chances.astype(np.float32)


def gradients(model: list[np.ndarray], batch: np.ndarray, chances: np.ndarray) -> list[np.ndarray]:
    """Of the cross-entropy, where a pulse at any rate is as likely beforehand as none."""
    inputs = [batch.reshape(-1, batch.shape[2])]
    for weights, bias in zip(model[:-2:2], model[1:-2:2], strict=True):
        inputs.append(np.maximum(inputs[-1] @ weights + bias, 0))
    odds = np.exp(inputs[-1] @ model[-2] + model[-1]).reshape(len(batch), -1) / len(RATES_BPM)
    error = (odds / (1 + odds.sum(axis=1, keepdims=True)) - chances[:, :-1]).reshape(-1, 1)
    found = []
    for values, weights in zip(inputs[::-1], model[-2::-2], strict=True):
        found = [values.T @ error, error.sum(axis=0), *found]
        error = error @ weights.T * (values > 0)
    return found


def fit(described: np.ndarray, chances: np.ndarray) -> list[np.ndarray]:
    """Weights and biases in turn, by Adam."""
    random = np.random.default_rng(0)
    model = []
    for wide, narrow in pairwise([described.shape[2], *HIDDEN, 1]):
        model += [random.normal(0, wide**-0.5, (wide, narrow)), np.zeros(narrow)]
    model = [each.astype(np.float32) for each in model]
    means, squares = ([np.zeros_like(each) for each in model] for _ in range(2))
    for step in range(STEPS):
        rows = random.integers(len(described), size=BATCH)
        pace = 0.01 * min(step / 200, 1 - step / STEPS)
        slopes = gradients(model, described[rows], chances[rows])
        for values, slope, mean, square in zip(model, slopes, means, squares, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square)
            values -= pace * (mean / (np.sqrt(square) + 1e-6) + 0.01 * values)
    return model


def main() -> None:
    pairs = [
        examples(mixture, worn=worn, every=6)
        for activity, rounds in ROUNDS.items()
        for seed in range(1, rounds + 1)
        for mixture in mixtures(activity, tuning=True, seed=seed)
        for worn in (True, False)
    ]
    described, chances = (np.concatenate(each) for each in zip(*pairs, strict=True))
    model = fit(described, chances)
    names = [f"{part}_{i}" for i in range(len(model) // 2) for part in ("weights", "bias")]
    np.savez(MODEL, **dict(zip(names, model, strict=True)))
    print(f"{sum(each.size for each in model)} weights, from {len(described)} windows")


if __name__ == "__main__":
    main()
