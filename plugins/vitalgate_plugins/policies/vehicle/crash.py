"""A crash: a blow that changes a sensor's velocity, just as the vehicle's speed falls."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vitalgate.api import (
    Chart,
    Detector,
    Estimates,
    Finding,
    Kind,
    Reading,
    Reason,
    State,
    Step,
    Wearer,
    Windows,
    World,
)
from vitalgate_plugins.values import number

BLOW = Kind(
    "velocity_change",
    label="Sudden change of velocity",
    unit="km/h",
    digits=0,
    event=True,
    chart=Chart(hidden=True),
)

_RATE_HZ = 50
_KPH_PER_G_S = 35.3
# A car's event data recorder must trigger at 8 km/h within 150 ms (49 CFR 563).
_LEAST_KPH, _SPAN = 8.0, 8
_WEIGHTLESS_G, _BOUNCE = 0.4, 1.5


def _measure(windows: Windows) -> Estimates:
    """The largest change over a span that ends in the last second, beyond what gravity explains."""
    accel = windows["accel"]
    total = accel.cumsum(axis=1)
    over_span = total[:, -_RATE_HZ:] - total[:, -_RATE_HZ - _SPAN : -_SPAN]
    change = np.linalg.norm(over_span, axis=2) - _SPAN
    # What is dropped gives up the speed of its fall as it lands, and some more as it bounces.
    falling = (np.linalg.norm(accel, axis=2) < _WEIGHTLESS_G).cumsum(axis=1)
    change -= _BOUNCE * (falling[:, -_RATE_HZ:] - falling[:, :_RATE_HZ])
    return Estimates(kph=change.max(axis=1) / _RATE_HZ * _KPH_PER_G_S)


class _Teller:
    """A crash may kill the sensor, so the last part of a second is judged without waiting."""

    def __call__(self, step: Step) -> list[Finding]:
        kph = float(step.measured["kph"]) if step.measured else 0.0
        return [Finding(BLOW, kph)] if kph >= _LEAST_KPH else []

    pause = finish = __call__


blows = Detector(
    name="blows",
    catches_up=True,
    bridges_s=1.0,
    gives=[BLOW],
    window_s=2,
    every_s=1,
    needs={"accel": _RATE_HZ},
    measure=_measure,
    track=_Teller,
)

_BEFORE_S, _AFTER_S = 4.0, 6.0  # A receiver smooths its speed over a few seconds.
_BLIND_S = 30.0
_MIN_FALL_KPH, _LEFT_SHARE = 20.0, 0.5
_KEPT_S = 360.0  # A sensor's samples may come late.
_ONE_CRASH_S = 30.0
_FRESH_S = 15.0


class _Fix(NamedTuple):
    t: float
    latitude: float
    longitude: float


class Crash(NamedTuple):
    """This is a crash, with the wearer whose sensor felt it."""

    wearer: Wearer
    text: str
    why: list[Reason]
    position: dict[str, float] | None


@dataclass
class _Trail:
    """The vehicle's last minutes, and the blows that are waiting for its speed."""

    speeds: dict[str, deque[tuple[float, float]]] = field(default_factory=dict)
    """Times and km/h, for each source apart, since one may lag behind another."""
    fix: _Fix | None = None
    blows: list[Reading] = field(default_factory=list)
    crashed_at: float = -math.inf


_TRAIL = State("trail", _Trail, saved=False)


def note_blow(world: World, wearer: Wearer) -> None:
    if (blow := world.new(wearer, BLOW.name)) and number(blow.value):
        world.state(_TRAIL).blows.append(blow)


def find_crashes(world: World, devices: Sequence[str], driver: Wearer | None) -> Iterator[Crash]:
    """Call it each second. `devices` give the speed. They, or else the driver, give the place."""
    trail = world.state(_TRAIL)
    sources = [world.wearers[id] for id in devices if id in world.wearers]
    _follow(world, trail, sources, driver)
    for blow in list(trail.blows):
        falls = filter(None, (_fall(speeds, blow.t) for speeds in trail.speeds.values()))
        fall, wearer = next(falls, None), world.wearers.get(blow.wearer)
        if fall or world.now - blow.t > _BLIND_S:
            trail.blows.remove(blow)
        if fall and wearer and abs(blow.t - trail.crashed_at) > _ONE_CRASH_S:
            trail.crashed_at = blow.t
            where, position = _place(trail.fix, blow.t)
            why = [
                Reason(f"a blow of {blow.value:.0f} km/h within 0.16 s", True, blow),
                Reason(f"the speed fell from {fall[0]:.0f} to {fall[1]:.0f} km/h", True),
            ]
            yield Crash(wearer, f"possible crash at {fall[0]:.0f} km/h, {where}", why, position)


def _follow(world: World, trail: _Trail, sources: list[Wearer], driver: Wearer | None) -> None:
    for source in sources:
        speeds = trail.speeds.setdefault(source.id, deque())
        for kind, to_kph in (("vehicle_speed", 1.0), ("ground_speed", 3.6)):
            speed = world.latest(source, kind)
            if speed and number(speed.value) is not None:
                if not speeds or speed.t > speeds[-1][0]:
                    speeds.append((speed.t, speed.value * to_kph))
                break
        while speeds and world.now - speeds[0][0] > _KEPT_S:
            speeds.popleft()
    for source in filter(None, [*sources, driver]):
        north, east = world.latest(source, "latitude"), world.value(source, "longitude")
        known = north and number(north.value) is not None and number(east) is not None
        if north and known and (trail.fix is None or north.t > trail.fix.t):
            trail.fix = _Fix(north.t, north.value, east)


def _fall(speeds: deque[tuple[float, float]], t: float) -> tuple[float, float] | None:
    """The speeds before and after. One that is lost at the blow is judged when it returns."""
    before = max((kph for at, kph in speeds if t - _BEFORE_S <= at <= t), default=0.0)
    later = [(at, kph) for at, kph in speeds if t <= at <= t + _BLIND_S]
    soon = [kph for at, kph in later if at <= t + _AFTER_S]
    if first_back := [kph for at, kph in later if at > t + _AFTER_S][: len(soon) < 2]:
        soon += first_back
    after = min(soon, default=before)
    fell = before - after >= _MIN_FALL_KPH and after <= _LEFT_SHARE * before
    return (before, after) if fell else None


def _place(fix: _Fix | None, t: float) -> tuple[str, dict[str, float] | None]:
    if fix is None:
        return "position unknown", None
    where = f"position {fix.latitude:.5f}, {fix.longitude:.5f}"
    if abs(age_s := t - fix.t) > _FRESH_S:
        where += f" ({abs(age_s):.0f} s {'earlier' if age_s > 0 else 'later'})"
    return where, fix._asdict()
