"""One casualty's category, risk and reasons, for the detector and the command alike.

The risk is continuous: each sign adds log odds of death, on a curve through published findings.
Nothing here is fitted to patient data. docs/triage.md gives the sources.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

from vitalgate_plugins.detectors.pulse.kinds import NO_PULSE
from vitalgate_plugins.triage.chart import ADULT_FROM, LABELS, Casualty
from vitalgate_plugins.triage.scores import news2_floor, news2_points, shock_index


class _Curve:
    """Straight lines between points, and level beyond the ends."""

    def __init__(self, points: dict[float, float], missing: float = 0.0) -> None:
        self._xs, self._ys = list(points), list(points.values())
        self.missing = missing
        """What a mildly abnormal value adds, so that a missing one never passes for normal."""

    def at(self, x: float) -> float:
        xs, ys, after = self._xs, self._ys, bisect_right(self._xs, x)
        if after in (0, len(xs)):
            return ys[-1 if after else 0]
        share = (x - xs[after - 1]) / (xs[after] - xs[after - 1])
        return ys[after - 1] + share * (ys[after] - ys[after - 1])


_YOUNG_AND_WELL = -4.2  # 1.5%, for an injured adult of 20 whose every sign is normal.
_WALKING = -0.7
_CURVES = {
    # Across the scale TRISS gives 3.0 and GAP about 4. Yumoto et al. give 0.8 for mild impairment.
    "gcs": _Curve({3: 3.6, 6: 2.6, 9: 1.7, 13: 0.8, 14: 0.5, 15: 0}, missing=0.5),
    # Hasler et al.: deaths double under 100, triple under 90 and are 5 to 6 times under 70.
    "sbp": _Curve(
        {0: 2.6, 65: 1.6, 85: 0.95, 95: 0.6, 110: 0.2, 130: 0, 150: 0.03, 220: 0.6, 320: 1},
        missing=0.4,
    ),
    # TRISS's step of 1.1 to 1.7 at 55, spread over the years.
    "age": _Curve({0: 0, 20: 0, 40: 0.4, 55: 0.95, 70: 1.6, 100: 2.9}, missing=0.45),
    # The rest bend where NEWS2 and the RTS do, and weigh less, as Perel et al. found.
    "hr": _Curve(
        {0: 4, 30: 1.4, 40: 0.9, 55: 0.15, 70: 0, 80: 0.02, 100: 0.15, 120: 0.4, 220: 1.6},
        missing=0.2,
    ),
    "rr": _Curve(
        {0: 2.5, 6: 1.1, 10: 0.45, 12: 0.15, 16: 0, 20: 0.05, 24: 0.25, 30: 0.6, 40: 1, 80: 1.5},
        missing=0.2,
    ),
    "spo2": _Curve({20: 2.5, 80: 1.3, 90: 0.6, 94: 0.2, 96: 0.05, 100: 0}, missing=0.15),
    "temp": _Curve({24: 2, 32: 1, 35: 0.4, 36: 0, 38: 0, 39: 0.15, 43: 1.5}, missing=0.05),
}
# What is usual at each age. A child's sign is scaled to the adult's that ends each curve.
_USUAL_FOR_AGE = {
    "hr": _Curve({0: 135, 1: 125, 2: 113, 5: 98, 10: 84, ADULT_FROM: 75}),
    "rr": _Curve({0: 44, 1: 35, 2: 26, 5: 22, 10: 19, ADULT_FROM: 16}),
    "sbp": _Curve({0: 70, 10: 90, ADULT_FROM: 90}),  # The lower limit: 70, and 2 for each year.
}
# A finding weighs at least what a typical measurement behind it would: its answer, and that value.
_FINDINGS = {
    "breathing": (False, "rr", 0),
    "distress": (True, "rr", 35),
    "radial_pulse": (False, "sbp", 70),
    "major_bleeding": (True, "sbp", 85),
    "obeys": (False, "gcs", 8),
}


@lru_cache(maxsize=4096)
def burdens_of(casualty: Casualty) -> dict[str, float]:
    """The log odds that each measured sign adds."""
    burdens = {}
    for sign, value in casualty.signs().items():
        usual = _USUAL_FOR_AGE.get(sign) if casualty.child else None
        scale = usual.at(ADULT_FROM) / usual.at(casualty.age or 0) if usual else 1
        burdens[sign] = _CURVES[sign].at(value * scale)
    return burdens


def risk_of(casualty: Casualty) -> float:
    """0 to 1. It orders casualties, and is not a calibrated probability."""
    if casualty.pulse_lost:
        return 1.0
    burdens, stale = dict(burdens_of(casualty)), casualty.stale
    for question, (answer, sign, like) in _FINDINGS.items():
        if getattr(casualty, question) is answer:
            burdens[sign] = max(burdens.get(sign, 0), _CURVES[sign].at(like))
    if casualty.sbp_estimate is not None:
        estimated = _CURVES["sbp"].at(casualty.sbp_estimate)
        if estimated > max(burdens.get("sbp", 0), _CURVES["sbp"].missing):
            burdens["sbp"] = estimated
    log_odds = _YOUNG_AND_WELL + (_WALKING if casualty.walking and "walking" not in stale else 0)
    for sign, curve in _CURVES.items():
        burden = burdens.get(sign, curve.missing)
        old = sign in stale or (sign == "gcs" and casualty.gcs is None and "avpu" in stale)
        log_odds += max(burden, curve.missing) if old else burden
    return 1 / (1 + math.exp(-log_odds))


Category = Literal["immediate", "unknown", "delayed", "minor"]
# Someone whom nobody has measured may be dying, so they come before those known to be stable.
URGENCY: dict[Category, int] = {"minor": 0, "delayed": 1, "unknown": 2, "immediate": 3}

# A sign below or above its range makes a casualty immediate.
_CAN_WAIT = {
    "hr": (41, 120),  # NEWS2's 3 points; a shock index over 1 at a normal pressure.
    "rr": (10, 29),  # The RTS's normal code.
    "sbp": (90, math.inf),  # The RTS's normal code, for START's radial pulse.
    "spo2": (92, math.inf),  # NEWS2's 3 points.
    "gcs": (14, math.inf),  # For START's "follows commands".
    "temp": (32, 40),  # Beyond mild hypothermia; heat stroke.
}
_ABSENT = {"hr": "No pulse", "rr": "Not breathing", "sbp": "No blood pressure"}
# START's and SALT's questions, each with the answer that makes a casualty immediate.
FIRST_LOOK = {
    "major_bleeding": (True, "Major bleeding"),
    "breathing": (False, "Not breathing"),
    "distress": (True, "Struggling to breathe"),
    "radial_pulse": (False, "No pulse at the wrist"),
    "obeys": (False, "Does not obey commands"),
}
_SHOCK_INDEX_HIGH = 1.0
_SHOCK_INDEX_RAISED = 0.9
_NEWS2_HIGH = 7
_NEWS2_MEDIUM = 5
_NEWS2_RED_SIGN = 3
_OLD_FROM = 65
_LOW_SBP_WHEN_OLD = 110
_SAYS_TOO_LITTLE = {"age", "temp"}


class Assessment(NamedTuple):
    """This is what a casualty's signs come to."""

    category: Category
    risk: float
    reasons: tuple[str, ...]

    @property
    def severity(self) -> tuple[int, float]:
        """A sort key: the larger, the sooner this casualty needs help."""
        return URGENCY[self.category], self.risk


@lru_cache(maxsize=4096)
def assess(casualty: Casualty) -> Assessment:
    """The reasons come most important first, and end with what is missing."""
    signs = casualty.signs()
    dangers = dict(_dangers(casualty, signs))
    warnings = dict(_warnings(casualty, signs))
    reasons = [*dangers.values(), *(text for key, text in warnings.items() if key not in dangers)]

    category: Category
    if dangers:
        category = "immediate"
    elif casualty.walking and casualty.minor_injuries is False:
        category = "delayed"
        reasons.append("Walking, but with more than minor injuries")
    elif casualty.walking:
        category = "delayed" if warnings else "minor"
        reasons.append("Walking, but with warning signs" if warnings else "Walking")
    elif warnings or signs.keys() - _SAYS_TOO_LITTLE or _passed_first_look(casualty):
        category = "delayed"
        walking = "not known to be walking" if casualty.walking is None else "not walking"
        reasons.append(f"No sign of immediate danger, but {walking}")
    else:
        category = "unknown"
        reasons.append("Too little is known: assess this casualty")

    reasons += (
        f"{casualty.describe(sign)}: outside the normal range"
        for sign, points in news2_points(signs).items()
        if points and sign not in dangers and sign not in warnings
    )
    reasons += _caveats(casualty, signs)
    return Assessment(category, risk_of(casualty), tuple(dict.fromkeys(reasons)))


def _passed_first_look(casualty: Casualty) -> bool:
    return bool(casualty.breathing and casualty.radial_pulse and casualty.obeys)


def _dangers(casualty: Casualty, signs: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    """What makes a casualty immediate, walking or not. Each reason comes with its subject."""
    if casualty.pulse_lost:
        yield "pulse_lost", NO_PULSE
    for question, (answer, reason) in FIRST_LOOK.items():
        if getattr(casualty, question) is answer:
            yield question, reason
    for sign, (lowest, highest) in _CAN_WAIT.items():
        value = signs.get(sign)
        if value is None or lowest <= value <= highest:
            continue
        if value == 0 and sign in _ABSENT:
            yield sign, _ABSENT[sign]
        elif sign == "gcs":
            yield sign, f"{casualty.describe(sign)}: reduced consciousness"
        else:
            limit = f"under {lowest}" if value < lowest else f"over {highest}"
            yield sign, f"{casualty.describe(sign)}: {limit}"
    if (index := shock_index(signs)) and index > _SHOCK_INDEX_HIGH:
        yield "shock", f"Shock index {index:.2f}: over {_SHOCK_INDEX_HIGH}"
    if (total := news2_floor(casualty)) >= _NEWS2_HIGH:
        yield "news2", f"NEWS2 at least {total}: high"
    if (estimate := casualty.sbp_estimate) and estimate < _CAN_WAIT["sbp"][0]:
        yield "estimate", f"Estimated pressure {estimate:.0f} mmHg (experimental): measure it"


def _warnings(casualty: Casualty, signs: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    """What keeps even a walking casualty from being minor."""
    points = news2_points(signs)
    for sign in points:
        if points[sign] >= _NEWS2_RED_SIGN:
            yield sign, f"{casualty.describe(sign)}: needs urgent review"
    if signs.get("age", 0) >= _OLD_FROM and signs.get("sbp", math.inf) < _LOW_SBP_WHEN_OLD:
        yield "sbp", f"{casualty.describe('sbp')}: low for someone of {signs['age']:.0f}"
    if (index := shock_index(signs)) and index > _SHOCK_INDEX_RAISED:
        yield "shock", f"Shock index {index:.2f}: over {_SHOCK_INDEX_RAISED}"
    if (total := news2_floor(casualty)) >= _NEWS2_MEDIUM:
        yield "news2", f"NEWS2 at least {total}: medium"


def _caveats(casualty: Casualty, signs: Mapping[str, float]) -> Iterator[str]:
    age = signs.get("age", 0)
    if casualty.child:
        yield f"Child of {round(age, 1):g}: outside the adult thresholds used here"
    elif age >= _OLD_FROM:
        yield f"Age {age:.0f} raises the risk"
    if missing := [label for sign, label in LABELS.items() if sign not in signs]:
        yield f"Missing: {', '.join(missing)}"
