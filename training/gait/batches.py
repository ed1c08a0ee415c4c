"""Draws training windows, each altered as another walk or another sensor might alter it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

import numpy as np
from numpy.typing import NDArray

from training.gait.corpus import EVERY_S, Take, windows_of
from vitalgate.api import Array
from vitalgate_plugins.detectors.gait.features import RATE_HZ, SAMPLES, could_be_walking

_HOP = EVERY_S * RATE_HZ
_STRETCH = 0.07
_AMPLITUDE = 0.15
_SHEAR = 0.04
_OFFSET_G = 0.025
_NOISE_G = 0.015
_BLURRED_SHARE = 0.3
_HALF_RATE_SHARE = 0.08
_AMPLE_SPANS = 100
_WRIST_WEIGHT = 1.5  # The wrist is the hardest place, and where most bands are worn.


class Pool:
    """Groups of recordings to draw from. Only what passes the detector's gate is kept."""

    def __init__(self, takes: Iterable[Take], group_of: Callable[[Take], Hashable]) -> None:
        groups, weights = defaultdict(list), {}
        for take in takes:
            stack = windows_of(take)
            passed = could_be_walking(stack)
            # Two neighbours make a span long enough to shift and stretch a window within.
            joined = np.concatenate([stack[:-1], stack[1:, -_HOP:]], axis=1)
            if len(spans := joined[passed[:-1] & passed[1:]]):
                groups[group_of(take)].extend(spans.astype(np.float32))
                weights[group_of(take)] = _WRIST_WEIGHT if take.location == "wrist" else 1
        self.groups = len(groups)
        self._spans = np.concatenate(list(groups.values()))
        self._counts = np.array([len(each) for each in groups.values()])
        self._starts = np.cumsum(self._counts) - self._counts
        chances = np.sqrt(np.minimum(self._counts, _AMPLE_SPANS)) * list(weights.values())
        self._chances = chances / chances.sum()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, NDArray[np.int64]]:
        """Altered windows, and the group of each."""
        groups = rng.choice(self.groups, count, p=self._chances)
        return self._one_of_each(groups, rng), groups

    def draw_pairs(self, count: int, rng: np.random.Generator) -> Array:
        """A window from each of `count` different groups, and then another from each."""
        groups = rng.choice(self.groups, count, replace=False, p=self._chances)
        return self._one_of_each(np.tile(groups, 2), rng)

    def _one_of_each(self, groups: NDArray[np.int64], rng: np.random.Generator) -> Array:
        spans = self._spans[self._starts[groups] + rng.integers(self._counts[groups])]
        return alter(_crop(spans, rng), rng)


def shaken(count: int, rng: np.random.Generator) -> Array:
    """Simulated machines: one tone, or noise, along a random direction."""
    times = np.arange(SAMPLES) / RATE_HZ
    tones = np.sin(2 * np.pi * rng.uniform(0.5, 4, (count, 1)) * (times + rng.random((count, 1))))
    width_hz, centre_hz = rng.uniform(0.2, 3, (2, count, 1, 1))
    band = np.exp(-(((np.fft.rfftfreq(SAMPLES, 1 / RATE_HZ) - centre_hz) / width_hz) ** 2))
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=(count, 3, SAMPLES))) * band)
    noise = (noise / noise.std(axis=(1, 2), keepdims=True)).transpose(0, 2, 1)
    line = tones[..., None] * rng.normal(size=(count, 1, 3))
    motion = np.where(rng.random((count, 1, 1)) < 0.5, line, noise)
    return alter(np.array([0, 0, 1]) + motion * rng.uniform(0.05, 0.4, (count, 1, 1)), rng)


def alter(accel: Array, rng: np.random.Generator) -> Array:
    """Windows with another vigour, and another sensor's bandwidth, offset and noise."""
    count = len(accel)
    gravity = accel.mean(axis=1, keepdims=True)
    mixing = np.eye(3) + rng.normal(0, _SHEAR, (count, 3, 3))
    motion = (accel - gravity) @ mixing * (1 + rng.uniform(-_AMPLITUDE, _AMPLITUDE, (count, 1, 1)))
    blur = rng.uniform(-0.1, 0.25, (count, 1, 1)) * (rng.random((count, 1, 1)) < _BLURRED_SHARE)
    motion[:, 1:-1] += blur * np.diff(motion, 2, axis=1)
    slow = rng.random(count) < _HALF_RATE_SHARE  # A 12.5 Hz sensor, as the engine fills it in.
    kept = motion[slow, ::2]
    motion[slow, 3:-3:2] = (9 * (kept[:, 1:-2] + kept[:, 2:-1]) - kept[:, :-3] - kept[:, 3:]) / 16
    noise = rng.standard_normal(accel.shape, np.float32) * rng.uniform(0, _NOISE_G, (count, 1, 1))
    return gravity + rng.normal(0, _OFFSET_G, (count, 1, 3)) + motion + noise


def unfamiliar_mounting(rng: np.random.Generator) -> Callable[[Array], Array]:
    """A simulated strap or pocket: one random filter for vertical motion and one for the rest."""
    knots_hz, bins_hz = np.linspace(0, RATE_HZ / 2, 9), np.fft.rfftfreq(SAMPLES, 1 / RATE_HZ)
    exponents = rng.normal(0, 0.6, (2, 9)) + 1j * rng.normal(0, 1.2, (2, 9)) * (knots_hz > 0)
    upright, level = (np.exp(np.interp(bins_hz, knots_hz, each))[:, None] for each in exponents)

    def worn(accel: Array) -> Array:
        gravity = accel.mean(axis=1, keepdims=True)
        down = gravity / np.linalg.norm(gravity, axis=2, keepdims=True)
        motion = np.fft.rfft(accel - gravity, axis=1)
        vertical = (motion * down).sum(axis=2, keepdims=True) * down
        return gravity + np.fft.irfft(vertical * upright + (motion - vertical) * level, axis=1)

    return worn


def _crop(spans: Array, rng: np.random.Generator) -> Array:
    count, length, _ = spans.shape
    step = 1 + rng.uniform(-_STRETCH, _STRETCH, (count, 1))
    positions = 1 + rng.uniform(0, length - 3 - SAMPLES * step) + step * np.arange(SAMPLES)
    index = positions.astype(int) + length * np.arange(count)[:, None]
    x = (positions % 1)[..., None].astype(np.float32)
    # Catmull-Rom, as in the engine: straight lines would blur every training window.
    a, b, c, d = (spans.reshape(-1, 3).take(index + k, axis=0) for k in (-1, 0, 1, 2))
    return b + x / 2 * (c - a + x * (2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)))
