"""Fits what stands between the exported network and a likelihood ratio."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from training.gait import trials
from training.gait.batches import Pool, unfamiliar_mounting
from training.gait.corpus import EVERY_S, windows_of
from training.gait.trials import ENROL_S, Condition, Trials
from vitalgate.api import Array, EnrolmentError
from vitalgate_plugins.detectors.gait.encoder import EncodedWalk, Encoder
from vitalgate_plugins.detectors.gait.features import WINDOW_S
from vitalgate_plugins.detectors.gait.gallery import (
    TERMS,
    Cohort,
    GaitCalibration,
    Lineup,
    appearances_of,
)
from vitalgate_plugins.detectors.gait.templates import steady_windows

_Compared = tuple[Trials, Array]

_WRIST = Condition("wrist, same walk", "selfback", "1*_wrist")
_THIGH = Condition("thigh, same walk", "selfback", "1*_thigh")
_WAIST = Condition("waist, same walk", "sisfall", "2*")
# Each condition's weight. A door mostly sees a later walk, at the wrist, at the usual pace.
_MIX = {
    trials.WRIST_SAME_WALK: 2,
    _WRIST: 1,
    _THIGH: 0.5,
    _WAIST: 0.5,
    trials.WRIST_LATER_WALK: 3,
    trials.POCKET_LATER_WALK: 1,
    Condition("pocket, later walk or day", "whu_pockets", "*normal1_pocketA", "*_pocketA"): 0.5,
    trials.WRIST_OTHER_PACE: 0.5,
}
# On a mounting that the network does not know, everyone looks alike. A small share of such
# trials, simulated, makes the fit wary of that.
_UNFAMILIAR = (_WRIST, _THIGH, _WAIST, trials.POCKET_LATER_WALK)
_UNFAMILIAR_WEIGHT = 0.05
_ENROL_WINDOWS = (ENROL_S - WINDOW_S) // EVERY_S + 1
_COHORT_SIZE = 1400


def draw_cohort(walks: Pool, encoder: Encoder) -> NDArray[np.int8]:
    """Embeddings of altered training windows, at a byte a number."""
    accel, _ = walks.draw(_COHORT_SIZE, np.random.default_rng(0))
    embeddings = np.array([each.embedding for each in encoder.encode(accel)])
    return np.round(127 * embeddings / np.abs(embeddings).max(axis=1)[:, None]).astype(np.int8)


def calibrate(encoder: Encoder, cohort: Cohort) -> GaitCalibration:
    """Logistic regression on the tuning people."""
    rng = np.random.default_rng(0)
    real = {condition: _compare(condition, encoder, cohort, np.asarray) for condition in _MIX}
    weighted = [(real[condition], weight) for condition, weight in _MIX.items()]
    for condition in _UNFAMILIAR * 2:
        compared = _compare(condition, encoder, cohort, unfamiliar_mounting(rng))
        weighted.append((compared, _UNFAMILIAR_WEIGHT))
    *slopes, offset = _fit(weighted)
    pairs = {
        (condition, walker, claimed)
        for condition, (found, _) in real.items()
        for walker, claimed in zip(found.walker, found.claimed, strict=True)
    }
    owners = sum(walker == claimed for _, walker, claimed in pairs)
    # A rate of one in n cannot be shown with fewer than n trials, and one pair's are nearly alike.
    floor, ceiling = np.log10([1 / owners, len(pairs) - owners]).round(3).tolist()
    calibration = GaitCalibration(dict(zip(TERMS, slopes, strict=True)), offset, floor, ceiling)
    for condition, (found, terms) in real.items():
        eer = replace(found, scores=np.array([*map(calibration.log10_ratio, terms)])).eer()
        print(f"tuning people, {condition.label} ({condition.dataset}): EER {eer:.1%}")
    return calibration


def _fit(weighted: list[tuple[_Compared, float]]) -> list[float]:
    """Owners and strangers weigh the same, so the fitted log odds are a likelihood ratio."""
    rows, weights = [], []
    for (found, terms), weight in weighted:
        own = found.genuine
        rows.append(np.column_stack([terms, np.ones(len(own))]) * np.where(own, -1, 1)[:, None])
        weights.append(weight / np.where(own, own.sum(), (~own).sum()))
    against, share = np.concatenate(rows), np.concatenate(weights)
    fitted = minimize(lambda x: share @ np.logaddexp(0, against @ x), np.zeros(against.shape[1]))
    return (fitted.x / np.log(10)).round(3).tolist()


def _compare(
    condition: Condition, encoder: Encoder, cohort: Cohort, sensor: Callable[[Array], Array]
) -> _Compared:
    """The trials that the detector would score, each passed through `sensor`, and their terms."""
    enrolled, probes = [], []
    for first, later in condition.people("tuning"):
        try:
            steady = steady_windows([windows_of(first)[:_ENROL_WINDOWS]], encoder)
        except EnrolmentError:
            continue
        embeddings = np.array([each.embedding for each in encoder.encode(sensor(steady))])
        enrolled.append(appearances_of(embeddings, cohort))
        probes.append([])
        for take in later:
            stack = windows_of(take)[ENROL_S // EVERY_S if take == first else 0 :]
            gated = encoder.encode_gated(stack).items()
            scored = stack[[place for place, each in gated if each.is_steady_walking]]
            probes[-1] += encoder.encode(sensor(scored))
    lineup = Lineup(enrolled)
    shape = (-1, len(enrolled), len(TERMS))

    def terms(walk: EncodedWalk) -> list[tuple[float, ...]]:
        return lineup.compare(walk, cohort.commonness(walk.embedding[None]).item())

    tables = [np.reshape([terms(each) for each in own], shape) for own in probes]
    found = Trials.of([table[..., 0] for table in tables])
    return found, np.concatenate(tables).reshape(-1, len(TERMS))
