"""Compares a window's mean beats with everyone's templates, and gives likelihood ratios."""

import json
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vitalgate.api import Array, Template
from vitalgate_plugins.detectors.pulse_identity.beats import MODALITIES, MODALITY_OF, Modality
from vitalgate_plugins.detectors.pulse_identity.templates import CorruptTemplateError, unpack
from vitalgate_plugins.dsp.network import MODELS

MODEL_FILE = MODELS / "pulse_identity.json"
# Squared distances are in units of one person's own variance. Below these, less means nothing.
_LEAST_DISTANCE, _LEAST_RARITY = 0.1, 0.3


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric is a space in which one person's beats vary about equally in every direction."""

    modality: Modality
    projection: Array
    origin: Array
    """The average person's place."""
    rarity_weight: float
    """How much more it counts to share an unusual shape than a common one."""

    def embed(self, shape: Array) -> Array:
        return self.modality.features(shape) @ self.projection - self.origin

    def centre(self, shape: Array) -> Array:
        """One point for all of a template's mean beats."""
        points = self.embed(shape)
        if self.modality.either_sign:
            points *= np.where(points @ points[0] < 0, -1.0, 1.0)[:, None]
        centre: Array = points.mean(axis=0)
        return centre

    def scores(self, points: Array, centres: Array) -> Array:
        """Points x centres; higher is more alike."""
        products = points @ centres.T
        if self.modality.either_sign:
            products = np.abs(products)
        own, theirs = (points * points).sum(axis=1)[:, None], (centres * centres).sum(axis=1)
        rarity = np.log((own + _LEAST_RARITY) * (theirs + _LEAST_RARITY)) / 2
        distance = np.log(own + theirs - 2 * products + _LEAST_DISTANCE)
        scores: Array = self.rarity_weight * rarity - distance
        return scores


@dataclass(frozen=True)
class PulseCalibration:
    """This is a line from score to log10 likelihood ratio, cut off where the data ends."""

    slope: float
    offset: float
    floor: float
    ceiling: float

    def log10_ratio(self, scores: Array) -> Array:
        return np.minimum(np.maximum(self.slope * scores + self.offset, self.floor), self.ceiling)


@dataclass(frozen=True, eq=False)
class PulseModel:
    """The model holds a metric and a calibration for each modality, by its name."""

    metrics: Mapping[str, Metric]
    calibrations: Mapping[str, PulseCalibration]

    @cached_property
    def name(self) -> str:
        return f"pulse-shape-{zlib.crc32(self.to_json().encode()):08x}"

    @cached_property
    def floor(self) -> float:
        return min(each.floor for each in self.calibrations.values())

    @cached_property
    def ceiling(self) -> float:
        return max(each.ceiling for each in self.calibrations.values())

    def to_json(self) -> str:
        parts = {
            name: {
                "calibration": vars(self.calibrations[name]),
                "rarity_weight": metric.rarity_weight,
                "origin": metric.origin.round(5).tolist(),
                "projection": metric.projection.round(5).tolist(),
            }
            for name, metric in self.metrics.items()
        }
        return json.dumps(parts, separators=(",", ":")) + "\n"

    @classmethod
    def read(cls) -> "PulseModel":
        parts = json.loads(MODEL_FILE.read_text())
        metrics, calibrations = {}, {}
        for modality in MODALITIES:
            part = parts[modality.name]
            projection, origin = np.array(part["projection"]), np.array(part["origin"])
            metrics[modality.name] = Metric(modality, projection, origin, part["rarity_weight"])
            calibrations[modality.name] = PulseCalibration(**part["calibration"])
        return cls(metrics, calibrations)


class PulseGallery:
    """The gallery holds everyone's templates as one matrix for each signal."""

    def __init__(self, templates: Mapping[str, Sequence[Template]], model: PulseModel) -> None:
        self.templates = templates
        self._model = model
        centres = {person: self._centres(own) for person, own in templates.items() if own}
        self.people = [person for person, own in centres.items() if own]
        self.unreadable = [person for person, own in centres.items() if not own]
        """The people who have templates, but none that can be read."""
        self._tables: dict[str, tuple[list[int], Array]] = {}
        for signal, modality in MODALITY_OF.items():
            owners, rows = [], []
            for owner, person in enumerate(self.people):
                for centre in centres[person]:
                    # Shape differs by wavelength, so another one only stands in for a missing one.
                    if usable := [each for each in (signal, *modality.signals) if each in centre]:
                        owners.append(owner)
                        rows.append(centre[usable[0]])
            if rows:
                self._tables[signal] = owners, np.array(rows)

    def log10_ratios(self, points: Mapping[str, Array]) -> Array:
        """For each of `people`, the evidence in one window's embeddings, which are by signal.

        It is NaN for someone enrolled on none of these modalities. The best template counts.
        """
        total = np.full(len(self.people), np.nan)
        for signal in points.keys() & self._tables.keys():
            name, (owners, centres) = MODALITY_OF[signal].name, self._tables[signal]
            scores = self._model.metrics[name].scores(points[signal][None], centres)[0]
            ratios = np.full(len(self.people), np.nan)
            np.fmax.at(ratios, owners, self._model.calibrations[name].log10_ratio(scores))
            total = np.where(np.isnan(total), ratios, total + np.where(np.isnan(ratios), 0, ratios))
        # One heart shapes both signals, so together they may claim no more than the stronger can.
        limited: Array = np.minimum(np.maximum(total, self._model.floor), self._model.ceiling)
        return limited

    def _centres(self, templates: Sequence[Template]) -> list[dict[str, Array]]:
        readable = []
        for template in templates:
            with suppress(CorruptTemplateError):
                readable.append(unpack(template.data))
        metrics = self._model.metrics
        return [
            {signal: metrics[MODALITY_OF[signal].name].centre(own[signal]) for signal in own}
            for own in readable
        ]
