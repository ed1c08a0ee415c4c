"""Which messages become events."""

import json
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import msgspec
import pytest

from vitalgate.api import Decision, Message, Outcome, Policy, Reason
from vitalgate.config.settings import GatewaySettings
from vitalgate.features.home_assistant.events import Events
from vitalgate.store import open_store
from vitalgate.store.journal import Entry


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as opened:
        yield opened


def decide(store, passed=True, policy="door", wearer="ann"):
    fields = {"action": "unlock", "summary": "For Ann", "target": "front", "t": time.time()}
    decision = Decision(reasons=[Reason("rule", passed)], policy=policy, wearer=wearer, **fields)
    return store.journal.record([decision])[0]


def message(entry, retained=False):
    return Message("", msgspec.json.encode(entry.as_json()), retained)


async def relayed(store, level, heard, **settings):
    events = []

    async def each_message():
        for each in heard:
            yield each

    @asynccontextmanager
    async def listen(_):
        yield each_message()

    async def publish(_, payload):  # It takes no `retain`.
        events.append(json.loads(payload))

    async def call(work):
        return work(store)

    policies = [Policy(name=name, commands=[("unlock", "front")]) for name in ("door", "trial")]
    gateway = SimpleNamespace(
        settings=GatewaySettings(home_assistant=settings),
        plugins=SimpleNamespace(policies=policies, dry_run={"trial"}),
        bus=SimpleNamespace(listen=listen, publish=publish),
        storage=SimpleNamespace(call=call),
    )
    await Events(gateway, "g").relay(level)
    return events


async def test_each_real_decision_fires_once(store):
    refusal, grant = decide(store, False), decide(store)
    another_gateways = replace(grant, decision=replace(grant.decision, t=1.0))
    unjournalled = Entry(0, replace(grant.decision, policy="alarm", target=None), None)
    heard = [
        message(decide(store), retained=True),
        *(Message("", junk) for junk in (b"", b"[]", b"\xff", b'{"x":' + b"[" * 100_000)),
        message(decide(store, policy="trial")),
        *map(message, [another_gateways, replace(grant, id=1 << 63)]),
        *map(message, [refusal, grant, grant, unjournalled]),
    ]
    events = await relayed(store, "decision", heard)
    expected = [(refusal.id, "refused"), (grant.id, "granted"), (0, "granted")]
    assert [(each["id"], each["event_type"]) for each in events] == expected


async def test_only_a_good_outcome_is_a_success(store):
    first, second = decide(store), decide(store)
    heard = [
        first,
        replace(first, outcome=Outcome("unreachable", retry=True)),
        replace(first, outcome=Outcome("confirmed", ok=True)),
        replace(second, outcome=Outcome("jammed")),
    ]
    events = await relayed(store, "outcome", map(message, heard))
    assert [(each["event_type"], each["outcome"]) for each in events] == [
        ("retrying", "unreachable"),
        ("succeeded", "confirmed"),
        ("failed", "jammed"),
    ]


async def test_a_hidden_wearer_is_not_named(store):
    heard = [message(decide(store, wearer=wearer)) for wearer in ("ann", "bob", None)]
    events = await relayed(store, "decision", heard, wearers=["ann"])
    assert [("wearer" in each, "summary" in each) for each in events] == [
        (True, True),
        (False, False),
        (False, False),
    ]
