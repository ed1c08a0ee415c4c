"""A clock that boots wrong, or is stepped, changes the length of no grant and no lockout."""

import time
from dataclasses import replace

import pytest

from tests.plugins.test_access import ask, failures, policy, scene
from tests.plugins.test_payment import Shop
from vitalgate.api import Outcome, Person, Reading, Request, Wearer, World, testing
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.roster import Roster
from vitalgate.runtime import clock as wall_clock
from vitalgate.runtime import pin_checker as pin_desk
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import open_store

DAY, T0 = 86_400.0, 1_800_000_000.0
STEPS = pytest.mark.parametrize("step_s", [0, DAY, -DAY])


class Clocks:
    """Stands in for the `time` module."""

    def __init__(self):
        self.wall, self.steady, self.synchronised = T0, 1000.0, False

    def time(self):
        return self.wall

    def monotonic(self):
        return self.steady

    def run(self, seconds):
        self.wall += seconds
        self.steady += seconds


@pytest.fixture
def clocks(monkeypatch):
    fake = Clocks()
    for module in ("host", "clock", "pin_checker", "storage"):
        monkeypatch.setattr(f"vitalgate.runtime.{module}.time", fake)
    monkeypatch.setattr(wall_clock, "is_synchronised", lambda: fake.synchronised)
    return fake


@STEPS
async def test_a_door_is_locked_again_after_the_same_time(clocks, tmp_path, step_s):
    door, health = policy(relock_s=10), Health()
    floor = wall_clock.WallClock(tmp_path, health)
    host = EngineHost(lambda _: Engine(Plan([]), [door]), Roster(), health, floor.not_before)
    unlock = replace(ask(door, scene(T0))[0], t=T0, policy="access")
    await host.tell_outcomes([(unlock, Outcome("pending"))])
    locked_after = []
    for second in range(1, 30):
        clocks.run(1)
        if second == 3:
            clocks.wall += step_s
            await host.tell_outcomes([(unlock, Outcome("confirmed", ok=True))])
        results = await host.call(lambda engine: engine.advance(clocks.wall))
        locked_after += [second for each in results.decisions if each.action == "lock"]
    host.close()
    assert locked_after == [10]


@STEPS
def test_a_door_left_open_by_a_power_cut_is_locked_whatever_the_clock_says(step_s):
    door = policy(relock_s=10)
    door.on_outcome(replace(ask(door, scene(T0))[0], t=T0), Outcome("unknown"))
    booted = World(T0 + 40 + step_s, {}, not_before=T0 + 20)
    assert [each.action for each in door.on_tick(booted)] == ["lock"]


@STEPS
def test_the_wait_after_failed_walks_keeps_its_length(step_s):
    door = policy()
    for _ in range(5):
        ask(door, scene(T0, trust=0.1))
    door.on_clock_step(step_s)
    assert "wait 30 s" in failures(ask(door, scene(T0 + step_s + 29))[0])
    assert ask(door, scene(T0 + step_s + 31))[0].granted


@STEPS
async def test_a_pin_lockout_keeps_its_length(clocks, tmp_path, step_s):
    with open_store(tmp_path) as store:
        store.people.enroll("Ann")
        store.pins.set("Ann", "406193")
        store.pins.set_failures("Ann", 5)
        desk = pin_desk.PinChecker(Storage(store, 30, Health()))
        request = Request(policy="access", id="1", t=0, target="front", params={"pin": "406193"})
        clocks.wall += step_s
        verdicts = []
        for seconds in (29, 2):
            clocks.run(seconds)
            checked, _ = await desk.check(request, Wearer("ann", ("Ann",)), sending=True)
            verdicts.append(checked.pin)
    assert verdicts == ["locked", "right"]


def test_a_boot_in_the_past_revives_no_guest_and_opens_no_hours():
    guest = Person("Ann", guest_until={"front": T0 - 60})
    in_the_past = replace(scene(T0 - DAY, guest), not_before=T0)
    assert ask(policy(allow=[]), replace(in_the_past, not_before=None))[0].granted
    assert "no longer a guest" in failures(ask(policy(allow=[]), in_the_past)[0])
    by_hours = policy(allow=[], hours=[{"people": ["Ann"]}])
    assert "clock is wrong" in failures(ask(by_hours, in_the_past)[0])
    assert ask(policy(), in_the_past)[0].granted


@pytest.mark.parametrize(("not_before", "granted"), [(T0 + 60, False), (T0 + 2 * DAY, True)])
def test_a_boot_in_the_future_renews_no_daily_limit(not_before, granted):
    shop, now = Shop(), T0 + 2 * DAY
    assert shop.ask("1", now=T0, amount=20_000).granted
    ann = testing.wearer("ann", owner="Ann", t=now, live=True, worn_min=1.0, trust=0.99995)
    world = replace(testing.world(ann, now=now), not_before=not_before)
    fields = {"wearer": "ann", "params": {"amount": 20_000}}
    request = Request(policy="payment", id="2", t=now, target="cafe", **fields)
    assert next(iter(shop.restarted().policy.on_request(world, request))).granted == granted


def test_a_boot_in_the_future_prunes_nothing(clocks, tmp_path):
    with open_store(tmp_path) as store:
        store.history.add([Reading(wearer="ann", kind="live", value=True, t=T0, expires=T0)])
        clocks.wall += 365 * DAY
        Storage(store, 30, Health(), lambda: T0)._prune(store)
        assert len(store.history.of("ann")) == 1
        Storage(store, 30, Health(), clocks.time)._prune(store)
        assert store.history.of("ann") == []


def test_the_time_that_has_surely_passed(clocks, tmp_path):
    health = Health()
    wall_clock.WallClock(tmp_path, health).save()
    clocks.wall -= DAY
    floor = wall_clock.WallClock(tmp_path, health)
    clocks.run(7200)
    floor.look()
    assert floor.not_before() == T0 + 7200
    assert "1440 min behind" in health.problems()[0].detail

    clocks.wall += 3 * DAY
    floor.look()
    assert floor.not_before() == T0 + 7200  # Not believed at once,
    clocks.run(3601)
    floor.look()
    assert floor.not_before() == clocks.wall  # but after an hour.

    clocks.wall, clocks.synchronised = T0, True
    floor.look()
    assert floor.not_before() == T0


@pytest.mark.parametrize("text", ["", "nan", "inf", "\0\0", "\xff"])
def test_a_damaged_clock_file_is_no_knowledge(tmp_path, text):
    (tmp_path / "clock").write_bytes(text.encode("latin-1"))
    assert abs(wall_clock.WallClock(tmp_path, Health()).not_before() - time.time()) < 60
