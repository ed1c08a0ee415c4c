"""Fits the four networks for one source: beat intervals, or a heart rate."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from training.network import fit
from training.sleep.corpus import Examples, examples, records
from vitalgate.api import Array
from vitalgate_plugins.detectors.sleep.heart import SleepNetworks
from vitalgate_plugins.dsp.network import Network

BEATS, RATES = (None,), (2, 60)
"""The seconds between rates, for each copy of a record that is learned from."""

# The scored nights are all of patients in bed. These shares of the lessons show the rest.
SITTING_SHARE, SOUND_SLEEP_SHARE = 0.15, 0.15
_SMALL_HOURS_S = (3600, 6 * 3600)
_ASLEEP_IN_THE_SMALL_HOURS = 0.9  # Assumed: Apnea-ECG has no stages.

Use = Callable[[Path], bool]


def _pool(name: str, use: Use, spacings: Sequence[int | None], *, stated: bool = False) -> Examples:
    paths = filter(use, records(name))
    found = [examples(path, every, stated=stated) for path in paths for every in spacings]
    return Examples(*map(np.concatenate, zip(*(e for e in found if len(e.t)), strict=True)))


def _fit(*groups: tuple[Array, Array | float, float]) -> Network:
    """Each group is features, their labels, and its share of the lessons."""
    features = np.concatenate([each for each, _, _ in groups])
    labels = np.concatenate([np.ones(len(each)) * label for each, label, _ in groups])
    weights = np.concatenate([np.full(len(each), share / len(each)) for each, _, share in groups])
    return fit(features, labels, weights, decay=0.01, steps=1000, width=8)


def fit_asleep(use: Use, spacings: Sequence[int | None]) -> Network:
    scored, sitting = _pool("slpdb", use, spacings), _pool("stress_predict", use, spacings)
    nights = _pool("apnea_ecg", use, spacings)
    # The band's own rate is so smooth that, alone, it would teach "smooth means awake".
    stated = _pool("stress_predict", use, spacings, stated=True)
    known = scored.labels != "unscored"
    small_hours = (nights.t > _SMALL_HOURS_S[0]) & (nights.t < _SMALL_HOURS_S[1])
    return _fit(
        (scored.features[known], scored.labels[known] != "wake", 1),
        (np.concatenate([sitting.features, stated.features]), 0.0, SITTING_SHARE),
        (nights.features[small_hours], _ASLEEP_IN_THE_SMALL_HOURS, SOUND_SLEEP_SHARE),
    )


def fit_stage(stage: str, use: Use, spacings: Sequence[int | None]) -> Network:
    scored = _pool("slpdb", use, spacings)
    asleep = ~np.isin(scored.labels, ["wake", "unscored"])
    return _fit((scored.features[asleep], scored.labels[asleep] == stage, 1))


def fit_apnoea(use: Use, spacings: Sequence[int | None]) -> Network:
    nights = _pool("apnea_ecg", use, spacings[:1])
    minutes = nights.t % 60 == 0
    return _fit((nights.features[minutes], nights.labels[minutes] == "apnea", 1))


def train(use: Use, spacings: Sequence[int | None]) -> SleepNetworks:
    deep, rem = (fit_stage(stage, use, spacings) for stage in ("n3", "rem"))
    return SleepNetworks(fit_asleep(use, spacings), deep, rem, fit_apnoea(use, spacings))
