"""The published protocols and scales, and the `triage_scores` plugin that gives them as readings.

START and SALT stop short of "expectant" and "dead". Each gives None where an answer is missing.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

from vitalgate.api import Detector, Finding, Kind, Step, hookimpl
from vitalgate_plugins.triage.chart import SIGN_OF_KIND, Casualty, Chart

_START_FASTEST_BREATHING = 30
_CALM_BREATHING = (10, 29)  # The RTS's normal code.
_PULSE_FELT_FROM_SBP = 90
_OBEYS_FROM_GCS = 14
_COMA_UP_TO_GCS = 8


def start(casualty: Casualty) -> str | None:
    if casualty.walking:
        return "minor"
    slow_enough = None if casualty.rr is None else casualty.rr <= _START_FASTEST_BREATHING
    answers = [_breathes(casualty), slow_enough, _has_pulse(casualty), _obeys(casualty)]
    if False in answers:
        return "immediate"
    return None if None in answers or casualty.walking is None else "delayed"


def salt(casualty: Casualty) -> str | None:
    """SALT's "minimal" is "minor" here."""
    slowest, fastest = _CALM_BREATHING
    calm = _not(casualty.distress)
    if calm is None and casualty.rr is not None:
        calm = slowest <= casualty.rr <= fastest
    controlled = _not(casualty.major_bleeding)
    answers = [_breathes(casualty), _obeys(casualty), _has_pulse(casualty), calm, controlled]
    if False in answers:
        return "immediate"
    if None in answers or casualty.minor_injuries is None:
        return None
    return "minor" if casualty.minor_injuries else "delayed"


def _not(answer: bool | None) -> bool | None:
    return None if answer is None else not answer


def _breathes(casualty: Casualty) -> bool | None:
    if casualty.rr is None or casualty.breathing is False:
        return casualty.breathing
    return casualty.rr > 0


def _has_pulse(casualty: Casualty) -> bool | None:
    if casualty.hr == 0:
        return False
    if casualty.radial_pulse is None and casualty.sbp is not None:
        return casualty.sbp >= _PULSE_FELT_FROM_SBP
    return casualty.radial_pulse


def _obeys(casualty: Casualty) -> bool | None:
    gcs = casualty.signs().get("gcs")
    if gcs is not None and gcs <= _COMA_UP_TO_GCS:
        return False
    if casualty.obeys is None and gcs is not None and gcs >= _OBEYS_FROM_GCS:
        return True
    return casualty.obeys


# Each band's highest value, and the points for each band and for anything above the last.
_NEWS2_BANDS: dict[str, tuple[tuple[float, ...], tuple[int, ...]]] = {
    "hr": ((40, 50, 90, 110, 130), (3, 1, 0, 1, 2, 3)),
    "rr": ((8, 11, 20, 24), (3, 1, 0, 2, 3)),
    "sbp": ((90, 100, 110, 219), (3, 2, 1, 0, 3)),
    "spo2": ((91, 93, 95), (3, 2, 1, 0)),
    "gcs": ((14,), (3, 0)),
    "temp": ((35, 36, 38, 39), (3, 1, 0, 1, 2)),
}
_NEWS2_OXYGEN = 2
# Each sign's weight, and the highest values that get the codes 0 to 3.
_RTS_CODES = {"gcs": (0.9368, (3, 5, 8, 12)), "sbp": (0.7326, (0, 49, 75, 89))}
_RTS_BREATHING_WEIGHT = 0.2908


def news2_points(signs: Mapping[str, float]) -> dict[str, int]:
    """NEWS2 points for each known sign, on room air. With signs missing, their sum is a floor."""
    return {
        sign: points[bisect_left(tops, signs[sign])]
        for sign, (tops, points) in _NEWS2_BANDS.items()
        if sign in signs
    }


def news2_floor(casualty: Casualty) -> int:
    """The least that NEWS2 can be, whatever the missing signs are."""
    return sum(news2_points(casualty.signs()).values()) + _NEWS2_OXYGEN * bool(casualty.oxygen)


def news2(casualty: Casualty) -> int | None:
    """0 to 20. None for a child, and unless all six signs are known."""
    whole = casualty.signs().keys() >= _NEWS2_BANDS.keys()
    return news2_floor(casualty) if whole and not casualty.child else None


def revised_trauma_score(signs: Mapping[str, float]) -> float | None:
    """0 to 7.84, where lower is worse. None unless GCS, pressure and breathing are all known."""
    if not signs.keys() >= {"gcs", "sbp", "rr"}:
        return None
    breathing_code = (0, 1, 2, 4, 3)[bisect_left((0, 5, 9, 29), signs["rr"])]
    return _RTS_BREATHING_WEIGHT * breathing_code + sum(
        weight * bisect_left(tops, signs[sign]) for sign, (weight, tops) in _RTS_CODES.items()
    )


def shock_index(signs: Mapping[str, float]) -> float | None:
    """Pulse over systolic pressure; 0.5 to 0.7 is normal."""
    return signs["hr"] / signs["sbp"] if "hr" in signs and signs.get("sbp") else None


_EVERY_S = 5
_VALID_S = 60.0
_KINDS = (
    Kind("news2", label="NEWS2", valid_s=_VALID_S),
    Kind("rts", label="Revised Trauma Score", valid_s=_VALID_S, digits=2),
    Kind("shock_index", label="Shock index", valid_s=_VALID_S, digits=2),
)


@lru_cache(maxsize=4096)
def scores_of(casualty: Casualty) -> dict[str, str | float | None]:
    """The published protocols and scales. Each is None unless all that it needs is known."""
    signs = casualty.signs()
    rts, index = revised_trauma_score(signs), shock_index(signs)
    return {
        "start": start(casualty),
        "salt": salt(casualty),
        "news2": news2(casualty),
        "rts": None if rts is None else round(rts, 2),
        "shock_index": None if index is None else round(index, 2),
    }


class _ScoreTracker:
    """Scores current values only, and speaks when a score changes or is about to expire."""

    def __init__(self) -> None:
        self._chart = Chart()
        self._said: dict[str, tuple[object, float]] = {}

    def __call__(self, step: Step) -> Iterator[Finding]:
        self._chart.read(step.facts("assessment"))
        for kind in SIGN_OF_KIND:
            for reading in step.new(kind)[-1:]:
                self._chart.hear(reading)
        casualty = self._chart.at(step.t).casualty
        if casualty.sbp is None:  # All three need it, and most wearers have none.
            return
        scores = scores_of(replace(casualty, **dict.fromkeys(casualty.stale)))  # type: ignore[arg-type]
        for each in _KINDS:
            score, (said, at) = scores[each.name], self._said.get(each.name, (None, 0.0))
            if score != said or (score is not None and step.t - at >= _VALID_S / 2):
                self._said[each.name] = score, step.t
                yield Finding(each, score)


scores_detector = Detector(
    name="triage_scores",
    gives=_KINDS,
    every_s=_EVERY_S,
    staggered=True,
    reads=(*SIGN_OF_KIND, "triage"),  # Through `triage` it steps for a casualty with no sensor.
    track=_ScoreTracker,
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [scores_detector]
