"""What is too high or too low, for someone at rest and for someone at work."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from vitalgate_plugins.policies.effort import ACTIVE, Effort

Bounds: TypeAlias = tuple[float | None, float | None]
"""The limit for a warning and the one for an alarm. None is no limit."""
Given: TypeAlias = Mapping[str, float]

_SLOWER_ASLEEP = 5
_PAST_MAXIMUM = 20
_GLUCOSE_RESERVE = 20  # Exercise goes on lowering it, so the warning comes earlier.


class Hold(NamedTuple):
    """The seconds of readings that each step takes. With 0, one reading is enough."""

    warning: float
    alarm: float
    recovery: float


@dataclass(frozen=True, eq=False)
class Rule:
    """One way in which a vital sign can be wrong, and what it takes to raise and clear it."""

    cause: str
    text: str
    """With a place for the value."""
    measure: str
    sign: Literal[1, -1]
    """1 if high is bad."""
    bounds: Callable[[Given, Effort], Bounds]
    margin: float
    """How far back inside its limit a value must come to count as recovered."""
    hold: Hold
    far: float = math.inf
    """This much past the alarm's limit, a quarter of its wait is enough."""
    triaged: bool = False
    """Triage watches this too."""
    advice: str = ""
    """For someone who is exerting themself."""


def _fast_heart(limits: Given, effort: Effort) -> Bounds:
    high, very_high, most = limits["hr_high"], limits["hr_very_high"], limits["hr_max"]
    match effort:
        case "hard":
            return most, most + _PAST_MAXIMUM
        case "light":
            return (very_high + most) / 2, most
        case "unknown":  # It may be a run or a chair, so it is shown and wakes no one.
            return very_high, most
    return high, very_high


def _slow_heart(limits: Given, effort: Effort) -> Bounds:
    slack = _SLOWER_ASLEEP if effort == "asleep" else 0
    return limits["hr_low"] - slack, limits["hr_very_low"] - slack


def _fast_breathing(limits: Given, effort: Effort) -> Bounds:
    if effort == "unknown":  # It may be a run.
        return limits["breaths_very_high"], None
    return _at_rest("breaths_high", "breaths_very_high")(limits, effort)


def _low_glucose(limits: Given, effort: Effort) -> Bounds:
    reserve = _GLUCOSE_RESERVE if effort in ACTIVE else 0
    return limits["glucose_low"] + reserve, limits["glucose_very_low"]


def _always(warning: str, alarm: str = "") -> Callable[[Given, Effort], Bounds]:
    return lambda limits, _: (limits[warning], limits.get(alarm))


def _at_rest(warning: str, alarm: str = "") -> Callable[[Given, Effort], Bounds]:
    return lambda limits, effort: (
        (None, None) if effort in ACTIVE else (limits[warning], limits.get(alarm))
    )


def _irregular(limits: Given, effort: Effort) -> Bounds:
    return None if limits["known_irregular"] or effort in ACTIVE else 0.5, None


_AT_ONCE = Hold(0, 0, 0)
_CUFF = Hold(60, 0, 0)  # A warning waits for a second measurement.
# fmt: off
RULES = [
    Rule("heart_rate_high", "heart rate high, {:.0f} a minute", "heart_rate", 1,
         _fast_heart, 5, Hold(600, 120, 60), far=30, triaged=True, advice="Slow down"),
    Rule("heart_rate_low", "heart rate low, {:.0f} a minute", "heart_rate", -1,
         _slow_heart, 3, Hold(120, 30, 60), triaged=True),
    Rule("rhythm_irregular", "irregular heart rhythm", "rhythm", 1,
         _irregular, 0, Hold(600, 0, 600)),
    Rule("spo2_low", "SpO2 low, {:.0f}%", "spo2", -1,
         _always("spo2_low", "spo2_very_low"), 2, Hold(120, 30, 60), triaged=True),
    Rule("breathing_slow", "breathing slow, {:.0f} a minute", "respiration_rate", -1,
         _always("breaths_low", "breaths_very_low"), 2, Hold(600, 120, 120), triaged=True),
    Rule("breathing_fast", "breathing fast, {:.0f} a minute", "respiration_rate", 1,
         _fast_breathing, 3, Hold(600, 300, 120), triaged=True),
    Rule("sbp_high", "systolic pressure high, {:.0f} mmHg", "sbp", 1,
         _at_rest("sbp_high", "sbp_very_high"), 5, _CUFF, triaged=True),
    Rule("dbp_high", "diastolic pressure high, {:.0f} mmHg", "dbp", 1,
         _at_rest("dbp_high", "dbp_very_high"), 5, _CUFF, triaged=True),
    Rule("sbp_low", "systolic pressure low, {:.0f} mmHg", "sbp", -1,
         _always("sbp_low", "sbp_very_low"), 5, _CUFF, triaged=True),
    Rule("sbp_falling", "systolic pressure down {:.0f} mmHg within 30 min", "sbp_drop", 1,
         _always("sbp_change"), 10, _AT_ONCE, triaged=True),
    Rule("sbp_rising", "systolic pressure up {:.0f} mmHg within 30 min", "sbp_rise", 1,
         _at_rest("sbp_change"), 10, _AT_ONCE, triaged=True),
    Rule("glucose_low", "glucose low, {:.0f} mg/dL", "glucose", -1,
         _low_glucose, 10, _AT_ONCE, advice="Stop and rest"),
    Rule("glucose_high", "glucose high, {:.0f} mg/dL", "glucose", 1,
         _always("glucose_high", "glucose_very_high"), 20, Hold(1800, 0, 0)),
    Rule("glucose_low_soon", "glucose heading for {:.0f} mg/dL in 20 min", "glucose_ahead", -1,
         _always("glucose_very_low"), 20, _AT_ONCE, advice="Stop and rest"),
    Rule("glucose_changing", "glucose changing by {:.1f} mg/dL a minute", "glucose_speed", 1,
         _always("glucose_rate"), 0.5, Hold(600, 0, 0)),
    Rule("heat", "temperature high, {:.1f} °C", "temperature", 1,
         _always("temp_high", "temp_very_high"), 0.3, Hold(60, 0, 60),
         advice="Drink, and rest somewhere cool"),
    # A thermometer that has come off reads the same, so it wakes no one.
    Rule("cold", "temperature low, {:.1f} °C", "temperature", -1,
         _always("temp_low"), 0.3, Hold(600, 0, 60), triaged=True),
    Rule("strain", "heat strain {:.1f} of 10", "strain", 1,
         _always("strain_high"), 1, Hold(300, 0, 60), advice="Drink, and rest somewhere cool"),
]
# fmt: on
