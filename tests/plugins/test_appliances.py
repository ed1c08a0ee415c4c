"""Locks and thermostats are believed only on their own fresh word."""

import json

import pytest

from vitalgate.api import Decision, Message, Reason
from vitalgate.api.testing import FakeBus
from vitalgate_plugins.actuators import nuki, zigbee2mqtt
from vitalgate_plugins.actuators.confirm import Device

LOCK = Device(topic="z/door", confirm_s=0.05)


def decision(action, **params):
    return Decision(action=action, summary="", reasons=[Reason("", True)], params=params)


def answering(verb, topic, *payloads, retained=False):
    replies = [Message(topic, payload.encode(), retained) for payload in payloads]
    return FakeBus(lambda message: replies if message.topic.endswith(verb) else [])


def bolt(state):
    return json.dumps({"state": "UNLOCK", "lock_state": state})


@pytest.mark.parametrize(
    ("reports", "state"),
    [
        ([bolt("unlocked")], "confirmed"),
        (["{", "[]", bolt("locked"), bolt("not_fully_locked"), bolt("unlocked")], "confirmed"),
        ([bolt("not_fully_locked")], "jammed"),
        (['{"state": "UNLOCK"}'], "unconfirmed"),
        ([bolt("locked")], "unconfirmed"),
        ([], "unconfirmed"),
    ],
)
async def test_a_zigbee_lock(reports, state):
    bus = answering("/set", "z/door", *reports)
    outcome = await zigbee2mqtt.lock("front", LOCK).act(decision("unlock"), bus)
    assert (outcome.state, outcome.ok) == (state, state == "confirmed")
    assert [m.payload for m in bus.published if m.topic == "z/door/set"] == [b'{"state": "UNLOCK"}']


async def test_a_retained_report_confirms_nothing():
    bus = answering("/set", "z/door", bolt("unlocked"), retained=True)
    assert not (await zigbee2mqtt.lock("front", LOCK).act(decision("unlock"), bus)).ok


async def test_a_silent_lock_is_asked_and_its_own_state_is_reported():
    bus = answering("/get", "z/door", bolt("locked"))
    outcome = await zigbee2mqtt.lock("front", LOCK).act(decision("unlock"), bus)
    assert (outcome.state, outcome.detail) == ("unconfirmed", "the device reports locked")


@pytest.mark.parametrize(
    ("action", "sent", "reports", "state"),
    [
        ("unlock", b"1", ["2", "3"], "confirmed"),
        ("lock", b"2", ["4", "1"], "confirmed"),
        ("lock", b"2", ["4", "254"], "jammed"),
        ("unlock", b"1", ["255"], "unconfirmed"),
    ],
)
async def test_a_nuki_lock(action, sent, reports, state):
    bus = answering("/lockAction", "z/door/state", *reports)
    outcome = await nuki.lock("front", nuki.Lock(**LOCK.model_dump())).act(decision(action), bus)
    assert (outcome.state, outcome.ok) == (state, state == "confirmed")
    assert bus.published == [Message("z/door/lockAction", sent)]


@pytest.mark.parametrize(("reported", "ok"), [(21.5, True), (19, False), ("21.5", False)])
async def test_a_thermostat(reported, ok):
    device = zigbee2mqtt.Thermostat(
        topic="z/t", setpoint="current_heating_setpoint", confirm_s=0.05
    )
    bus = answering("/set", "z/t", json.dumps({device.setpoint: reported}))
    outcome = await zigbee2mqtt.thermostat("t", device).act(
        decision("set_temperature", celsius=21.5), bus
    )
    assert outcome.ok == ok
    assert bus.published[0] == Message("z/t/set", b'{"current_heating_setpoint": 21.5}')
