"""Labelled runs of beat intervals, and altered copies that stand for hearts not recorded."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA
from vitalgate.api import Array
from vitalgate_plugins.detectors.rhythm import MIN_BEATS, describe

# Minutes taken from each record. The sleep sets are taken to hold no fibrillation.
MINUTES = {"afdb": 400, "mitdb": 180, "slpdb": 100, "apnea_ecg": 30}
FOLDS = 3


def records(name: str) -> list[Path]:
    return sorted((DATA / "state" / name).glob("*.npz"))


def fold(path: Path) -> int:
    return records(path.parent.name).index(path) % FOLDS


def share_labelled(record, starts: Array, name: str = "af", span_s: float = 60) -> Array:
    """The share of each span that carries this label."""
    wanted = record["label_names"] == name
    seconds = starts[:, None] + np.arange(span_s) + 0.5
    place = np.maximum(np.searchsorted(record["label_t"], seconds) - 1, 0)
    return wanted[record["label"][place]].mean(axis=1)


@cache
def examples(path: Path) -> tuple[Array, Array]:
    """The features of one record's runs, and whether each is fibrillation."""
    rng = np.random.default_rng(list(path.stem.encode()))
    rows = [(describe(rr), label) for rr, label in _runs(path, rng) if len(rr) >= MIN_BEATS]
    features, labels = zip(*rows, strict=True)
    return np.array(features), np.array(labels, dtype=float)


def _runs(path: Path, rng) -> Iterator[tuple[Array, bool]]:
    record = dict(np.load(path))
    times, intervals = record["rr_ms_t"], record["rr_ms"].astype(float)
    starts = rng.uniform(times[0], times[-1] - 60, MINUTES[path.parent.name])
    for start, share in zip(starts, share_labelled(record, starts), strict=True):
        rr = intervals[slice(*np.searchsorted(times, [start, start + 60]))]
        rr = rr[(rr >= 240) & (rr <= 3000)]
        if len(rr) < 25 or 0.2 < share < 0.8:
            continue
        fibrillating = share > 0.5
        yield rr, fibrillating
        altered = _altered(rr, fibrillating, rng)
        if share in (0, 1) and rng.random() < 0.4:
            altered = altered[: rng.choice([7, 8, 10, 12, 16, 24, 36])]
        yield altered, fibrillating


def _altered(rr: Array, fibrillating: bool, rng) -> Array:
    """The same rhythm at another rate, with extra beats, deep breaths, or a rougher sensor."""
    rr = rr * rng.uniform(0.8, 1.25)
    choice = rng.random()
    if fibrillating:
        rr = np.median(rr) * (rr / np.median(rr)) ** rng.uniform(0.7, 1.1)
        if choice < 0.3:
            rr = _with_extra_beats(rr, rng.uniform(0.03, 0.15), rng)
    elif choice < 0.55:
        rr = _with_extra_beats(rr, rng.uniform(0.05, 0.6), rng)
    elif choice < 0.7:
        breaths = np.cumsum(rng.normal(1, 0.25, len(rr))) / rng.uniform(3.5, 10)
        rr = rr * np.exp(rng.uniform(0.03, 0.18) * np.sin(2 * np.pi * breaths))
    elif choice < 0.75:  # Flutter, of which every second, third or fourth wave gets through.
        blocks = rng.choice([2, 3, 4], len(rr), p=rng.dirichlet([1, 0.5, 1]))
        rr = rng.uniform(180, 270) * blocks + rng.normal(0, rng.uniform(3, 15), len(rr))
    beats = np.cumsum(rr) + rng.normal(0, rng.choice([0, 3, 8, 20]), len(rr))
    if rng.random() < 0.2:
        beats = beats[rng.random(len(beats)) > rng.uniform(0, 0.08)]
        beats = np.sort([*beats, *rng.uniform(0, beats[-1], rng.integers(4))])
    rr = np.diff(beats)
    return rr[(rr >= 240) & (rr <= 3000)]


def _with_extra_beats(rr: Array, burden: float, rng) -> Array:
    rr = rr.copy()
    coupling, scatter = rng.uniform(0.5, 0.85), rng.uniform(0, 0.1)
    made_up = rng.choice([1, rng.random()])  # In full after a ventricular beat, else in part.
    in_runs = rng.choice([0, 0.3])
    beat = 0
    while beat < len(rr) - 1:
        if rng.random() < burden:
            usual = rr[beat]
            while True:
                rr[beat] = usual * coupling * np.exp(rng.normal(0, scatter))
                beat += 1
                if beat == len(rr) - 1 or rng.random() >= in_runs:
                    break
            rr[beat] += made_up * (usual - rr[beat - 1])
        beat += 1
    return rr
