"""No sequence of readings, restarts and faults opens the interlock of a moving vehicle.

The CAN reader, the engine, the policy, the interlock and the guardian's output are the real ones,
on a simulated clock. The van, the queues between the parts and the faults are simulated.
"""

import random
from collections import Counter
from contextlib import suppress
from types import SimpleNamespace
from unittest.mock import Mock
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.vehicle.van import Queue, j1939
from vitalgate.api import Decision, Frame
from vitalgate.api.testing import FakeInlet
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.steady import SteadyClock
from vitalgate.engine.stored import Stored
from vitalgate_hardware.gpio import guardian, interlock
from vitalgate_hardware.gpio.settings import InterlockSettings
from vitalgate_hardware.vehicle.readings import BUS, vehicle
from vitalgate_hardware.vehicle.settings import CanSettings
from vitalgate_hardware.vehicle.source import CanReader
from vitalgate_hardware.vehicle.wheels import FRESH_S, Wheels
from vitalgate_plugins.policies import vehicle as policy
from vitalgate_plugins.policies.vehicle.interlock import INHIBIT
from vitalgate_plugins.policies.vehicle.settings import VehicleSettings

T0 = 1_800_000_000.0
SETTINGS = VehicleSettings(drivers=["*"], interlock="starter", restart_s=2)
STEP_S = 0.125
PLAN = Plan([vehicle], [BUS])
FAULTS = ["wire cut", "sensor error", "hung", "slow pipe", "late orders", "forged", "rogue orders"]


def finish(coroutine):
    with suppress(StopIteration):
        coroutine.send(None)


class Rig:
    def __init__(self, monkeypatch):
        self.now, self.clock_error_s, self.stored = 100.0, 0.0, Stored()
        for module in (guardian, interlock):
            clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.unix)
            monkeypatch.setattr(module, "time", clock)
        self.pin = SimpleNamespace(state=False, output_with_state=Mock())
        self.output = guardian._Output(Mock(pin=lambda _: self.pin), 17, True)
        self.pipe, self.orders = [], []
        self.restart()

    @property
    def unix(self):
        return T0 + self.now + self.clock_error_s

    def restart(self):
        """The guardian is left as it was, and old orders still arrive: both worse than in life."""
        self.bus, self.inlet, wheels = Queue(), FakeInlet(), Wheels()
        settings = CanSettings(device="van", protocol="j1939")
        self.reader = CanReader(settings, wheels, self.inlet, self.now)
        relay = InterlockSettings(pin=17, active="high", override_pin=27)
        self.interlock = interlock.Interlock("starter", relay, self, wheels)
        made, clock = policy.vehicle(SETTINGS, "van", None, ZoneInfo("UTC")), SteadyClock()
        clock.now = self.unix
        self.engine = Engine(PLAN, [made], notify=lambda _: None, clock=clock, stored=self.stored)

    async def lease(self, pin, until, rhythm):
        self.pipe.append((rhythm, until))

    def step(self, kph, rpm, faults=()):
        self.now += STEP_S
        if "wire cut" not in faults:
            self.bus += j1939(254.5 if "sensor error" in faults else kph, rpm)
        if "hung" not in faults:
            self._daemon(faults)
        while self.pipe and "slow pipe" not in faults:
            self.output.lease(*self.pipe.pop(0))
        self.output.tick()
        return self.pin.state

    def _daemon(self, faults):
        self.reader.look(self.bus, self.now, self.unix)
        if "forged" in faults:
            self.inlet.frame(Frame("van", BUS.name, self.unix + 1, np.zeros((1, 2))))
        while self.inlet.frames:
            self.engine.feed(self.inlet.frames.pop(0), self.unix)
        decisions = self.engine.advance(self.unix).decisions
        assert not self.engine.quarantine.faults
        self.stored.update(self.engine.take_changes(decided=bool(decisions)))
        self.orders += [each for each in decisions if each.target == "starter"]
        if "rogue orders" in faults:
            self.orders.append(Decision(action=INHIBIT, summary="", reasons=[]))
        while self.orders and "late orders" not in faults:
            finish(self.interlock.act(self.orders.pop(0)))
        finish(self.interlock.renew(self.now))

    def hold(self, seconds, *state):
        return [self.step(*state) for _ in range(round(seconds / STEP_S))][-1]


@pytest.mark.parametrize("seed", range(12))
def test_it_is_never_open_on_a_moving_vehicle(monkeypatch, seed):
    rig, chance, seen = Rig(monkeypatch), random.Random(seed), Counter()
    parked_at, was_open = -np.inf, False
    for _ in range(80):
        kph, rpm = chance.choice([(0, 0)] * 4 + [(0, 700), (0.5, 0), (90, 0), (90, 1400)])
        faults = {each for each in FAULTS if chance.random() < 0.18}
        if chance.random() < 0.05:  # A restart, perhaps with a wrong clock.
            rig.clock_error_s = chance.choice([-86_400, 0, 86_400])
            rig.restart()
        seen["drove off while open"] += was_open and kph > 0
        for _ in range(chance.choice([1, 3, 10, 60])):
            is_open, moving = rig.step(kph, rpm, faults), bool(kph or rpm)
            parked_at = parked_at if moving else rig.now
            if is_open and moving:
                # A van that rolls away is only known to once the bus says so, or says nothing.
                assert rig.now - parked_at < FRESH_S
                assert faults & {"wire cut", "hung", "slow pipe"}
                assert was_open or faults & {"wire cut", "hung"}
            was_open = is_open
            seen["open"] += is_open
    assert seen["open"] > 20 and seen["drove off while open"]


def test_it_lets_go_while_the_bus_sleeps_and_holds_again_at_its_first_frame(monkeypatch):
    rig = Rig(monkeypatch)
    assert not rig.hold(5, 50, 1400)
    assert rig.hold(10, 0, 0)
    assert not rig.hold(60, 0, 0, {"wire cut"})
    assert rig.step(0, 0)


def test_the_switch_frees_it_and_is_reported(monkeypatch):
    rig = Rig(monkeypatch)
    assert rig.hold(10, 0, 0)
    rig.interlock.on_input(27, False, rig.inlet)
    assert not rig.step(0, 0)
    rig.engine.request(rig.inlet.requests[0])
    logged = rig.engine.decider.take_decisions()[0]
    assert logged.durable and "the override switch was turned" in logged.summary
