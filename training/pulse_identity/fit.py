"""Fits the metrics, then calibrates them."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from training.pulse_identity.corpus import ACROSS_DAYS, WITH_ECG, Record, beats_of
from vitalgate.api import Array
from vitalgate_plugins.detectors.pulse_identity.beats import ECG, PPG, Modality
from vitalgate_plugins.detectors.pulse_identity.model import Metric, PulseCalibration, PulseModel

ENROL_WINDOWS = 5  # 30 s.
_MIN_WINDOWS = 8
_PROBE_EVERY = 4  # Neighbouring windows add little.
_RIDGE = 1.0  # Of the mean variance. A few people cannot show which small directions are safe.
_RARITY_WEIGHT = 0.3  # More separates people better, but takes a new device for a rare person.
_TAIL = 0.1  # The limits are the ratios found in this share of the trials at either end.
_LEAST_FLOOR = -1.0  # The owners lay still. Exertion or cold will make real ones less alike.
# Most ECG trials are minutes apart on the same electrodes, so the ratio counts for half. In
# another record most owners score like strangers, so a mismatch says little.
_ECG_WEIGHT, _ECG_FLOOR, _ECG_CEILING = 0.5, -0.2, 1.0


def model_of(*parts: tuple[Metric, PulseCalibration]) -> PulseModel:
    return PulseModel(
        {metric.modality.name: metric for metric, _ in parts},
        {metric.modality.name: calibration for metric, calibration in parts},
    )


def fit_ppg(records: Sequence[Record]) -> tuple[Metric, PulseCalibration]:
    """Owners come from across days alone. Strangers come from every device, in equal shares."""
    sets = _grouped(_usable(records, PPG), lambda record: record.dataset)
    others = [_own_covariance(each, PPG) for name, each in sets.items() if name != ACROSS_DAYS]
    across_days = _own_covariance(sets[ACROSS_DAYS], PPG)
    projection = _whitening((across_days + np.mean(others, axis=0)) / 2)
    typical = [
        np.mean([PPG.features(beats_of(record, PPG)).mean(axis=0) for record in each], axis=0)
        for each in sets.values()
    ]
    metric = Metric(PPG, projection, np.mean(typical, axis=0) @ projection, _RARITY_WEIGHT)
    trials = {name: _trials(each, metric) for name, each in sets.items()}
    return metric, _calibrate(trials[ACROSS_DAYS][0], [each[1] for each in trials.values()])


def fit_ecg(records: Sequence[Record]) -> tuple[Metric, PulseCalibration]:
    usable = _usable([each for each in records if each.dataset == WITH_ECG], ECG)
    projection = _whitening(_own_covariance(usable, ECG))
    metric = Metric(ECG, projection, np.zeros(len(projection)), 0.0)
    owners, strangers = _trials(usable, metric)
    line = _calibrate(owners, [strangers])
    slope, offset = (round(_ECG_WEIGHT * each, 4) for each in (line.slope, line.offset))
    return metric, PulseCalibration(slope, offset, _ECG_FLOOR, min(line.ceiling, _ECG_CEILING))


def _usable(records: Sequence[Record], modality: Modality) -> list[Record]:
    return [record for record in records if len(beats_of(record, modality)) >= _MIN_WINDOWS]


def _grouped(records: Sequence[Record], key: Callable[[Record], str]) -> dict[str, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[key(record)].append(record)
    return groups


def _own_covariance(records: Sequence[Record], modality: Modality) -> Array:
    """How a person's features vary over all their records, averaged over people."""
    each_person = [
        np.cov(modality.features(np.concatenate([beats_of(each, modality) for each in own])).T)
        for own in _grouped(records, lambda record: record.person).values()
    ]
    covariance: Array = np.mean(each_person, axis=0)
    return covariance


def _whitening(covariance: Array) -> Array:
    """Shrinks the directions in which a person varies, and scales what is left to 1 in all."""
    variances, axes = np.linalg.eigh(covariance)
    ridged = variances + _RIDGE * variances.mean()
    matrix: Array = (axes / np.sqrt(ridged * (variances / ridged).sum())) @ axes.T
    return matrix


def _trials(records: Sequence[Record], metric: Metric) -> tuple[Array, Array]:
    """Owners' and strangers' scores. Where days are known, owners are tried on other days only."""
    beats = [beats_of(record, metric.modality) for record in records]
    centres = np.array([metric.centre(each[:ENROL_WINDOWS]) for each in beats])
    owners, strangers = [], []
    people, days = np.array([(each.person, str(each.day)) for each in records]).T
    for record, own in zip(records, beats, strict=True):
        scores = metric.scores(metric.embed(own[ENROL_WINDOWS + 1 :: _PROBE_EVERY]), centres)
        same = people == record.person
        apart = (days != str(record.day)) | (record.day is None)
        owners.append(scores[:, same & apart].ravel())
        strangers.append(scores[:, ~same].ravel())
    return np.concatenate(owners), np.concatenate(strangers)


def _calibrate(owners: Array, strangers: Sequence[Array]) -> PulseCalibration:
    """Logistic regression at even odds, by Newton's method, and the limits that the tails show."""
    scores = np.concatenate([owners, *strangers])
    is_owner = np.arange(len(scores)) < len(owners)
    shares = [np.full(len(each), 1 / len(each) / len(strangers)) for each in strangers]
    weights = np.concatenate([np.full(len(owners), 1 / len(owners)), *shares])
    terms, line = np.column_stack([scores, np.ones(len(scores))]), np.zeros(2)
    for _ in range(12):
        chance = 1 / (1 + np.exp(-terms @ line))
        curvature = (terms.T * (weights * chance * (1 - chance))) @ terms
        line += np.linalg.solve(curvature, terms.T @ (weights * (is_owner - chance)))

    def log10_ratio_in(region: NDArray[np.bool_]) -> float:
        # One more trial of each kind, so that an empty tail claims no certainty.
        owner, stranger = (weights[region & (is_owner == kind)].sum() for kind in (True, False))
        return round(float(np.log10((owner + weights[0]) / (stranger + weights[0]))), 2)

    ceiling = log10_ratio_in(scores >= np.quantile(owners, 1 - _TAIL))
    floor = log10_ratio_in(scores <= np.mean([np.quantile(each, _TAIL) for each in strangers]))
    slope, offset = (line / np.log(10)).round(4).tolist()
    return PulseCalibration(slope, offset, max(floor, _LEAST_FLOOR), ceiling)
