"""Simulated ways to move a band with no one walking. They say nothing about real accuracy.

Each gives acceleration (n, 3) in g, with gravity, at rising times in seconds. The seed chooses
the machine's size and speed, and how the sensor is mounted. `jitter` is the relative deviation
of one cycle's length from the next. Ask for a whole run at once: separate calls do not join up.
"""

from collections.abc import Callable, Sequence

import numpy as np

from vitalgate.api import Array

_GRAVITY_M_S2 = 9.81
_WALKING_HZ = (0.8, 2.1)  # A cheat aims for the rate of strides or of steps.
_SPEED_DRIFT = 0.02
_SPEED_DRIFT_S = (30.0, 200.0)
_NOISE_G = (0.002, 0.012)
_QUANTA_G = (0.001, 0.004, 0.016)
_RANGE_G = 8.0
_TAP_S = 0.02  # As a sensor's own filter widens it.
_REBOUND = 0.4
_BANDWIDTH = 0.5  # Of the sampling rate.


def pendulum(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """A band on a string, or in the swinging cradle that is sold to fool step counters."""
    rng = np.random.default_rng(seed)
    rate_hz = rng.uniform(0.7, 1.3)
    phase = 2 * np.pi * _cycles(times, rate_hz, jitter, rng)
    return _sensed(_swinging(phase, rate_hz, rng.uniform(0.35, 0.9), rng.uniform(0.3, 0.5)), rng)


def metronome(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """An upright arm, whose escapement kicks it twice a cycle and so adds harmonics."""
    rng = np.random.default_rng(seed)
    rate_hz = rng.uniform(0.7, 1.4)
    phase = 2 * np.pi * _cycles(times, rate_hz, jitter, rng)
    accel = _swinging(phase, rate_hz, rng.uniform(0.3, 0.6), -rng.uniform(0.05, 0.15))
    accel[:, 0] += rng.uniform(0.1, 0.4) * np.cos(phase) ** 9
    return _sensed(accel, rng)


def wheel(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """A band tied to the spokes of an upright wheel."""
    rng = np.random.default_rng(seed)
    rate_hz = rng.uniform(*_WALKING_HZ)
    phase = 2 * np.pi * _cycles(times, rate_hz, jitter, rng)
    return _sensed(_turning(phase, rate_hz, rng.uniform(0.03, 0.3), np.pi / 2), rng)


def fan(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """A band near the hub of a ceiling fan that hangs askew, and wobbles once a turn."""
    rng = np.random.default_rng(seed)
    rate_hz = rng.uniform(1.2, 3.5)
    phase = 2 * np.pi * _cycles(times, rate_hz, jitter, rng)
    accel = _turning(phase, rate_hz, rng.uniform(0.03, 0.12), rng.uniform(0.1, 0.3))
    accel[:, 2] += rng.uniform(0.03, 0.15) * np.sin(phase + rng.uniform(0, 2 * np.pi))
    return _sensed(accel, rng)


def drill(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """A band round the chuck of a slow drill, with the buzz of its motor."""
    rng = np.random.default_rng(seed)
    rate_hz = rng.uniform(2.0, 7.0)
    phase = 2 * np.pi * _cycles(times, rate_hz, jitter, rng)
    accel = _turning(phase, rate_hz, rng.uniform(0.01, 0.03), rng.uniform(0.8, np.pi / 2))
    return _sensed(accel + rng.normal(0, rng.uniform(0.01, 0.05), accel.shape), rng)


def shaker(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """A table that a crank drives to and fro along one line."""
    rng = np.random.default_rng(seed)
    phase = 2 * np.pi * _cycles(times, rng.uniform(1.4, 3.0), jitter, rng)
    push = rng.uniform(0.15, 0.8) * (np.cos(phase) + rng.uniform(0, 0.3) * np.cos(2 * phase))
    return _sensed(np.outer(push, _rotation(rng)[0]) + np.array([0.0, 0.0, 1.0]), rng)


def linkage(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """A rig built to imitate an arm, with four harmonics on each of three axes."""
    rng = np.random.default_rng(seed)
    phase = 2 * np.pi * _cycles(times, rng.uniform(0.8, 1.1), jitter, rng)
    sizes_g = np.array([0.15, 0.2, 0.06, 0.04]) * rng.uniform(0.3, 1.5, (3, 4))
    angles = phase[:, None, None] * np.arange(1, 5) + rng.uniform(0, 2 * np.pi, (3, 4))
    return _sensed((sizes_g * np.sin(angles)).sum(axis=-1) + np.array([0.0, 0.0, 1.0]), rng)


def dryer(times: Array, seed: int = 0, jitter: float = 0.0) -> Array:
    """Loose in a tumble dryer: carried up, dropped, and landing any way up, over and over."""
    rng = np.random.default_rng(seed)
    turns = _cycles(times, rng.uniform(0.7, 1.0), max(jitter, 0.15), rng)
    tumble, part = turns.astype(int), turns % 1
    carried = _turning(np.pi * part, 0.8, 0.25, np.pi / 2) * (part < 0.7)[:, None]
    landings_g = rng.normal(0, 2.0, (tumble[-1] + 1, 3))
    accel = carried + landings_g[tumble] * np.exp(-part / 0.05)[:, None]
    lying = np.array([_rotation(rng) for _ in landings_g])
    return _sensed(np.einsum("nij,nj->ni", lying[tumble], accel), rng)


def looped(times: Array, stride: Array, stride_s: float, seed: int = 0, jitter: float = 0) -> Array:
    """One stride (samples, 3), real or simulated, played round and round."""
    rng = np.random.default_rng(seed)
    passed = int(_BANDWIDTH * stride_s / np.median(np.diff(times))) + 1
    harmonics = np.fft.rfft(stride, axis=0)[:passed] / len(stride)
    harmonics[1:] *= 2
    cycles = _cycles(times, 1 / stride_s, jitter, rng)
    waves = np.exp(2j * np.pi * np.outer(cycles, np.arange(len(harmonics))))
    return _sensed((waves @ harmonics).real, rng)


def replayed(accel: Array, seed: int = 0) -> Array:
    """A recording as a second sensor, mounted another way, would feel it played back."""
    return _sensed(accel, np.random.default_rng(seed))


def taps(times: Array, at_s: Sequence[float], size_g: float = 1.5) -> Array:
    """What a finger adds, to sum with a wrist's own motion: at each time, a knock and a rebound."""
    since = (times[:, None] - np.asarray(at_s)) / _TAP_S
    knocks = np.exp(-(since**2)) - _REBOUND * np.exp(-((since - 2) ** 2))
    return size_g * np.outer(knocks.sum(axis=1), [0.2, 0.1, -1.0])


MACHINES: dict[str, Callable[[Array, int, float], Array]] = {
    each.__name__: each for each in (pendulum, metronome, wheel, fan, drill, shaker, linkage, dryer)
}


def _cycles(times: Array, rate_hz: float, jitter: float, rng: np.random.Generator) -> Array:
    """How many cycles have passed, with a slow drift of speed and each cycle's own error."""
    elapsed_s = times - times[0] + rng.uniform(0, 1 / rate_hz)
    count = np.arange(int(2.5 * rate_hz * elapsed_s[-1]) + 3)
    drift = np.sin(2 * np.pi * (count / rate_hz / rng.uniform(*_SPEED_DRIFT_S) + rng.uniform()))
    errors = np.random.default_rng(rng.integers(2**32)).normal(0, jitter, len(count))
    lengths_s = np.maximum(1 + _SPEED_DRIFT * drift + errors, 0.4) / rate_hz
    cycles: Array = np.interp(elapsed_s, np.cumsum(lengths_s) - lengths_s, count)
    return cycles


def _swinging(phase: Array, rate_hz: float, reach_rad: float, arm_m: float) -> Array:
    """Along the swing, along the arm and along the pivot. A negative arm points upward."""
    angle, speed = reach_rad * np.sin(phase), reach_rad * np.cos(phase)
    arm_g = arm_m * (2 * np.pi * rate_hz) ** 2 / _GRAVITY_M_S2
    along_swing, along_arm = np.sin(angle) - arm_g * angle, np.cos(angle) + arm_g * speed**2
    return np.column_stack([along_swing, along_arm, np.zeros_like(phase)])


def _turning(phase: Array, rate_hz: float, radius_m: float, axle_tilt_rad: float) -> Array:
    """Along the rim, toward the hub and along the axle, whose tilt is from the vertical."""
    inward_g = radius_m * (2 * np.pi * rate_hz) ** 2 / _GRAVITY_M_S2
    across, along = np.sin(axle_tilt_rad), np.full_like(phase, np.cos(axle_tilt_rad))
    return np.column_stack([across * np.sin(phase), inward_g + across * np.cos(phase), along])


def _rotation(rng: np.random.Generator) -> Array:
    axes: Array = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return axes if np.linalg.det(axes) > 0 else -axes


def _sensed(accel: Array, rng: np.random.Generator) -> Array:
    """Through a sensor in any orientation, with its noise, resolution and range."""
    turned = accel @ _rotation(rng)
    noise_g, quantum_g = rng.uniform(*_NOISE_G), float(rng.choice(_QUANTA_G))
    noisy = turned + rng.normal(0, noise_g, accel.shape)
    sensed: Array = np.clip(np.round(noisy / quantum_g) * quantum_g, -_RANGE_G, _RANGE_G)
    return sensed
