"""Fits the network for falls whose impact was lost, on the people who are not held out."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from training.falls import corpus
from training.network import fit
from vitalgate.api import Array
from vitalgate_plugins.detectors.falls.lost_impacts import (
    AFTER,
    BEFORE,
    LONGEST,
    MODEL_FILE,
    SECOND,
    SHORTEST,
    describe,
)

SETS = ("state/weda_fall", "state/fallalld", "gait/wisdm_watch")


def load(path: Path) -> tuple[Array, int, bool]:
    """The samples at 50 Hz, the place of the impact or largest peak, and whether it is a fall."""
    accel, rate_hz, impact_t = corpus.load(path)
    accel = corpus.sampled(accel, rate_hz, SECOND)
    size = np.linalg.norm(accel, axis=1)
    if "_A1" in path.name:  # In `fallalld`, these land at 10 s.
        return accel, 9 * SECOND + int(size[9 * SECOND : 11 * SECOND].argmax()), True
    return accel, round(impact_t * SECOND) if impact_t else int(size.argmax()), bool(impact_t)


def on_a_table(count: int, rng) -> Array:
    """A simulated sensor that has been laid down, any way up."""
    up = rng.normal(size=3)
    return up / np.linalg.norm(up) + rng.normal(0, rng.uniform(0.001, 0.01), (count, 3))


def examples(path: Path) -> Iterator[Array]:
    """A row for each gap: its features, then 1 for a fall."""
    rng = np.random.default_rng(list(path.stem.encode()))
    accel, peak, fell = load(path)
    for _ in range(max(6, len(accel) // (20 * SECOND))):
        length = int(rng.integers(SHORTEST, LONGEST))
        over_the_peak = peak - round(length * rng.uniform(0.2, 0.8))
        for at in [over_the_peak] if fell else [over_the_peak, int(rng.integers(len(accel)))]:
            before, after = accel[max(at - BEFORE, 0) : max(at, 0)], accel[at + length :][:AFTER]
            if (len(before), len(after)) == (BEFORE, AFTER):
                yield np.append(describe(np.concatenate([before, after])), fell)
                if not fell and at != over_the_peak:
                    yield np.append(describe(np.concatenate([before, on_a_table(AFTER, rng)])), 0)


if __name__ == "__main__":
    paths = [path for name in SETS for path in corpus.records(name) if not corpus.held_out(path)]
    rows = np.array([row for path in paths for row in examples(path)])
    network = fit(rows[:, :-1], rows[:, -1], np.ones(len(rows)), decay=5e-4, steps=1500, members=2)
    network.save(MODEL_FILE)
    print(f"Wrote {MODEL_FILE}")
