"""How long a wearer has been still, and whether they are lying."""

import math
from typing import Any, TypeAlias

import numpy as np

from vitalgate.api import Chart, Combine, Estimates, Finding, Kind, Step, Windows
from vitalgate_plugins.detectors.falls.impacts import DROPPED, FALL, FallSettings

STILL = Kind(
    "still_s",
    label="Still for",
    unit="s",
    digits=0,
    valid_s=15,
    combine=Combine(among="live", rank=lambda reading: -reading.value),
)
LYING = Kind(
    "lying",
    label="Lying",
    valid_s=45,
    chart=Chart(monitors=True),
    combine=Combine(order=(False, True)),
)

EVERY_S = 2.0
RATE_HZ = 10

_MOVING_G = 0.05  # Breathing and sensor noise stay under this.
_SHIFTED_G = 0.25  # A turn of 15°, however slow.
_GRAVITY_G = (0.6, 1.4)
_BRIDGED_S = 6.0  # A change of sampling rate interrupts a stream for less.
_WORTH_TELLING_S = 4.0
_WALKING_G, _WALKING_S = (0.08, 0.6), 8.0
_UPRIGHT_DEG, _LYING_DEG = 45.0, 60.0
_REMOUNTED_S = 60.0
_ON_TRUNK = ("head", "chest", "waist")

_Vector: TypeAlias = list[float]


def measure(windows: Windows) -> Estimates:
    accel = windows["accel"]
    return Estimates(
        gravity=accel.mean(axis=1).tolist(),
        unrest_g=np.sqrt(accel.var(axis=1).sum(axis=1)),
        bounce_g=np.linalg.norm(accel, axis=2).std(axis=1),
    )


def _degrees(a: _Vector, b: _Vector) -> float:
    product = sum(x * y for x, y in zip(a, b, strict=True))
    return math.degrees(math.acos(product / (math.hypot(*a) * math.hypot(*b) + 1e-9)))


class _Posture:
    """Learns which way is up from walking, so that the sensor may be mounted at any angle."""

    def __init__(self) -> None:
        self._up: _Vector | None = None
        self._last: _Vector | None = None
        self._walked_s = 0.0
        self._lying: bool | None = None

    def lying(self, gravity: _Vector, bounce_g: float) -> bool | None:
        steady = self._last is not None and _degrees(gravity, self._last) < 10
        walking = steady and _WALKING_G[0] < bounce_g < _WALKING_G[1]
        self._walked_s, self._last = self._walked_s + EVERY_S if walking else 0, gravity
        # Convulsions and chest compressions bounce too, and must not make the floor "up".
        if self._walked_s >= (10 * _WALKING_S if self._lying else _WALKING_S):
            self._up = gravity
        if self._up is not None:
            limit_deg = _UPRIGHT_DEG if self._lying else _LYING_DEG
            self._lying = _degrees(gravity, self._up) > limit_deg
        return self._lying


class StillnessTracker:
    """This tracker reports how long one wearer has been still, and whether they are lying."""

    def __init__(self, settings: FallSettings) -> None:
        self._settings = settings
        self._posture = _Posture()
        self._device: str | None = None
        self._resting: _Vector | None = None
        self._moved_at = self._heard_at = self._fell_at = self._dropped_at = -math.inf
        self._told: dict[str, tuple[float, Any]] = {}

    def __call__(self, step: Step) -> list[Finding]:
        if step.new(FALL.name):
            self._fell_at = step.t
        if step.new(DROPPED.name):
            self._dropped_at = step.t
        row = step.measured
        if row is None or (
            row["unrest_g"] < _MOVING_G
            and not _GRAVITY_G[0] < math.hypot(*row["gravity"]) < _GRAVITY_G[1]
        ):
            lost = step.t - self._heard_at > _BRIDGED_S
            return self._unknown(step.t, "no signal") if lost else []
        self._follow(step, row["gravity"], row["unrest_g"])
        if why := self._why_not_worn(step):
            self._posture = _Posture()
            return self._unknown(step.t, why)
        lying = None
        if self._settings.place(step) in _ON_TRUNK:
            lying = self._posture.lying(row["gravity"], row["bounce_g"])
        return self._tell_stillness(step.t) + self._tell_posture(step.t, lying)

    def _follow(self, step: Step, gravity: _Vector, unrest_g: float) -> None:
        silent_s, device = step.t - self._heard_at, step.devices.get("accel")
        if silent_s > _REMOUNTED_S or device != self._device:
            self._posture, self._resting = _Posture(), None
        self._heard_at, self._device = step.t, device
        if self._resting is None or silent_s > _BRIDGED_S + EVERY_S:
            self._moved_at, self._resting = step.t - EVERY_S, gravity
        if unrest_g > _MOVING_G or math.dist(gravity, self._resting) > _SHIFTED_G:
            self._moved_at, self._resting = step.t, gravity

    def _why_not_worn(self, step: Step) -> str | None:
        live = step.value("live")
        if live:
            self._dropped_at = -math.inf
        if self._dropped_at >= self._moved_at:
            return "no signal: the sensor was dropped"
        # Someone who fell and has not stirred may have lost their pulse, and not their sensor.
        if live is False and self._moved_at > self._fell_at + _BRIDGED_S:
            return "no signal: not on a living body"
        return None

    def _tell_stillness(self, t: float) -> list[Finding]:
        still_s = t - self._moved_at
        still_s = still_s if still_s >= _WORTH_TELLING_S else 0.0
        told_at, told = self._told.get(STILL.name, (-math.inf, None))
        changed = told is None or bool(told) != bool(still_s)
        return self._tell(t, STILL, still_s) if changed or t - told_at >= 10 else []

    def _tell_posture(self, t: float, lying: bool | None) -> list[Finding]:
        told_at, told = self._told.get(LYING.name, (-math.inf, None))
        due = lying != told or (lying is not None and t - told_at >= 30)
        return self._tell(t, LYING, lying) if due else []

    def _unknown(self, t: float, why: str) -> list[Finding]:
        known = [
            each for each in (STILL, LYING) if self._told.get(each.name, (0, None))[1] is not None
        ]
        return [finding for kind in known for finding in self._tell(t, kind, None, why)]

    def _tell(self, t: float, kind: Kind, value: float | None, *notes: str) -> list[Finding]:
        self._told[kind.name] = t, value
        return [Finding(kind, value, notes=notes)]
