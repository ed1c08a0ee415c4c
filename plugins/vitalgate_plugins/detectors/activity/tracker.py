"""Settles on one activity from the windows so far, with its pace and its energy cost."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vitalgate.api import Detector, Fact, Finding, Memo, Step
from vitalgate_plugins.detectors.activity.kinds import (
    ACTIVITY,
    BODY,
    CADENCE,
    METS,
    NAMING,
    PACE,
    STRIDE,
    WEAR_LOCATION,
    WORK,
    Throttle,
    profile,
)
from vitalgate_plugins.detectors.activity.model import MOVEMENTS, PLACES, SPAN_S, Floats
from vitalgate_plugins.detectors.activity.steps import EVERY_S, Motion, Stride
from vitalgate_plugins.values import number

_PEDALLING = MOVEMENTS.index("cycling")
_PEDALLING_WINDOWS = 5
_RIDING_M_S, _CARRIED_M_S, _DRIVEN_M_S = 2.5, 4.0, 13.0
# A handlebar shakes all the time. A hand that steers a car moves as much, but in bursts.
_HANDLEBAR_G, _SHAKEN_SHARE, _SHAKING_MEMORY = 0.2, 0.85, 0.93
_CARRIED_FOR_S = 90.0  # A red light does not end a journey.


class Transport:
    """This decides whether a wearer who is not on foot is cycling or in a vehicle."""

    def __init__(self) -> None:
        self._pedalling = 0
        self._shaken = 0.0
        self._carried_until = self._driven_until = -math.inf

    def follow(self, t: float, speed: float, motion: Motion | None, *, sensed: bool) -> str | None:
        """`sensed` is whether there is acceleration at all. Without it, only speed can tell."""
        shaken = motion is not None and motion.strength_g > _HANDLEBAR_G
        self._shaken = _SHAKING_MEMORY * self._shaken + (1 - _SHAKING_MEMORY) * shaken
        pedalling = motion is not None and motion.movements[_PEDALLING] > 0.5
        self._pedalling = self._pedalling + 1 if pedalling else 0
        if speed > _DRIVEN_M_S:
            self._driven_until = t + _CARRIED_FOR_S
        if self._pedalling >= _PEDALLING_WINDOWS or (
            speed >= _RIDING_M_S and self._shaken > _SHAKEN_SHARE and t >= self._driven_until
        ):
            self._carried_until = -math.inf
            return "cycling"
        if sensed and speed >= _CARRIED_M_S and not shaken:
            self._carried_until = t + _CARRIED_FOR_S
        return "vehicle" if t < max(self._carried_until, self._driven_until) else None


_STEP_LENGTH_MEMO = "activity_step_scale"
_HEIGHT_CM = 170.0
# By gait: a step as a share of height, the step rate at which that holds, and how it grows.
_GAITS = {"walking": (0.415, 110 / 60, 0.7), "running": (0.58, 165 / 60, 1.3)}
_STAIR_M = 0.28
_BELIEVABLE = (0.5, 2.0)  # Outside this the receiver is elsewhere, or the wearer on a treadmill.
_LEARNS_OVER = 150  # Windows: five minutes.
_SAVES_EVERY = 30


class StepLength:
    """This estimates a step's length from height or a measured walk, and learns it from speed."""

    def __init__(self) -> None:
        self._learned: dict[str, list[float]] | None = None
        """By gait: the step at the usual rate in metres, and the windows that it rests on."""
        self._unsaved = 0

    def step_m(self, step: Step, gait: str, step_hz: float) -> tuple[float, str]:
        """A step's length, and what that rests on."""
        if gait not in _GAITS:
            return _STAIR_M, "the depth of a stair"
        if self._learned is None:
            self._learned = dict(step.memo(_STEP_LENGTH_MEMO) or {})
        share, usual_hz, growth = _GAITS[gait]
        stretch: float = (step_hz / usual_hz) ** growth
        told = profile(step)
        usual_m = share * told.get("height_cm", _HEIGHT_CM) / 100
        basis = "height" if "height_cm" in told else "an assumed height of 170 cm"
        learned_m, windows = self._learned.get(gait, (0.0, 0))

        measured_m = (number(step.value("ground_speed")) or 0) / step_hz
        if _BELIEVABLE[0] < measured_m / (usual_m * stretch) < _BELIEVABLE[1]:
            windows = min(windows + 1, _LEARNS_OVER)
            learned_m += (measured_m / stretch - learned_m) / windows
            self._learned[gait] = [learned_m, windows]
            self._unsaved += 1
            return measured_m, "measured speed"
        if gait == "walking" and "walk_m" in told:
            walk_hz = told["walk_steps"] / told["walk_s"] if "walk_s" in told else step_hz
            walked_m = told["walk_m"] / told["walk_steps"]
            return walked_m * (step_hz / walk_hz) ** growth, "a measured walk"
        if windows >= _SAVES_EVERY:
            return learned_m * stretch, "speed measured earlier"
        return usual_m * stretch, basis

    def memos(self) -> Iterator[Memo]:
        if self._unsaved >= _SAVES_EVERY:
            self._unsaved = 0
            yield Memo(_STEP_LENGTH_MEMO, self._learned)


def _mets_on_foot(gait: str, step_hz: float, speed_m_s: float) -> float:
    if gait == "running":
        return 1 + 3.43 * speed_m_s  # 0.2 mL of oxygen a kilogram and metre, above rest.
    if gait == "stairs":
        return 5.0  # Between going down and going up, which are not told apart.
    # 3 at 100 steps a minute and 6 at 130 (Tudor-Locke and others, CADENCE-adults, 2019).
    cadence = 60 * step_hz
    return min(max(2.0, 3 + (cadence - 100) * (0.1 if cadence > 100 else 0.025)), 7.0)


_METS = {"still": 1.0, "vehicle": 1.5, "cycling": 6.0}


def _mets_otherwise(activity: str, strength_g: float) -> float:
    # A hand can move a lot for little effort, so this never reaches "vigorous".
    return _METS.get(activity, min(1.2 + 3 * strength_g, 4.0))


MAX_EXAMPLES = 24
_NAMES_MEMO = "activity_names"
_TAUGHT_FROM = 30  # Windows: a minute of movement.
_ENOUGH = 10
_RECENT_S = 300.0  # Time to get out of the pool and find a phone.
_SMOOTHING = 0.25
_WITHIN = 0.4  # RMS, in standard deviations over all movement.
_REMARK_S = 60.0


class NamedActivities:
    """These are the activities that a wearer has named.

    Each is kept as the style of the minute before it was named.
    """

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Floats]] = deque(maxlen=_TAUGHT_FROM)
        self._examples: list[dict[str, Any]] = []
        self._styles = np.empty((0, 0))
        self._style: Floats | None = None
        self._facts: Sequence[Fact] | None = None
        self._heeded: set[float] = set()
        self._remark, self._remark_t = "", 0.0

    def apply_entries(self, step: Step) -> Iterator[Memo]:
        """Learn or forget what has been entered since the last step."""
        facts = step.facts(NAMING.name)
        if facts is self._facts:
            return
        if self._facts is None and (kept := step.memo(_NAMES_MEMO)):
            self._heeded = set(kept["heeded"])
            self._use(kept["examples"])
        self._facts = facts
        # Entries are known by their times, but not ordered by them: a clock can be set back.
        if new := [each for each in facts if each.t not in self._heeded]:
            for fact in new:
                self._remark, self._remark_t = self._learn(fact, step.t), step.t
            self._heeded = {each.t for each in facts}
            kept = {"heeded": sorted(self._heeded), "examples": self._examples}
            yield Memo(_NAMES_MEMO, kept, at_once=True)

    def remarks(self, t: float) -> tuple[str, ...]:
        """What came of the last entry, for a while after it."""
        return (self._remark,) if self._remark and t - self._remark_t < _REMARK_S else ()

    def recognise(self, style: Floats, t: float) -> dict[str, Any] | None:
        """Take in a window. Returns the example that the movement is like, if any."""
        paused = not self._recent or t - self._recent[-1][0] > 10
        self._recent.append((t, style))
        if not self._examples:
            return None
        last = style if paused or self._style is None else self._style
        self._style = last + _SMOOTHING * (style - last)
        apart = np.square(self._styles - self._style).sum(axis=1)
        nearest = int(apart.argmin())
        return self._examples[nearest] if apart[nearest] < _WITHIN**2 * len(style) else None

    def _learn(self, fact: Fact, t: float) -> str:
        name = fact.value["name"]
        if fact.value.get("forget"):
            known = any(each["name"] == name for each in self._examples)
            self._use([each for each in self._examples if each["name"] != name])
            return f"forgot {name}" if known else f"{name} was not known"
        styles = [style for at, style in self._recent if t - at < _RECENT_S]
        if len(styles) < _ENOUGH:
            return f"{name} was not learned: do it for a minute, then name it"
        if len(self._examples) >= MAX_EXAMPLES:
            return f"{name} was not learned: {MAX_EXAMPLES} examples are kept, so forget one"
        style = np.median(styles, axis=0).astype(float).round(3).tolist()
        example = {"name": name, "mets": fact.value.get("mets"), "style": style}
        self._use([*self._examples, example])
        return f"learned {name}"

    def _use(self, examples: list[dict[str, Any]]) -> None:
        self._examples, self._style = examples, None
        self._styles = np.array([each["style"] for each in examples])


_FIDGETING_G = 0.08  # Under this, what is not a walk is as good as still.
_PLAINLY_ON_FOOT = 0.8  # Enough to say so before the steps are confirmed.
_STAIRS_MEMORY, _STAIRS_AT = 0.8, 0.4
_PLACE_MEMORY, _PLACE_WINDOWS, _PLACE_AT = 0.95, 8.0, 0.75
_NUMBERS_EVERY_S = 10.0


class Work(NamedTuple):
    """Work is what the wearer did in one step of the detector."""

    steps: int
    metres: float
    mets: float


class _Classification(NamedTuple):
    activity: str
    confidence: float
    mets: float | None
    step_hz: float = 0.0
    step_m: float = 0.0
    basis: str = ""


_STILL = _Classification("still", 0.9, 1.0)


class ActivityTracker:
    """This tracker reports one wearer's activity, cadence, pace and energy use."""

    def __init__(self) -> None:
        self._throttle, self._names, self._step_length = Throttle(), NamedActivities(), StepLength()
        self._stairs = self._level = 0.0
        self._places = [0.0] * len(PLACES)
        self._transport = Transport()
        self._numbers_at = -math.inf
        self._activity: str | None = None
        self._was_on_foot = False

    def __call__(self, step: Step) -> Iterator[Finding | Memo]:
        yield from self._names.apply_entries(step)
        stride: Stride | None = step.value(STRIDE.name)
        verdict = self._judge(step, stride)
        if verdict is None:
            if self._activity:
                self._activity, self._throttle = None, Throttle()
                self._places = [0.0] * len(PLACES)  # It may come back somewhere else.
                for kind in (ACTIVITY, METS, CADENCE, PACE):
                    yield Finding(kind, None, notes=("no motion signal",))
            return
        steps = stride.steps if stride else 0
        if steps or (verdict.mets and verdict.activity not in ("still", "vehicle")):
            yield Finding(WORK, Work(steps, steps * verdict.step_m, verdict.mets or 1.0))
        if self._throttle.is_due(ACTIVITY, verdict.activity, step.t):
            notes = self._names.remarks(step.t)
            yield Finding(
                ACTIVITY, verdict.activity, verdict.confidence, notes=notes, window_s=SPAN_S
            )
        if verdict.activity != self._activity or step.t >= self._numbers_at:
            self._activity, self._numbers_at = verdict.activity, step.t + _NUMBERS_EVERY_S
            yield from self._numbers(verdict, step.t)
            yield from self._step_length.memos()

    def _judge(self, step: Step, stride: Stride | None) -> _Classification | None:
        motion = stride.motion if stride else None
        strength_g = motion.strength_g if motion else 0.0
        if stride and motion:
            if step.value("fake_motion") is True:
                return _Classification("machine", 0.9, None)
            example = self._names.recognise(motion.style, step.t)
            on_foot = stride.on_foot or motion.on_foot > _PLAINLY_ON_FOOT
            verdict = self._on_foot(step, motion) if on_foot else None
            if example:
                name, guess = example["name"], _mets_otherwise(example["name"], strength_g)
                verdict = verdict or _Classification(name, 0.7, guess)
                return verdict._replace(activity=name, mets=example["mets"] or verdict.mets)
            if verdict:
                return verdict
        self._stairs, self._level = self._stairs / 2, self._level / 2
        speed = number(step.value("ground_speed")) or 0.0
        activity = self._transport.follow(step.t, speed, motion, sensed=stride is not None)
        if activity is None and strength_g < _FIDGETING_G:
            return _STILL if stride else None
        activity = activity or "other"
        return _Classification(activity, 0.6, _mets_otherwise(activity, strength_g))

    def _on_foot(self, step: Step, motion: Motion) -> _Classification:
        walking, running, stairs, *_ = motion.movements
        self._transport = Transport()
        self._stairs = _STAIRS_MEMORY * self._stairs + stairs
        self._level = _STAIRS_MEMORY * self._level + walking
        self._places = [
            _PLACE_MEMORY * old + new for old, new in zip(self._places, motion.places, strict=True)
        ]
        climbing = self._stairs / (self._stairs + self._level)
        if running > walking + stairs:
            gait, confidence = "running", running
        elif climbing > _STAIRS_AT:
            gait, confidence = "stairs", climbing * motion.on_foot
        else:
            gait, confidence = "walking", (1 - climbing) * motion.on_foot
        step_m, basis = self._step_length.step_m(step, gait, motion.step_hz)
        mets = _mets_on_foot(gait, motion.step_hz, step_m * motion.step_hz)
        return _Classification(gait, confidence, mets, motion.step_hz, step_m, basis)

    def _numbers(self, verdict: _Classification, t: float) -> Iterator[Finding]:
        if self._throttle.is_due(METS, verdict.mets, t):
            yield Finding(METS, verdict.mets, 0.6, window_s=SPAN_S)
        if verdict.step_hz:
            speed, notes = verdict.step_hz * verdict.step_m, (f"from {verdict.basis}",)
            sure = 0.8 if "measured" in verdict.basis else 0.5
            yield Finding(CADENCE, 60 * verdict.step_hz, verdict.confidence, window_s=SPAN_S)
            yield Finding(PACE, speed, sure, notes=notes, window_s=SPAN_S)
        elif self._was_on_foot:
            yield from (Finding(kind, 0.0, window_s=SPAN_S) for kind in (CADENCE, PACE))
        self._was_on_foot = bool(verdict.step_hz)
        if (windows := sum(self._places)) >= _PLACE_WINDOWS and verdict.step_hz:
            share = max(self._places) / windows
            place = PLACES[self._places.index(max(self._places))] if share >= _PLACE_AT else None
            if self._throttle.is_due(WEAR_LOCATION, place, t):
                yield Finding(WEAR_LOCATION, place, share)


ACTIVITY_DETECTOR = Detector(
    name="activity",
    catches_up=True,
    gives=[ACTIVITY, METS, CADENCE, PACE, WEAR_LOCATION, WORK],
    every_s=EVERY_S,
    staggered=True,
    reads=[STRIDE.name, "fake_motion", "ground_speed"],
    track=ActivityTracker,
    forms=[BODY, NAMING],
)
