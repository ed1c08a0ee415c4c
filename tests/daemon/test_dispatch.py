"""Journal first, then act: once for a door, until delivered for an alarm."""

import asyncio
import sqlite3
import threading
from contextlib import closing
from dataclasses import dataclass, replace

import pytest

from tests.rig.simulated import T0, fill_disk, plugin
from vitalgate import wiring
from vitalgate.api import (
    Actuator,
    Command,
    Decision,
    Outcome,
    Policy,
    Reason,
    RefusedError,
    State,
    testing,
)
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.quarantine import run_directly
from vitalgate.runtime.clock import Clock
from vitalgate.runtime.delivery import deliveries
from vitalgate.runtime.gateway import LiveGateway
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import chain, open_store

DAY = 86_400
DONE = Outcome("done", ok=True)
BUSY = Outcome("failed", "the server answered 503", retry=True)
PAGE = {"target": "pager", "durable": True, "valid_s": DAY}


def decision(passed=True, target="thing", t=T0, **fields):
    reasons = [Reason("rule", passed)]
    return Decision(
        action="do", summary="", reasons=reasons, target=target, policy="p", t=t, **fields
    )


class Site:
    """A gateway with a `thing` that answers by the `script`, and a pager that is out of reach."""

    def __init__(self, gateway, *script, config="", step_s=0.05):
        self.script, self.calls, self.paged, self.uplink = list(script), [], [], False
        actuators = [
            Actuator(target="thing", actions=["do"], act=self._act),
            Actuator(target="pager", actions=["do", "send"], act=self._page),
        ]
        plugins = {"site": plugin(Policy(name="p"), *actuators)}
        self.g = gateway(
            config, plugins=plugins, only=["p"], real=["thing", "pager"], step_s=step_s
        )

    async def _act(self, decision, bus):
        self.calls.append(decision)
        result = self.script.pop(0) if self.script else DONE
        if isinstance(result, Exception):
            raise result
        return await result(bus) if callable(result) else result

    async def _page(self, decision, bus):
        if not self.uplink:
            raise ConnectionError("no route")
        if decision.key == "indigestible":
            return BUSY
        self.paged.append(decision.key)
        return DONE

    def submit(self, *decisions, age_s=0):
        stamped = [replace(each, t=self.g.now - age_s) for each in decisions]
        return self.g.run(self.g.core.dispatcher.submit(stamped))

    def page(self, *keys, **fields):
        return self.submit(*(decision(**PAGE | fields, key=key) for key in keys))

    def outcome_of(self, decision, **options):
        (entry,) = self.submit(decision, **options)
        return self.g.run(self.g.core.dispatcher.settled(entry, 60)).outcome

    def reconnect(self):
        self.uplink = True
        self.g.advance(130)

    def states(self):
        return [each.outcome and each.outcome.state for each in self.g.journal()]

    def announced(self):
        return [each.topic for each in self.g.published if "/decision/" in each.topic]

    def outbox(self):
        with self.g.store() as store:
            return [each.decision.key for each in store.journal.outbox()]


async def hang(bus):
    await asyncio.Event().wait()


@pytest.mark.parametrize(
    ("result", "state"),
    [(ConnectionError("down"), "unreachable"), (KeyError("bug"), "unknown"), (hang, "unknown")],
)
def test_an_unlock_gets_one_attempt(gateway, result, state):
    site = Site(gateway, result)
    assert site.outcome_of(decision(valid_s=600)).state == state
    site.g.restart()
    site.g.advance(10)
    assert (len(site.calls), site.outbox()) == (1, [])


def test_nothing_refused_late_or_repeated_is_done(gateway):
    site = Site(gateway)
    assert site.outcome_of(decision(passed=False)) is None
    assert site.outcome_of(decision(valid_s=5), age_s=6).state == "expired"
    assert site.outcome_of(decision(key="k", valid_s=60)) == DONE
    assert site.outcome_of(decision(key="k", valid_s=60)) == DONE
    assert len(site.calls) == 1


def test_an_alarm_waits_out_a_lost_broker(gateway):
    site = Site(gateway)
    site.g.bus.connected.clear()
    site.submit(decision(target=None, durable=True, valid_s=60))
    site.g.advance(5)
    site.g.bus.connected.set()
    site.g.advance(20)
    assert (site.announced(), site.states()) == (["vitalgate/decision/p"], ["published"])


def test_a_retry_never_follows_newer_word_of_the_same_matter(gateway):
    site = Site(gateway, BUSY, BUSY)
    fields = {"durable": True, "valid_s": 60, "params": {"thread": "fall"}}
    site.submit(*(decision(wearer=who, **fields) for who in ("ann", "bob", "ann")))
    site.g.advance(5)
    assert site.states() == ["superseded", "done", "done"]
    assert [call.wearer for call in site.calls] == ["ann", "bob", "ann", "bob"]


def test_what_is_decided_as_the_broker_starts_is_still_announced(gateway, monkeypatch):
    def not_yet_connected(device):
        bus = testing.FakeBus(device)
        bus.connected.clear()
        return bus

    monkeypatch.setattr("vitalgate.api.testing._gateway.FakeBus", not_yet_connected)
    site = Site(gateway)
    site.submit(decision(passed=False))
    site.g.advance(1)
    site.g.bus.connected.set()
    site.g.advance(1)
    assert site.announced() == ["vitalgate/decision/p"]


def test_a_restart_takes_up_the_alarm_and_not_the_unlock(gateway):
    site = Site(gateway, hang)
    site.submit(decision(valid_s=60), decision(durable=True, valid_s=60))
    site.g.crash()
    assert [call.durable for call in site.calls] == [False, True]
    assert site.states() == ["unknown", "done"]


def test_an_actuator_that_is_ready_too_late_sends_nothing(gateway):
    async def slow(bus):
        await asyncio.sleep(1)
        await bus.publish("door/set", b"UNLOCK")

    site = Site(gateway, slow)
    assert not site.outcome_of(decision(valid_s=0.5)).ok
    assert "door/set" not in [each.topic for each in site.g.published]


def test_a_day_without_the_uplink_loses_no_message_and_holds_up_no_door(gateway, monkeypatch):
    monkeypatch.setattr(deliveries, "_MAX_UNDER_WAY_EACH", 5)
    site = Site(gateway, step_s=300)
    for hour in range(24):
        site.page(f"alarm {hour}", valid_s=7 * DAY)
        site.page(f"note {hour}", valid_s=1800)
        assert site.outcome_of(decision(valid_s=3)) == DONE
        site.g.advance(3600)
    assert len(site.g.core.dispatcher.deliveries.tasks) <= 5
    site.reconnect()
    site.g.advance(600)
    assert (site.paged, site.outbox()) == ([f"alarm {hour}" for hour in range(24)], [])


def test_steps_of_the_clock_lose_no_page_that_waits_and_repeat_no_unlock(gateway):
    reaction = (
        '[[reactions]]\npolicy = "p"\naction = "do"\ndo = "send"\ntarget = "pager"\nretry_s = 600'
    )
    site = Site(gateway, config=reaction, step_s=1)
    for number in range(7):
        site.g.step_clock(4 * 3600)
        assert site.outcome_of(decision(key=str(number), valid_s=3)) == DONE
    assert site.states() == ["done", "unreachable"] * 7
    site.reconnect()
    assert (site.paged, len(site.calls)) == ([f"1/p/{number}" for number in range(7)], 7)


def test_a_new_alarm_waits_out_no_back_off_and_overtakes_nothing(gateway):
    site = Site(gateway, step_s=1)
    site.page("first", "second")
    site.g.advance(100)
    assert site.states() == ["unreachable", "unreachable"]
    site.uplink = True
    site.page("third")
    assert site.paged == ["first", "second", "third"]


def test_the_outbox_keeps_its_order_over_a_restart(gateway, monkeypatch):
    monkeypatch.setattr(deliveries, "_MAX_UNDER_WAY_EACH", 5)
    site, keys = Site(gateway, step_s=1), [f"alarm {number}" for number in range(12)]
    site.page(*keys)
    site.g.crash()
    site.reconnect()
    assert site.paged == keys


def test_a_message_that_its_target_chokes_on_holds_up_no_other(gateway):
    site = Site(gateway)
    site.uplink = True
    site.page("indigestible", "alarm")
    assert (site.states(), site.outbox()) == (["failed", "done"], ["indigestible"])


def test_a_message_runs_out_while_it_waits_behind_another(gateway):
    site = Site(gateway, step_s=1)
    site.page("alarm")
    site.page("note", valid_s=60)
    site.g.advance(130)
    assert site.states() == ["unreachable", "unknown"]
    site.reconnect()
    assert site.paged == ["alarm"]


def test_what_is_erased_while_it_is_retried_is_never_sent(gateway):
    site = Site(gateway, step_s=1)
    site.g.enroll("Ann")
    site.page("erased", wearer="ann")
    site.page("kept")
    site.g.erase("Ann")
    site.reconnect()
    assert site.paged == ["kept"]


def test_an_outcome_that_comes_after_an_erasure_sets_off_no_reaction(gateway):
    async def slow(bus):
        await asyncio.sleep(2)
        return DONE

    reaction = '[[reactions]]\npolicy = "p"\noutcome = ["done"]\ndo = "send"\ntarget = "pager"'
    site = Site(gateway, slow, slow, config=reaction)
    site.g.enroll("Ann")
    site.submit(*(decision(wearer=who, valid_s=60) for who in ("ann", "bob")))
    site.g.erase("Ann")
    site.g.advance(5)
    assert [(each.policy, each.wearer) for each in site.g.decisions()] == [
        ("p", "bob"),
        ("reaction", "bob"),
    ]


def test_an_outcome_that_could_not_be_journalled_is_written_later(gateway):
    site = Site(gateway, step_s=1)
    site.page("money")
    fill_disk(site.g)
    site.reconnect()
    assert site.states() == ["unreachable"]
    fill_disk(site.g, False)
    site.g.advance(3)
    assert (site.states(), site.paged, site.outbox()) == (["done"], ["money"], [])


def test_a_parked_message_outlasts_a_journal_that_cannot_be_read(gateway, monkeypatch):
    monkeypatch.setattr(deliveries, "_MAX_UNDER_WAY_EACH", 5)
    site, keys = Site(gateway, step_s=1), [f"alarm {number}" for number in range(7)]
    journal = site.g.run(site.g.core.storage.call(lambda store: store.journal))
    get, failing = journal.get, [site.page(*keys)[5].id]

    def flaky_get(reader, id):
        if id in failing:
            failing.clear()
            raise sqlite3.OperationalError("disk I/O error")
        return get(reader, id)

    monkeypatch.setattr(journal, "get", flaky_get)
    site.reconnect()
    assert (site.paged, failing) == (keys, [])


def test_an_announcement_that_raises_ends_no_delivery(gateway):
    async def refuse(*_, **__):
        raise ValueError("Payload too large.")

    site = Site(gateway, step_s=1)
    site.g.bus.publish, site.g.strict = refuse, False
    site.page("alarm")
    assert "too large" in site.g.core.health.problems()[0].detail
    site.reconnect()
    assert site.paged == ["alarm"]


@pytest.mark.parametrize("disk_is_back_first", [False, True])
def test_an_alarm_that_cannot_be_journalled_is_paged_once_and_written_later(
    gateway, disk_is_back_first
):
    reaction = '[[reactions]]\npolicy = "p"\ndo = "send"\ntarget = "pager"'
    site = Site(gateway, config=reaction, step_s=1)
    fill_disk(site.g)
    alarm = decision(target=None, durable=True, key="fall", valid_s=DAY)
    site.submit(alarm, decision(**PAGE, key="money"))
    site.submit(alarm)
    if not disk_is_back_first:
        site.reconnect()
    fill_disk(site.g, False)
    site.g.advance(3)
    site.reconnect()
    assert (site.paged, site.announced()) == (["1/p/fall"], ["vitalgate/decision/p"])
    assert (site.states(), site.outbox()) == (["published", "done", None], [])
    with site.g.store() as store:
        assert chain.verify(store.db).faults == []


@dataclass
class Count:
    n: int = 0


def count_and_unlock(world, command):
    world.state(State("count", Count)).n += 1
    yield Decision(
        action="unlock",
        target="lock",
        summary="",
        reasons=[Reason("asked", True)],
        key=command.name,
    )


def shown_count(world):
    return [{"n": world.state(State("count", Count)).n}]


COUNTER = Policy(
    name="counter", commands=[("unlock", "lock")], on_command=count_and_unlock, view=shown_count
)


@pytest.fixture
def counter(gateway):
    options = {"only": ["counter"], "targets": {"lock": ["unlock"]}}
    return gateway(plugins={"counter": plugin(COUNTER)}, **options)


@pytest.mark.parametrize("table", ["state", "journal"])
def test_state_and_its_decision_are_stored_together_or_not_at_all(counter, table):
    counter.command("counter", "first")
    counter.crash()
    assert (counter.view("counter"), len(counter.journal())) == ([{"n": 1}], 1)

    fail = (
        f"CREATE TEMP TRIGGER fail BEFORE INSERT ON {table} BEGIN SELECT raise(FAIL, 'full'); END"
    )
    counter.run(counter.core.storage.call(lambda store: store.db.execute(fail)))
    with pytest.raises(RefusedError, match="nothing was done"):
        counter.command("counter", "second")
    counter.advance(70)
    counter.crash()
    assert (counter.view("counter"), len(counter.journal()), len(counter.acts)) == (
        [{"n": 1}],
        1,
        1,
    )


@pytest.mark.parametrize(("size", "saves"), [(100, 24), (4000, 6), (100_000, 2)])
def test_the_more_state_changes_the_less_often_it_is_saved(gateway, size, saves):
    def on_tick(world):
        world.state(State("text", list))[:] = [str(world.now).ljust(size)]

    g, statements = (
        gateway(plugins={"p": plugin(Policy(name="p", on_tick=on_tick))}, only=["p"]),
        [],
    )
    g.advance(10)
    g.run(g.core.storage.call(lambda store: store.db.set_trace_callback(statements.append)))
    g.advance(120)
    assert sum("INTO state" in each for each in statements) == pytest.approx(saves, rel=0.2)


@pytest.mark.parametrize("then", ["wait", "stop"])
def test_what_a_full_disk_refused_is_stored_later_and_never_carried_out(counter, then):
    fill_disk(counter)
    with pytest.raises(RefusedError, match="nothing was done"):
        counter.command("counter", "knock")
    counter.advance(10)
    fill_disk(counter, False)
    if then == "wait":
        counter.advance(3)
        counter.crash()
    else:
        counter.restart()
    (refusal,) = counter.decisions()
    assert (counter.view("counter"), refusal.granted, counter.acts) == ([{"n": 1}], False, [])
    assert "journal could not be written" in refusal.reasons[-1].text
    assert counter.command("counter", "knock")[0].granted  # Its key is still free.


def test_a_full_disk_does_not_hold_up_a_stop(counter):
    counter.enroll("Ann")
    with counter.store() as store:
        store.devices.pair("band", ["Ann"], signed=True)
    counter.send("band", hr=70)
    counter.advance(1)
    assert counter.core.host.counters
    fill_disk(counter)
    before = counter.now
    counter.stop()
    assert counter.now - before < 1


async def test_an_unlock_is_delivered_while_the_engines_thread_is_blocked(tmp_path):
    """On real threads, which the kit does not have."""
    blocked, release, unlocked_while = threading.Event(), threading.Event(), []

    def on_outcome(decision, outcome):
        blocked.set()
        release.wait(60)

    async def unlock(decision, bus):
        unlocked_while.append((await asyncio.to_thread(blocked.wait, 30), release.is_set()))
        return DONE

    lock = Actuator(target="lock", actions=["unlock"], act=unlock, timeout_s=40)
    file, clock = ConfigFile(None), Clock()
    plugins = Plugins(file, {"door": plugin(replace(COUNTER, on_outcome=on_outcome), lock)})
    plugins.sources = []
    settings = file.gateway.model_copy(update={"data_dir": tmp_path})
    with open_store(tmp_path) as store:
        parts = (store, testing.FakeBus(), clock, Health(clock), run_directly)
        with closing(LiveGateway(settings, plugins, *parts)) as core:
            async with wiring.serve(core, [], {}):
                try:
                    (entry,) = await core.command("counter", Command(name="knock"))
                    settled = await core.dispatcher.settled(entry, 30)
                    engine_is_free = core.host.call(lambda _: None)
                    stored = await core.storage.call(lambda it: it.journal.all("responders"))
                    assert (settled.outcome, stored[0].outcome) == (DONE, DONE)
                    assert (unlocked_while, engine_is_free.done()) == ([(True, False)], False)
                finally:
                    release.set()
