"""Journal first, then act: once for a door, until delivered for an alarm."""

import asyncio
import time
from unittest.mock import AsyncMock

import pytest

from vitalgate.api import Actuator, Decision, Outcome, Reason
from vitalgate.runtime.delivery.dispatch import Dispatcher
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import open_store

DONE = Outcome("done", ok=True)


class Bus:
    def __init__(self, down_for=0):
        self.down_for, self.topics = down_for, []
        self.connected = asyncio.Event()
        self.connected.set()

    async def publish(self, topic, payload, confirm=False):
        self.down_for -= 1
        if self.down_for >= 0:
            raise ConnectionError("down")
        self.topics.append(topic)


def decision(passed=True, age_s=0, target="thing", **fields):
    reasons, t = [Reason("rule", passed)], time.time() - age_s
    return Decision(
        action="do", summary="", reasons=reasons, target=target, policy="p", t=t, **fields
    )


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as opened:
        yield opened


def dispatcher(store, *results, bus=None, timeout_s=30):
    """A dispatcher whose actuator gives, or raises, these in turn. Also the list of its calls."""
    calls, health = [], Health()

    async def act(decision, bus):
        calls.append(decision)
        result = results[len(calls) - 1]
        if isinstance(result, Exception):
            raise result
        return result or await asyncio.Event().wait()

    actuator = Actuator(target="thing", actions=["do"], act=act, timeout_s=timeout_s)
    storage = Storage(store, 1, health)
    return Dispatcher([actuator], storage, bus or Bus(), health, AsyncMock()), calls


async def outcome_of(dispatcher, decision):
    (entry,) = await dispatcher.submit([decision])
    return (await dispatcher.settled(entry, 60)).outcome


@pytest.mark.parametrize(
    ("result", "state"),
    [(ConnectionError("down"), "unreachable"), (KeyError("bug"), "unknown"), (None, "unknown")],
)
async def test_an_unlock_gets_one_attempt(store, result, state):
    made, calls = dispatcher(store, result, DONE, timeout_s=0.05)
    assert (await outcome_of(made, decision(valid_s=60))).state == state
    assert (len(calls), store.journal.recover()) == (1, [])


async def test_nothing_refused_late_or_repeated_is_done(store):
    made, calls = dispatcher(store, DONE)
    assert await outcome_of(made, decision(passed=False)) is None
    assert (await outcome_of(made, decision(age_s=6, valid_s=5))).state == "expired"
    assert await outcome_of(made, decision(key="k", valid_s=60)) == DONE
    assert await outcome_of(made, decision(key="k", valid_s=60)) == DONE
    assert len(calls) == 1


async def test_nothing_is_done_that_cannot_be_journalled(store):
    made, calls = dispatcher(store, DONE)
    store.db.execute("PRAGMA query_only = ON")
    assert (await made.submit([decision()]), calls) == ([], [])


async def test_an_alarm_waits_out_a_lost_broker(store):
    bus = Bus(down_for=2)
    made, _ = dispatcher(store, bus=bus)
    assert (await outcome_of(made, decision(target=None, durable=True, valid_s=60))).ok
    assert bus.topics == ["vitalgate/decision/p"]


async def test_a_retry_never_follows_newer_word_of_the_same_matter(store):
    busy = Outcome("failed", "503", retry=True)
    made, calls = dispatcher(store, busy, busy, DONE, DONE)
    fields = {"durable": True, "valid_s": 60, "params": {"thread": "fall"}}
    entries = await made.submit([decision(wearer=who, **fields) for who in ("ann", "bob", "ann")])
    for entry in entries:
        await made.settled(entry, 60)
    states = [entry.outcome.state for entry in reversed(store.journal.recent("responders", 3))]
    assert states == ["superseded", "done", "done"]
    assert [call.wearer for call in calls] == ["ann", "bob", "ann", "bob"]


async def test_what_is_decided_as_the_broker_starts_is_still_announced(store):
    bus = Bus(down_for=99)
    bus.connected.clear()
    made, _ = dispatcher(store, bus=bus)
    running = asyncio.create_task(made.run())
    await made.submit([decision(passed=False)])
    await asyncio.sleep(0.01)
    bus.down_for = 0
    bus.connected.set()
    await asyncio.sleep(0.01)
    running.cancel()
    await asyncio.wait([running])
    assert bus.topics == ["vitalgate/decision/p"]


async def test_a_restart_takes_up_the_alarm_and_not_the_unlock(store):
    _, alarm = store.journal.record([decision(valid_s=60), decision(durable=True, valid_s=60)])
    made, calls = dispatcher(store, DONE)
    await made.recover([])
    await made.settled(alarm, 60)
    assert [call.durable for call in calls] == [True]
    assert [entry.outcome.state for entry in store.journal.recent("responders", 2)] == [
        "done",
        "unknown",
    ]


async def test_an_actuator_that_is_ready_too_late_sends_nothing(store):
    async def act(decision, bus):
        await asyncio.sleep(decision.t + decision.valid_s + 0.05 - time.time())
        await bus.publish("door/set", b"UNLOCK")

    bus, health, actuator = Bus(), Health(), Actuator(target="thing", actions=["do"], act=act)
    made = Dispatcher([actuator], Storage(store, 1, health), bus, health, AsyncMock())
    assert not (await outcome_of(made, decision(valid_s=0.5))).ok
    assert bus.topics == []
