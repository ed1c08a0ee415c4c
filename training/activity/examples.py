"""Cuts training windows, varied as paces, sensors and short walks vary."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from training.activity import simulated
from training.activity.corpus import TUNING, UNSEEN, Recording, step_hz
from vitalgate.api import Array
from vitalgate_plugins.detectors.activity.model import (
    MOVEMENTS,
    PLACES,
    RATE_HZ,
    SAMPLES,
    SPAN_S,
    describe,
)

_WINDOWS = {"walking": 70_000, "running": 14_000, "stairs": 24_000, "other": 90_000}
_SIMULATED = (
    (simulated.road, "other", 9000),
    (simulated.machine, "other", 3000),
    (simulated.arm_work, "other", 7000),  # More than this costs real walks.
    (simulated.walker, "walking", 1000),
    (simulated.running_trunk, "running", 3000),
    (simulated.pedalling, "cycling", 3000),
)
_QUIET = ("sitting", "standing", "typing", "writing", "interview")


class Examples(NamedTuple):
    features: NDArray[np.float32]
    movement: NDArray[np.int_]
    place: NDArray[np.int_]
    """-1 where it is not to be learned."""
    step_hz: Array
    source: NDArray[np.str_]
    fold: NDArray[np.int_]

    def where(self, wanted: NDArray[np.bool_]) -> "Examples":
        return Examples(*(column[wanted] for column in self))


def examples(recordings: Sequence[Recording]) -> Examples:
    rng = np.random.default_rng(0)
    usable = [each for each in recordings if each.seconds > SPAN_S + 0.1]
    gestures = _gestures(usable, rng)
    parts = []
    for each, count in zip(usable, _counts(usable), strict=True):
        on_foot = each.movement != "other"
        slowest = 0.68 if each.movement == "walking" else 0.85 if on_foot else 0.7
        pace = np.where(rng.random(count) < 0.4, rng.uniform(slowest, 1.2, count), 1.0)
        pace *= rng.uniform(0.96, 1.04, count)
        pace = np.minimum(pace, (each.seconds - 0.05) / SPAN_S)
        starts = rng.uniform(0, each.seconds - SPAN_S * pace)
        windows, rate_hz = _cut(each, starts, pace), step_hz(each, starts + SPAN_S / 2) * pace
        if each.movement == "walking":
            windows = _with_busy_hands(windows, gestures, rng)
        place = PLACES.index(each.place) if on_foot else -1
        labels = each.movement, place, rate_hz, each.source, each.fold
        parts.append(_described(_varied(windows, pace, rng), *labels))
    for make, movement, count in _SIMULATED:
        windows = _varied(np.array([make(rng) for _ in range(count)]), np.ones(count), rng)
        parts.append(_described(windows, movement, -1, np.nan, "simulated", -1))
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _counts(recordings: Sequence[Recording]) -> list[int]:
    """A large set counts by the square root of its length, so that no one device rules."""
    groups = [(each.movement, each.source, each.place, each.label) for each in recordings]
    seconds: Counter[tuple[str, ...]] = Counter()
    for group, each in zip(groups, recordings, strict=True):
        seconds[group] += each.seconds
    weights = {key: total**0.5 * (0.3 if key[3] in _QUIET else 1) for key, total in seconds.items()}
    totals = {name: sum(w for key, w in weights.items() if key[0] == name) for name in _WINDOWS}
    return [
        1 + int(_WINDOWS[key[0]] * weights[key] / totals[key[0]] * each.seconds / seconds[key])
        for key, each in zip(groups, recordings, strict=True)
    ]


def _gestures(recordings: Sequence[Recording], rng: np.random.Generator) -> Array:
    """Hands at a table, of people who are never measured on."""
    table = ("eating", "drinking", "folding")
    chosen = [r for r in recordings if r.label.startswith(table) and r.fold not in (UNSEEN, TUNING)]
    return np.vstack([_cut(r, rng.uniform(0, r.seconds - SPAN_S, 20), np.ones(20)) for r in chosen])


def _with_busy_hands(windows: Array, gestures: Array, rng: np.random.Generator) -> Array:
    """Walks were recorded with idle arms. At home people carry, point and open doors."""
    added = gestures[rng.integers(len(gestures), size=len(windows))]
    added = added - added.mean(axis=1, keepdims=True)
    room = windows.std(axis=1).sum(axis=1) / (added.std(axis=1).sum(axis=1) + 1e-3)
    share = np.minimum(room * rng.uniform(0.3, 1.3, len(windows)), 1)
    share *= rng.random(len(windows)) < 0.2
    mixed = windows + share[:, None, None] * added
    # A gesture mostly turns the wrist, which leaves the magnitude as it was.
    size, new_size = (np.linalg.norm(each, axis=2, keepdims=True) for each in (windows, mixed))
    return mixed * (size / (new_size + 1e-6)) ** 0.8


def _cut(recording: Recording, starts: Array, pace: Array) -> Array:
    times = starts[:, None] + pace[:, None] * np.arange(SAMPLES) / RATE_HZ
    known = np.arange(len(recording.accel)) / recording.rate_hz
    spread_s = (-0.01, 0.01) if recording.rate_hz > 1.3 * RATE_HZ else (0.0,)  # As the engine does.
    axes = [[np.interp(times + s, known, axis) for s in spread_s] for axis in recording.accel.T]
    return np.mean(axes, axis=1).transpose(1, 2, 0)


def _varied(windows: Array, pace: Array, rng: np.random.Generator) -> Array:
    count = len(windows)
    mean = windows.mean(axis=1, keepdims=True)
    motion = (windows - mean) * (pace * rng.lognormal(0, 0.1, count))[:, None, None]
    # A walk that starts or stops within the window.
    quiet = np.where(rng.random(count) < 0.12, rng.uniform(0, 0.4 * SAMPLES, count), -10)
    gate = np.clip((np.arange(SAMPLES) - quiet[:, None]) / 8, 0.05, 1)
    motion *= np.where(rng.random((count, 1)) < 0.5, gate, gate[:, ::-1])[..., None]
    varied = (mean + motion) * rng.normal(1, 0.02, (count, 1, 3))
    varied += rng.normal(0, 0.025, (count, 1, 3))
    # A 12.5 Hz sensor with no filter before it, as the engine fills it in.
    slow = rng.random(count) < 0.3
    kept = np.pad(varied[slow, ::2], ((0, 0), (1, 2), (0, 0)), "edge")
    varied[slow, 1::2] = (9 * (kept[:, 1:-2] + kept[:, 2:-1]) - kept[:, :-3] - kept[:, 3:]) / 16
    return varied


def _described(windows, movement, place, rate_hz, source, fold) -> Examples:
    features = describe(np.ascontiguousarray(windows.transpose(0, 2, 1), np.float32)).features
    labels = MOVEMENTS.index(movement), place, rate_hz, source, fold
    return Examples(features, *(np.broadcast_to(each, len(windows)) for each in labels))
