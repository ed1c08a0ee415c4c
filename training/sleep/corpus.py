"""The recordings, who is in which half, and each record's features and labels."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.recordings import DATA
from vitalgate.api import Array
from vitalgate_plugins.detectors.sleep.heart import EpochHistory, IntervalSeries, of_beats, of_rates
from vitalgate_plugins.detectors.sleep.kinds import EPOCH_S

# Features and settings were chosen on these records, and on no others.
_TUNING_SLEEPERS = ("slp01", "slp04", "slp32", "slp41", "slp59", "slp67")
_LAST_LEARNING_RECORD = {"a": 20, "b": 5, "c": 10}  # Apnea-ECG's own division.
_AVERAGED_S = 6.0


class Examples(NamedTuple):
    t: Array
    features: Array
    labels: Array
    """The name of the label in force in the middle of each epoch."""


def records(name: str) -> list[Path]:
    return sorted((DATA / "state" / name).glob("*.npz"))


def is_tuning(path: Path) -> bool:
    if path.parent.name == "slpdb":
        return path.stem.startswith(_TUNING_SLEEPERS)
    if path.parent.name == "apnea_ecg":
        return int(path.stem[1:]) <= _LAST_LEARNING_RECORD[path.stem[0]]
    return records(path.parent.name).index(path) % 2 == 0


def as_rates(times: Array, rr_ms: Array, every_s: float) -> tuple[Array, Array]:
    """What a watch would send: a whole number, for the last few seconds, every so often."""
    ends, sums = np.arange(every_s, times[-1], every_s), np.append(0, rr_ms.cumsum())
    first, last = np.searchsorted(times, [ends - _AVERAGED_S, ends])
    ends, first, last = (each[last > first] for each in (ends, first, last))
    return ends, np.round(60_000 * (last - first) / (sums[last] - sums[first]))


def intervals(path: Path) -> tuple[Array, Array]:
    with np.load(path) as record:
        times, rr_ms = record["rr_ms_t"], record["rr_ms"].astype(float)
    possible = (rr_ms >= 240) & (rr_ms <= 3000)
    return times[possible], rr_ms[possible]


@cache
def examples(path: Path, rate_every_s: int | None = None, *, stated: bool = False) -> Examples:
    """From the intervals, or from a heart rate that is sent every `rate_every_s` seconds.

    That rate is worked out from the intervals, unless the device's `stated` one is asked for.
    """
    times, rr_ms = intervals(path)
    with np.load(path) as record:
        names, label_t = record["label_names"][record["label"]], record["label_t"]
        if rate_every_s and stated:
            times, rr_ms = record["hr_t"][::rate_every_s], 60_000 / record["hr"][::rate_every_s]
        elif rate_every_s:
            times, rates = as_rates(times, rr_ms, rate_every_s)
            rr_ms = 60_000 / rates
    t, features = _features(times, rr_ms, of_rates if rate_every_s else of_beats)
    in_force = np.searchsorted(label_t, t - EPOCH_S / 2, side="right") - 1
    return Examples(t, features, np.where(in_force >= 0, names[in_force], "unscored"))


def _features(
    times: Array, rr_ms: Array, describe: Callable[[IntervalSeries, float], Array | None]
) -> tuple[Array, Array]:
    series, history, found = IntervalSeries(), EpochHistory(), {}
    ends = np.arange(EPOCH_S, times[-1], EPOCH_S)
    cuts = np.append(0, np.searchsorted(times, ends))
    for end, first, last in zip(ends, cuts, cuts[1:], strict=False):
        series.times += times[first:last].tolist()
        series.ms += rr_ms[first:last].tolist()
        series.trim(end)
        if (epoch := describe(series, end)) is not None:
            found[end] = history.features(epoch, end)
    return np.array(list(found)), np.array(list(found.values()))
