"""Whether the accelerometer is as still as a sleeper, and whether it is on one.

Trust reads this, and not the final verdict, so it must rest on no signal that trust does not:
an unsigned strap's heart rate would otherwise keep a signed band from proving anything.
"""

import math
from typing import TypeAlias

import numpy as np

from vitalgate.api import Detector, Estimates, Finding, Step, Windows
from vitalgate_plugins.detectors.sleep.kinds import REST, Rest

Vector: TypeAlias = list[float]

_HOLDS_S = 2 * 3600.0
_TURN_G = 0.25  # 15 degrees.
_FLAT = math.cos(math.radians(10))
# A breath takes about two windows, so it tilts the sensor to and fro: successive changes have a
# correlation near -1. Noise gives -0.5, and drift more.
_BREATHING_CORRELATION = -0.72
_MIN_BREATH_G = 0.001
_BREATH_WINDOWS = 150


class SignsOfLife:
    """These signs tell a sleeper from a table: a sleeper breathes, and turns over."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._seen_at = -math.inf
        self._posture: Vector | None = None
        self._recent: list[Vector] = []
        self._count, self._power, self._product = 0, 0.0, 0.0

    def seen_lately(self, t: float) -> bool:
        return t - self._seen_at < _HOLDS_S

    def follow(self, t: float, gravity: Vector, moving: bool, resting: bool) -> None:
        if moving:
            self._recent = []
            return
        if self._posture and math.dist(gravity, self._posture) > _TURN_G:
            # What is picked up and put down again lies flat, or on an edge.
            if max(map(abs, gravity)) > _FLAT * math.hypot(*gravity):
                self._seen_at = -math.inf
            elif resting:
                self._seen_at = t
        self._posture = gravity
        if self._breathes(gravity):
            self._seen_at = t

    def _breathes(self, gravity: Vector) -> bool:
        self._recent = [*self._recent[-2:], gravity]
        if len(self._recent) < 3:
            return False
        first, second, _ = self._recent
        earlier, later = math.dist(first, second) ** 2, math.dist(second, gravity) ** 2
        self._power += (earlier + later) / 2
        self._product += (math.dist(first, gravity) ** 2 - earlier - later) / 2
        self._count += 1
        if self._count < _BREATH_WINDOWS:
            return False
        power, product = self._power, self._product
        self._count, self._power, self._product = 0, 0.0, 0.0
        loud = power > _BREATH_WINDOWS * _MIN_BREATH_G**2
        return loud and product < _BREATHING_CORRELATION * power


EVERY_S = 2.0
RATE_HZ = 10  # As for `still_s`, so that the windows are cut once.

# Above a sensor's noise and a chest's breathing; below typing, and a car's vibration.
_MOVING_G, _SHIFTED_G = 0.02, 0.04
_GRAVITY_G = (0.6, 1.4)
_BOUNCING_G = 0.05
_BOUNCING_WAKES_S, _BOUNCING_IS_UP_S = 6.0, 20.0
_BRIDGED_S, _FORGET_AFTER_S = 10.0, 300.0
_TELL_EVERY_S = 10.0
_HURT_FOR_S = 3600.0  # Lying still after a fall is not sleep, unless it was a fall into bed.

# A second of movement undoes 30 of stillness: the stillest sitters move 7% of the time.
_SETBACK = 30.0
_TO_FALL_ASLEEP_S, _TO_FALL_BACK_S = 600.0, 120.0
_DROWSY_FOR_S = 1200.0
_STIR_FADES_S, _STIR_WAKES_S = 120.0, 20.0


def measure(windows: Windows) -> Estimates:
    accel = windows["accel"]
    gravity = np.einsum("nsa->na", accel) / accel.shape[1]
    squares = np.einsum("nsa,nsa->ns", accel, accel)
    unrest = squares.mean(axis=1) - np.einsum("na,na->n", gravity, gravity)
    return Estimates(
        gravity=gravity.tolist(),
        shaking=unrest > _MOVING_G**2,
        bouncing=np.sqrt(squares).std(axis=1) > _BOUNCING_G,
    )


class Actigraphy:
    """Actigraphy scores sleep from movement.

    Sleep takes long stillness to begin, and outlasts a turn in bed.
    """

    def __init__(self) -> None:
        self.since: float | None = None
        self.up_at = self._woke_at = -math.inf
        self._still_s = self._stir_s = 0.0

    def follow(self, t: float, span_s: float, moving_s: float) -> None:
        """Take in the `span_s` seconds up to `t`, of which `moving_s` had movement."""
        self._stir_s = self._stir_s * math.exp(-span_s / _STIR_FADES_S) + moving_s
        if self.since is not None:
            if moving_s and self._stir_s > _STIR_WAKES_S:
                self.wake(t)
            return
        self._still_s = max(self._still_s + span_s - moving_s * (1 + _SETBACK), 0.0)
        drowsy = t - self._woke_at < _DROWSY_FOR_S
        if self._still_s >= (_TO_FALL_BACK_S if drowsy else _TO_FALL_ASLEEP_S):
            self.since = t

    def wake(self, t: float) -> None:
        if self.since is not None:
            self._woke_at = t
        self.since, self._still_s = None, 0.0

    def get_up(self, t: float) -> None:
        self.since, self._still_s, self._woke_at, self.up_at = None, 0.0, -math.inf, t


class RestTracker:
    """This tracker reports whether one sensor is as still as a sleeper, and is on one."""

    def __init__(self) -> None:
        self._actigraphy, self._life = Actigraphy(), SignsOfLife()
        self._gravity: Vector | None = None
        self._device: str | None = None
        self._heard_at = self._told_at = -math.inf
        self._bouncing_s = 0.0
        self._hurt_until = -math.inf
        self._told: Rest | None = None

    def __call__(self, step: Step) -> list[Finding]:
        row, t = step.measured, step.t
        if step.new("fall"):
            self._hurt_until, self._bouncing_s = t + _HURT_FOR_S, 0.0
        # Without gravity, the sensor is stuck or sends something else.
        if row and (row["shaking"] or _GRAVITY_G[0] < math.hypot(*row["gravity"]) < _GRAVITY_G[1]):
            self._follow(step, row["gravity"], row["shaking"], row["bouncing"])
        rest = None
        if t - self._heard_at <= _BRIDGED_S:
            since = self._actigraphy.since
            rest = Rest(since, self._life.seen_lately(t), self._actigraphy.up_at)
        changed = (rest and rest[:2]) != (self._told and self._told[:2])
        if not changed and (rest is None or t - self._told_at < _TELL_EVERY_S):
            return []
        self._told, self._told_at = rest, t
        return [Finding(REST, rest)]

    def _follow(self, step: Step, gravity: Vector, shaking: bool, bouncing: bool) -> None:
        t, device = step.t, step.devices.get("accel")
        if t - self._heard_at > _FORGET_AFTER_S or device != self._device:
            self._actigraphy, self._life, self._gravity = Actigraphy(), SignsOfLife(), None
        actigraphy, before = self._actigraphy, self._gravity or gravity
        self._heard_at, self._device, self._gravity = t, device, gravity
        moving = shaking or math.dist(gravity, before) > _SHIFTED_G
        self._bouncing_s = self._bouncing_s + EVERY_S if bouncing else 0.0
        cannot_be = t < self._hurt_until or step.value("lying") is False
        if self._bouncing_s >= _BOUNCING_IS_UP_S:
            self._hurt_until = -math.inf
            actigraphy.get_up(t)
            self._life.forget()
        elif self._bouncing_s >= _BOUNCING_WAKES_S or cannot_be:
            actigraphy.wake(t)
        else:
            actigraphy.follow(t, EVERY_S, EVERY_S if moving else 0.0)
            self._life.follow(t, gravity, moving, actigraphy.since is not None)


sleep_rest = Detector(
    name="sleep_rest",
    gives=[REST],
    window_s=EVERY_S,
    every_s=EVERY_S,
    staggered=True,
    needs={"accel": RATE_HZ},
    reads=["lying", "fall"],
    measure=measure,
    track=RestTracker,
)
