"""Compares a window of walking with everyone's templates, and gives likelihood ratios."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vitalgate.api import Array, Template
from vitalgate_plugins.detectors.gait.encoder import EncodedWalk
from vitalgate_plugins.detectors.gait.templates import CorruptTemplateError

_NEAREST = 100


class Cohort:
    """A cohort is a fixed set of other people's walks.

    Resembling a template means less for a walk that resembles everyone's.
    """

    def __init__(self, path: Path) -> None:
        with np.load(path) as stored:
            crowd = stored["embeddings"].astype(np.float32)
        self._crowd = crowd / np.linalg.norm(crowd, axis=1, keepdims=True)

    def commonness(self, embeddings: Array) -> Array:
        """Each unit row's mean cosine to the nearest of the crowd."""
        cosines = np.ascontiguousarray((self._crowd @ embeddings.astype(np.float32).T).T)
        cosines.partition(-_NEAREST)
        means: Array = cosines[:, -_NEAREST:].mean(axis=1, dtype=float)
        return means


TERMS = ("similarity", "commonness", "consistency", "regularity")
"""What a comparison yields. The last three say how much similarity to expect, and from whom."""
_VARIANTS = 6  # The same for any length of enrolment, so that one calibration fits them all.
_CLOSEST_WEIGHT = 0.6  # The rest goes to the mean of all the windows.


@dataclass(frozen=True, eq=False)
class Appearances:
    """Appearances sum up the windows of one template."""

    directions: Array
    """Unit rows: the mean walk, then each of its variants, such as a pace or a posture."""
    commonness: float
    consistency: float
    """The mean cosine between the template's own windows."""


def appearances_of(embeddings: Array, cohort: Cohort) -> Appearances:
    mean = embeddings.mean(axis=0)
    directions = np.array([mean, *_variants(embeddings)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return Appearances(directions, cohort.commonness(directions[:1]).item(), float(mean @ mean))


def _variants(embeddings: Array) -> list[Array]:
    """Merges the two most alike groups of windows until few enough are left."""
    groups = {index: [index] for index in range(len(embeddings))}
    # einsum, since at these sizes BLAS's threads stall on a busy machine.
    alike = np.einsum("id,jd->ij", embeddings, embeddings)
    np.fill_diagonal(alike, -np.inf)
    while len(groups) > _VARIANTS:
        kept, merged = divmod(int(alike.argmax()), len(alike))
        own, other = len(groups[kept]), len(groups[merged])
        alike[kept] = alike[:, kept] = (own * alike[kept] + other * alike[merged]) / (own + other)
        alike[merged] = alike[:, merged] = -np.inf
        groups[kept] += groups.pop(merged)
    means = [embeddings[members].mean(axis=0) for members in groups.values()]
    return [means[index % len(means)] for index in range(_VARIANTS)]


class Lineup:
    """A lineup holds the appearances of one or more templates as a single matrix."""

    def __init__(self, templates: Sequence[Appearances]) -> None:
        self._matrix = np.array([row for each in templates for row in each.directions])
        self.templates = templates

    def compare(self, walk: EncodedWalk, commonness: float) -> list[tuple[float, ...]]:
        """The `TERMS` for each template, given the walk's own commonness."""
        cosines = self._matrix.dot(walk.embedding).reshape(-1, 1 + _VARIANTS).tolist()
        return [
            (
                _CLOSEST_WEIGHT * max(row) + (1 - _CLOSEST_WEIGHT) * row[0],
                (template.commonness + commonness) / 2,
                template.consistency,
                walk.regularity,
            )
            for row, template in zip(cosines, self.templates, strict=True)
        ]


@dataclass(frozen=True)
class GaitCalibration:
    """This is a weighted sum that turns a comparison into a log10 likelihood ratio.

    It was fitted on people whom the network never saw, and is cut off where their data runs out.
    """

    weights: Mapping[str, float]
    offset: float
    floor: float
    ceiling: float

    def log10_ratio(self, terms: Iterable[float]) -> float:
        ratio = self.offset
        for name, term in zip(TERMS, terms, strict=True):
            ratio += self.weights[name] * term
        return min(max(ratio, self.floor), self.ceiling)


class GaitGallery:
    """The gallery holds everyone who is enrolled, ready to be compared with a window."""

    def __init__(
        self,
        templates: Mapping[str, Sequence[Template]],
        read: Callable[[Template], Appearances],
        earlier: "GaitGallery | None" = None,
    ) -> None:
        """What an `earlier` gallery has read is reused, since recomputing a template is slow."""
        self.templates = templates
        self.unreadable: list[str] = []
        """The people who have templates, but none that can be read."""
        self._known: dict[Template, Appearances] = {}
        known = earlier._known if earlier else {}
        rows: list[Appearances] = []
        self._rows_of: dict[str, slice] = {}
        for person, own in templates.items():
            start = len(rows)
            for template in own:
                try:
                    self._known[template] = known.get(template) or read(template)
                except CorruptTemplateError:
                    continue
                rows.append(self._known[template])
            if len(rows) > start:
                self._rows_of[person] = slice(start, len(rows))
            elif own:
                self.unreadable.append(person)
        self.lineup = Lineup(rows)

    def best_per_person(self, per_template: list[float]) -> dict[str, float]:
        """From a value for each template of the lineup, each person's highest."""
        return {person: max(per_template[rows]) for person, rows in self._rows_of.items()}
