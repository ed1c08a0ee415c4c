"""How hard a wearer is working, and the strain of work and heat. See docs/alarms.md."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import Field, model_validator

from vitalgate.api import Detector, Finding, Form, Kind, Settings, Step, hookimpl
from vitalgate_plugins.values import number

STRAIN = Kind("strain", label="Heat strain", valid_s=30, digits=1)
EFFORT = Kind("effort", label="Effort", valid_s=30)

# The ranges of the Physiological Strain Index (Moran, Shitzer and Pandolf, 1998).
_RESTING_C, _HIGHEST_C = 36.5, 39.5
_RESTING_BPM, _HIGHEST_BPM = 60.0, 180.0
# On a wrist, eating and typing stay under the first, and jogging is over the second.
_LIGHT_G, _HARD_G = 0.15, 0.45
_EFFORT_EVERY_S = 10.0


class FitnessForm(Settings):
    """This form takes a wearer's age, and their highest and resting heart rates."""

    age: float | None = Field(None, title="Age in years", ge=16, le=100)
    max_hr: float | None = Field(None, title="Highest heart rate, if measured", ge=120, le=230)
    resting_hr: float | None = Field(None, title="Resting heart rate", ge=30, le=110)

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if not (self.age or self.max_hr or self.resting_hr):
            raise ValueError("fill in at least one field")
        return self


FITNESS = Form("fitness", FitnessForm, label="Age and fitness", own=True)


def fitness_entries(step: Step) -> dict[str, float]:
    """The newest value of each field of the form."""
    return {name: value for fact in step.facts(FITNESS.name) for name, value in fact.value.items()}


def highest_bpm(told: Mapping[str, float]) -> float | None:
    return told.get("max_hr", 220 - told["age"] if "age" in told else None)


def _strain(step: Step) -> Iterator[Finding]:
    heat = step.latest("core_temp")
    if heat is None or number(heat.value) is None:
        heat = step.latest("body_temp")
    pulse = step.latest("heart_rate")
    if not (heat and heat.value and pulse and pulse.value):
        if heat and heat.value and pulse:
            yield Finding(STRAIN, None, notes=("no heart rate",))
        return
    told = fitness_entries(step)
    resting = told.get("resting_hr", _RESTING_BPM)
    highest = highest_bpm(told) or _HIGHEST_BPM
    index = 5 * (heat.value - _RESTING_C) / (_HIGHEST_C - _RESTING_C)
    index += 5 * (pulse.value - resting) / (highest - resting)
    notes = (f"{pulse.value:.0f} of {highest:.0f} a minute", f"{heat.value:.1f} °C")
    confidence = min(heat.confidence, pulse.confidence)
    yield Finding(STRAIN, min(max(index, 0.0), 10.0), confidence, notes=notes)


class _EffortTracker:
    def __init__(self) -> None:
        self._said: str | None = None
        self._said_at = -math.inf

    def __call__(self, step: Step) -> Iterator[Finding]:
        swings = sorted(each.value for each in step.new("exertion_g") if each.value is not None)
        if not swings:
            return
        swing_g = swings[(len(swings) - 1) // 2]  # One jolt is not exercise.
        effort = "hard" if swing_g >= _HARD_G else "light" if swing_g >= _LIGHT_G else "rest"
        if effort != self._said or step.t + _EFFORT_EVERY_S - self._said_at >= EFFORT.valid_s:
            self._said, self._said_at = effort, step.t
            yield Finding(EFFORT, effort)


strain = Detector(
    name="strain",
    catches_up=True,
    gives=[STRAIN],
    every_s=10,
    staggered=True,
    reads=["heart_rate", "core_temp", "body_temp"],
    track=lambda: _strain,
    forms=[FITNESS],
)
effort = Detector(
    name="effort",
    gives=[EFFORT],
    every_s=_EFFORT_EVERY_S,
    staggered=True,
    reads=["exertion_g"],
    track=_EffortTracker,
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [strain, effort]
