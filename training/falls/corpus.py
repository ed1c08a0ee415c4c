"""Labelled jolts, from each recording as it is and as other sensors would have caught it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA
from training.falls import trunk
from vitalgate.api import Array, Detector, Finding, Kind
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors.falls.impacts import RATE_HZ, JoltFinder, describe, measure_seconds

# How many altered copies of each recording are added.
COPIES = {
    "state/weda_fall": 6,
    "gait/wisdm_watch": 1,
    "gait/motionsense": 1,
    "gait/uji_tug": 1,
    "state/stress_predict": 2,
}
_JOLT = Kind("jolt", label="Jolt", internal=True)


def records(name: str) -> list[Path]:
    return sorted((DATA / name).glob("*.npz"))


def person(path: Path) -> int:
    return int(re.search(r"\d+", path.name)[0])


def held_out(path: Path) -> bool:
    """A third of the people, and in `weda_fall` also the one whose falls are at 50 Hz."""
    if path.parent.name == "weda_fall":
        return person(path) % 3 == 0 or person(path) == 14
    return person(path) // 3 % 3 == 0


def load(path: Path) -> tuple[Array, float, float | None]:
    """The samples in g, their rate, and the time of the impact if it holds a fall."""
    with np.load(path) as record:
        accel, rate_hz = record["accel"] / 1000, float(record["accel_rate_hz"])
        if "_F" not in path.name:
            return accel, rate_hz, None
        start, end = (record["fall_span_t"].ravel() * rate_hz).astype(int)
    return accel, rate_hz, (start + np.linalg.norm(accel[start:end], axis=1).argmax()) / rate_hz


def sampled(accel: Array, rate_hz: float, new_hz: float, offset_s: float = 0) -> Array:
    """With no filter against aliasing, as cheap sensors do it."""
    times = np.arange(len(accel)) / rate_hz
    grid = np.arange(offset_s, times[-1], 1 / new_hz)
    return np.column_stack([np.interp(grid, times, axis) for axis in accel.T])


def turned(accel: Array, rng) -> Array:
    return accel @ np.linalg.qr(rng.normal(size=(3, 3)))[0]


def examples(path: Path) -> Array:
    """A row for each jolt: its features, then 1 for a fall."""
    accel, rate_hz, impact_t = load(path)
    rng = np.random.default_rng(list(path.stem.encode()))
    rows = list(_rows(accel, rate_hz, impact_t))
    for _ in range(COPIES[f"{path.parent.parent.name}/{path.parent.name}"]):
        rows += _altered_rows(_softened(accel, rate_hz, impact_t, rng), rate_hz, impact_t, rng)
    return np.array(rows)


def trunk_examples(count: int) -> Array:
    rng = np.random.default_rng(0)
    walks = [load(path)[:2] for path in records("gait/sisfall") if not held_out(path)]
    rows = []
    for name in rng.choice(["fall", "fall", "fall", *trunk.MOVEMENTS], count):
        walk = sampled(*walks[rng.integers(len(walks))], trunk.RATE_HZ)[: 10 * trunk.RATE_HZ]
        walking = None
        if rng.random() < 0.5 and len(walk) == 10 * trunk.RATE_HZ:
            axes = np.linalg.svd(walk.mean(axis=0)[None])[2][::-1]  # Gravity's axis comes last.
            walking = (walk - walk.mean(axis=0)) @ axes.T * rng.uniform(0.7, 2.5)
        accel = trunk.movement(name, rng, walking)
        rows += _altered_rows(accel, trunk.RATE_HZ, trunk.PEAK_S if "fall" in name else None, rng)
    return np.array(rows)


def _softened(accel: Array, rate_hz: float, impact_t: float | None, rng) -> Array:
    """Gentler or harder, and for some falls without the bounce that only a mattress gives."""
    kernel = np.hanning(round(0.8 * rate_hz))
    padded = np.pad(accel, ((len(kernel), len(kernel)), (0, 0)), "edge")
    slow = np.column_stack([np.convolve(axis, kernel / kernel.sum(), "same") for axis in padded.T])
    slow = slow[len(kernel) : -len(kernel)]
    gravity = slow / np.linalg.norm(slow, axis=1, keepdims=True)
    gain = np.full(len(accel), rng.uniform(0.6, 1.15))
    if impact_t is not None and rng.random() < 0.5:
        since = np.arange(len(accel)) / rate_hz - impact_t
        gain *= np.interp(since, [0.15, 0.5], [1, rng.uniform(0.2, 0.7)])
    return gravity + (accel - gravity) * gain[:, None]


def _altered_rows(accel: Array, rate_hz: float, impact_t: float | None, rng) -> Iterator[Array]:
    pace, offset_s = rng.uniform(0.8, 1.2), rng.random()
    new_hz, range_g = rng.choice([20, 20, 25, 32, 50]), rng.choice([2, 4, 8, 8])
    accel = turned(sampled(accel, rate_hz * pace, new_hz, offset_s), rng)
    accel = accel * rng.normal(1, 0.02, 3) + rng.normal(0, 0.02, 3)
    accel += rng.normal(0, rng.uniform(0, 0.015), accel.shape)
    return _rows(accel.clip(-range_g, range_g), new_hz, impact_t and impact_t / pace - offset_s)


def _rows(accel: Array, rate_hz: float, impact_t: float | None) -> Iterator[Array]:
    for reading in run([_COLLECTOR], [frame("accel", accel, rate_hz)]):
        jolt = reading.value
        # In a fall's recording, an arm may drop well before the body does.
        early = impact_t is None or reading.t < impact_t - 0.5
        if early or abs(jolt.t - impact_t) < 1.2:
            yield np.append(describe(jolt.accel), not early)


def _collect():
    finder = JoltFinder()
    return lambda step: [Finding(_JOLT, jolt)] if (jolt := finder.add(step)) else []


_COLLECTOR = Detector(
    name="jolts",
    gives=[_JOLT],
    every_s=1,
    window_s=1,
    needs={"accel": RATE_HZ},
    measure=measure_seconds,
    track=_collect,
)
