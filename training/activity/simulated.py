"""Simulated movement for which no recording was found. Each gives (SAMPLES, 3) in g."""

import numpy as np

from tests.simulators.machines import MACHINES
from vitalgate.api import Array
from vitalgate_hardware.simulator.walk import Walker
from vitalgate_plugins.detectors.activity.model import RATE_HZ, SAMPLES

_TIMES = np.arange(SAMPLES) / RATE_HZ
_G = 9.81


def _noise(rng: np.random.Generator, centre_hz: float, width_hz: float, columns: int = 3) -> Array:
    hz = np.fft.rfftfreq(2 * SAMPLES, 1 / RATE_HZ)[:, None]
    white = np.fft.rfft(rng.normal(size=(2 * SAMPLES, columns)), axis=0)
    noise = np.fft.irfft(white / (1 + ((hz - centre_hz) / width_hz) ** 2), axis=0)[:SAMPLES]
    return noise / noise.std()


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def road(rng: np.random.Generator) -> Array:
    """A hand on a wheel or a handlebar: the suspension's bounce, rattle, and steering."""
    bounce = _noise(rng, rng.uniform(1, 3.5), rng.uniform(0.5, 2)) * [*rng.uniform(0.2, 0.9, 2), 1]
    rattle = _noise(rng, rng.uniform(4, 11), 4) * rng.uniform(0.3, 2)
    steering = _noise(rng, 0, _between(rng, 0.1, 0.5))[:, :2] * _between(rng, 0.01, 0.4)
    down = np.column_stack([np.sin(steering), np.cos(steering).prod(axis=1)])
    down /= np.linalg.norm(down, axis=1, keepdims=True)
    return down + (bounce + rattle) * _between(rng, 0.015, 0.16)


def pedalling(rng: np.random.Generator) -> Array:
    """A thigh that the crank swings about the hip, with no footfall."""
    crank = 2 * np.pi * rng.uniform(0.8, 1.7) * _TIMES + 0.15 * _noise(rng, 0, 0.2, 1)[:, 0]
    crank += rng.uniform(0, 2 * np.pi)
    uneven = rng.uniform(0, 0.1) * np.sin(2 * crank + rng.uniform(0, 2 * np.pi))
    angle = rng.uniform(0.7, 1.2) + rng.uniform(0.25, 0.42) * (np.sin(crank) + uneven)
    turning = np.gradient(angle, _TIMES, edge_order=2)
    reach = rng.uniform(0.1, 0.35) / _G
    along = np.cos(angle) + reach * turning**2
    across = np.sin(angle) + reach * np.gradient(turning, _TIMES, edge_order=2)
    aside = rng.uniform(0, 0.08) * np.sin(crank + rng.uniform(0, 2 * np.pi))
    rattle = _noise(rng, rng.uniform(3, 10), 4) * _between(rng, 0.015, 0.15)
    return np.column_stack([along, across, aside]) + rattle


def machine(rng: np.random.Generator) -> Array:
    make = list(MACHINES.values())[rng.integers(len(MACHINES))]
    return make(_TIMES + rng.uniform(0, 20), int(rng.integers(1 << 20)), rng.uniform(0, 0.02))


def walker(rng: np.random.Generator) -> Array:
    """The demo's people, who would otherwise be mistaken for `arm_work`."""
    return Walker(int(rng.integers(1 << 20))).accel(_TIMES)


def _phase(rng: np.random.Generator, rate_hz: float, wander: float) -> Array:
    drift = wander * _noise(rng, 0, 0.4, 1)[:, 0] + rng.uniform(0, 2 * np.pi)
    return 2 * np.pi * rate_hz * _TIMES + drift


def arm_work(rng: np.random.Generator) -> Array:
    """An arm that repeats any stroke, as in scrubbing, sawing or rowing, on a body that stands."""
    phase = _phase(rng, _between(rng, 0.35, 4), _between(rng, 0.05, 0.9))[:, None, None]
    harmonics = np.arange(1, 6)
    sizes = rng.lognormal(0, 0.5, (3, 5)) / harmonics ** rng.uniform(0.3, 2.5)
    stroke = (sizes * np.sin(harmonics * phase + rng.uniform(0, 2 * np.pi, (3, 5)))).sum(axis=2)
    stroke *= [1, rng.uniform(0.1, 0.8), rng.uniform(0.05, 0.5)]
    stroke *= 1 + rng.uniform(0.05, 0.3) * _noise(rng, 0, 0.4, 1)
    stroke = stroke / stroke.std() + _noise(rng, rng.uniform(0, 4), 3) * rng.uniform(0.1, 0.5)
    tilt = rng.uniform(0, np.pi) + _between(rng, 0.03, 0.7) * np.sin(
        phase[:, 0, 0] + rng.uniform(0, 7)
    )
    turn = rng.uniform(0, 2 * np.pi) + _between(rng, 0.02, 0.3) * _noise(rng, 0, 0.3, 1)[:, 0]
    down = np.column_stack([np.cos(tilt), np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn)])
    return down + stroke * _between(rng, 0.05, 0.8)


def running_trunk(rng: np.random.Generator) -> Array:
    """A mass that bounces on a springy leg and flies between steps, felt at the chest or hip."""
    stride = _phase(rng, rng.uniform(2.35, 3.2) / 2, 0.04)
    contact = np.minimum((stride / np.pi % 1) / rng.uniform(0.6, 0.95), 1)
    push = np.sin(np.pi * contact) + rng.uniform(0, 0.4) * np.sin(2 * np.pi * contact) * (
        1 - contact
    )
    push *= 1 + rng.uniform(0, 0.15) * np.sin(stride + rng.uniform(0, 7))
    angles = stride[:, None, None] * np.arange(1, 5) + rng.uniform(0, 2 * np.pi, (3, 4))
    sway = (rng.normal(0, _between(rng, 0.08, 0.45), (3, 4)) * np.sin(angles)).sum(axis=2)
    jostle = _noise(rng, rng.uniform(2, 8), 4) * rng.uniform(0.05, 0.25)
    return np.outer(push / push.mean(), [1, 0, 0]) + sway * [0.5, 1, 0.7] + jostle
