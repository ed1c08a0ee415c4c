"""Reactions and dry runs."""

import asyncio
from dataclasses import replace
from unittest.mock import AsyncMock

import pytest

from tests.daemon.test_dispatch import DONE, Bus, decision
from tests.rig.processes import wait_until
from vitalgate.api import Actuator, Outcome, VitalgateError
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.config.settings import Reaction
from vitalgate.runtime.delivery.dispatch import Dispatcher
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import open_store

DOOR = """
[plugins.zigbee2mqtt]
locks.bolt.topic = "zigbee2mqtt/door"
lights.lamp.topic = "zigbee2mqtt/lamp"
[broker.clients.zigbee]
password = {env = "PATH"}
topics = ["zigbee2mqtt/#"]
[plugins.access.doors.front]
lock = "bolt"
"""


class Rig:
    def __init__(self, store, *rules, dry_run=(), result=DONE):
        self.done, self.bus, health = [], Bus(), Health()

        async def act(decision, bus):
            self.done.append(decision)
            return result if decision.target == "thing" else DONE

        actuators = [
            Actuator(target="thing", actions=["do"], act=act),
            Actuator(target="phone", actions=["notify"], act=act),
        ]
        rules = [Reaction(**{"policy": "p", "do": "notify", "target": "phone"} | r) for r in rules]
        self.told = AsyncMock()
        self.dispatcher = Dispatcher(
            actuators, Storage(store, 8, health), self.bus, health, self.told, rules, dry_run
        )

    async def submit(self, *decisions):
        entries = await self.dispatcher.submit(decisions)
        announcing = asyncio.create_task(self.dispatcher.run())
        while self.dispatcher._deliveries.tasks or self.dispatcher._announcements._queue.qsize():
            await asyncio.sleep(0.01)
        announcing.cancel()
        return entries

    @property
    def targets(self):
        return [each.target for each in self.done]


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as opened:
        yield opened


@pytest.mark.parametrize(
    ("rule", "passed", "result", "targets"),
    [
        ({}, True, DONE, ["thing", "phone"]),
        ({}, False, DONE, []),
        ({"granted": False}, False, DONE, ["phone"]),
        ({"action": "other"}, True, DONE, ["thing"]),
        ({"policy": "q"}, True, DONE, ["thing"]),
        ({"outcome": ["jammed"]}, True, DONE, ["thing"]),
        ({"outcome": ["jammed"]}, True, Outcome("jammed"), ["thing", "phone"]),
        ({"policy": "reaction"}, True, DONE, ["thing"]),
    ],
)
async def test_a_reaction_follows_just_its_cause(store, rule, passed, result, targets):
    rig = Rig(store, rule, result=result)
    assert len(await rig.submit(decision(passed))) == 1
    assert rig.targets == targets


async def test_a_repeated_request_sends_one_message_which_is_retried_and_names_the_cause(store):
    rig = Rig(store, {"params": {"title": "Door"}})
    for _ in range(2):
        await rig.submit(decision(key="once", wearer="ann"))
    _, message = rig.done
    assert (message.durable, message.wearer, message.params["title"]) == (True, "ann", "Door")
    assert message.params["event"]["reasons"][0]["text"] == "rule"


async def test_what_a_silent_alarm_sets_off_is_an_alarm_too_and_sets_off_nothing(store):
    rig = Rig(store, {"policy": "alarm"}, {"policy": "alarm", "outcome": ["done"]})
    await rig.submit(replace(decision(target=None, durable=True), policy="alarm"))
    assert [each.policy for each in rig.done] == ["alarm"]


async def test_a_dry_run_logs_and_does_nothing_now_or_after_a_restart(store):
    rehearsal = Rig(store, {}, dry_run={"p"})
    payment = decision(key="purchase", durable=True, valid_s=600)
    entries = await rehearsal.submit(payment, decision(passed=False))
    assert [each.outcome.state for each in entries] == ["dry_run"] * 2
    assert rehearsal.done == []
    assert set(rehearsal.bus.topics) == {"vitalgate/dry_run/p", "vitalgate/dry_run/reaction"}

    real = Rig(store)
    await real.dispatcher.recover(["p"])
    await real.submit()
    assert (real.done, real.told.call_count) == ([], 0)
    await real.submit(payment)
    assert real.targets == ["thing"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('policy = "access"\ndo = "unlock"\ntarget = "bolt"', "only a policy that checks"),
        ('policy = "acess"\ndo = "turn_on"\ntarget = "lamp"', "did you mean 'access'"),
        ('policy = "access"\ndo = "turn_on"\ntarget = "lump"', "did you mean 'lamp'"),
    ],
)
def test_a_wrong_reaction_is_refused_at_load(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(f"{DOOR}[[reactions]]\n{text}")
    with pytest.raises(VitalgateError, match=message):
        Plugins(ConfigFile(tmp_path / "c.toml"))


def test_dry_run_is_for_policies_and_never_silently_ignored(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text(f"{DOOR}[plugins.access]\ndry_run = true")
    assert Plugins(ConfigFile(path)).dry_run == {"access"}
    path.write_text(DOOR.replace("locks.bolt", "dry_run = true\nlocks.bolt"))
    with pytest.raises(VitalgateError, match="set it on the policy"):
        Plugins(ConfigFile(path))


@pytest.mark.parametrize("dry", [False, True])
def test_a_refusal_turns_a_light_on_unless_it_is_a_dry_run(daemon, connect, dry):
    rule = 'policy = "access"\ngranted = false\ndo = "turn_on"\ntarget = "lamp"'
    gateway = daemon(f"{DOOR}[[reactions]]\n{rule}")
    with open_store(gateway.folder / "data") as store:
        key = store.devices.add_terminal("reader", "access", "front").decode()
    gateway.options += ["--dry-run"] * dry
    client = connect(gateway.start().mqtt_port, "vitalgate/#", "zigbee2mqtt/#")
    assert gateway.ask("reader", key, "1", wearer="nobody")[1]["granted"] is False
    if dry:
        client.wait_for("vitalgate/dry_run/reaction")
        assert {each.topic for each in client.heard if "/dry_run/" not in each.topic} == {
            "vitalgate/status"
        }
    else:
        assert wait_until(lambda: client.json("zigbee2mqtt/lamp/set"), "light")[0]["state"] == "ON"
