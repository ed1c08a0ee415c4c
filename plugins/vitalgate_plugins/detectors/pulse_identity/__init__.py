"""Recognises people by the shape of their heartbeat. See docs/identity.md."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from vitalgate.api import (
    Array,
    Combine,
    Detector,
    Estimates,
    Finding,
    Kind,
    Step,
    Template,
    Windows,
    hookimpl,
)
from vitalgate_plugins.detectors.pulse_identity.beats import MODALITIES, MODALITY_OF
from vitalgate_plugins.detectors.pulse_identity.model import PulseGallery, PulseModel
from vitalgate_plugins.detectors.pulse_identity.templates import beats_to_keep, pack

PULSE_MATCH = Kind(
    "pulse_match",
    label="Pulse match",
    unit="log10 LR",
    digits=2,
    combine=Combine(proven_first=True, among="worn_min"),
)
WINDOW_S, EVERY_S = 10, 5
_UNREADABLE = ("the pulse template cannot be read: enrol this person again",)


class _PulseIdentity:
    """All wearers share one model and one gallery; a match keeps no state of its own."""

    def __init__(self, model: PulseModel) -> None:
        self._model = model
        self._gallery = PulseGallery({}, model)

    def measure(self, windows: Windows) -> Estimates:
        points: list[dict[str, Array]] = [{} for _ in range(len(windows))]
        quality = np.zeros(len(windows))
        for modality in MODALITIES:
            waiting = np.arange(len(windows))
            for signal in modality.signals:
                if signal not in windows or not len(waiting):
                    continue
                means = modality.mean_beats(windows[signal][waiting]).at_rest()
                places, waiting = waiting[means.places], np.delete(waiting, means.places)
                embedded = self._model.metrics[modality.name].embed(means.shape)
                for place, point in zip(places.tolist(), embedded, strict=True):
                    points[place][signal] = point
                quality[places] = np.maximum(quality[places], means.quality)
        return Estimates(points=points, quality=quality, usable=[bool(each) for each in points])

    def match(self, step: Step) -> Iterator[Finding]:
        if not (step.templates and step.measured and step.measured["points"]):
            return
        gallery = self._gallery
        if gallery.templates is not step.templates:
            gallery = self._gallery = PulseGallery(step.templates, self._model)
        ratios = gallery.log10_ratios(step.measured["points"])
        for person, ratio in zip(gallery.people, ratios.tolist(), strict=True):
            if not math.isnan(ratio):
                yield Finding(PULSE_MATCH, ratio, step.measured["quality"], person=person)
        for person in gallery.unreadable:
            yield Finding(PULSE_MATCH, None, person=person, notes=_UNREADABLE)

    def enroll(self, stacks: Sequence[Windows]) -> Template:
        return Template(self._model.name, pack(beats_to_keep(stacks)))


def make_detector(model: PulseModel) -> Detector:
    identity = _PulseIdentity(model)
    return Detector(
        name="pulse_identity",
        essential=True,
        gives=[PULSE_MATCH],
        needs_any={signal: modality.rate_hz for signal, modality in MODALITY_OF.items()},
        window_s=WINDOW_S,
        every_s=EVERY_S,
        staggered=True,
        measure=identity.measure,
        measure_if="enrolled",
        track=lambda: identity.match,
        enroll=identity.enroll,
        stages=[("Stand or sit, and keep your arm still", 35)],
    )


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [make_detector(PulseModel.read())]
