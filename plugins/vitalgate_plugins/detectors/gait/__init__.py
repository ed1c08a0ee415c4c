"""Recognises people by their walk. The model card is docs/gait-model.md."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from vitalgate.api import (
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
from vitalgate_plugins.detectors.gait.encoder import EncodedWalk, Encoder
from vitalgate_plugins.detectors.gait.features import RATE_HZ, WINDOW_S
from vitalgate_plugins.detectors.gait.gallery import (
    Appearances,
    Cohort,
    GaitCalibration,
    GaitGallery,
    appearances_of,
)
from vitalgate_plugins.detectors.gait.templates import embeddings_of, make_template
from vitalgate_plugins.dsp.network import MODELS

GAIT_MATCH = Kind(
    "gait_match",
    label="Gait match",
    unit="log10 LR",
    digits=2,
    combine=Combine(proven_first=True, among="worn_min"),
)
NETWORK = MODELS / "gait.tflite"
CALIBRATION = NETWORK.with_suffix(".json")
COHORT = NETWORK.with_suffix(".npz")
_UNREADABLE = ("the gait template cannot be read: enrol this person again",)


class _Gait:
    """All wearers share one network and one gallery; a match keeps no state of its own."""

    def __init__(self) -> None:
        self._encoder = Encoder(NETWORK)
        self._gallery = GaitGallery({}, self._read)

    @cached_property
    def _calibration(self) -> GaitCalibration:
        return GaitCalibration(**json.loads(CALIBRATION.read_text()))

    @cached_property
    def _cohort(self) -> Cohort:
        return Cohort(COHORT)

    def measure(self, windows: Windows) -> Estimates:
        walks: list[EncodedWalk | None] = [None] * len(windows)
        for place, each in self._encoder.encode_gated(windows["accel"]).items():
            if each.is_steady_walking:
                walks[place] = each
        usable, commonness = [walk is not None for walk in walks], np.zeros(len(walks))
        if embeddings := [walk.embedding for walk in walks if walk]:
            commonness[usable] = self._cohort.commonness(np.array(embeddings))
        return Estimates(walk=walks, commonness=commonness, usable=usable)

    def match(self, step: Step) -> Iterator[Finding]:
        gallery = self._gallery
        if gallery.templates is not step.templates:  # Even at rest, so that erasure is prompt.
            gallery = self._gallery = GaitGallery(step.templates, self._read, gallery)
        if step.measured is None or step.measured["walk"] is None:
            return
        walk: EncodedWalk = step.measured["walk"]
        if gallery.lineup.templates:
            terms = gallery.lineup.compare(walk, step.measured["commonness"])
            best = gallery.best_per_person([*map(self._calibration.log10_ratio, terms)])
            for person, ratio in best.items():
                yield Finding(GAIT_MATCH, ratio, walk.walking, person=person)
        for person in gallery.unreadable:
            yield Finding(GAIT_MATCH, None, person=person, notes=_UNREADABLE)

    def enroll(self, stacks: Sequence[Windows]) -> Template:
        return make_template(stacks, self._encoder)

    def _read(self, template: Template) -> Appearances:
        return appearances_of(embeddings_of(template, self._encoder), self._cohort)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    gait = _Gait()
    return [
        Detector(
            name="gait",
            essential=True,
            gives=[GAIT_MATCH],
            needs={"accel": RATE_HZ},
            window_s=WINDOW_S,
            every_s=2,
            staggered=True,
            measure=gait.measure,
            measure_if="enrolled",
            track=lambda: gait.match,
            enroll=gait.enroll,
            stages=[("Walk at your usual pace", 30), ("Now walk a little faster", 30)],
        )
    ]
