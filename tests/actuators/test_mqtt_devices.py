"""Simulated locks, lights and switches on MQTT."""

import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.actuators.parts import decision
from vitalgate.api import Message
from vitalgate.api.testing import FakeBus
from vitalgate.api.testing._simulation import SimulatedClock, SimulatedLoop
from vitalgate_plugins.actuators import nuki, zigbee2mqtt, zwave
from vitalgate_plugins.actuators.confirm import Device
from vitalgate_plugins.actuators.zigbee2mqtt import Switch

QUICK = {"topic": "z/it", "confirm_s": 0.05}
ZIGBEE = zigbee2mqtt.lock("it", Device(**QUICK))
NUKI = nuki.lock("it", nuki.Lock(**QUICK))
HUB = nuki.lock("it", nuki.Lock(**QUICK, api="hub"))
ZWAVE = zwave.lock("it", zwave.Lock(**QUICK, settle_s=0.01))
LIGHT = zigbee2mqtt.light("it", Device(**QUICK))
THERMOSTAT = zigbee2mqtt.thermostat("it", zigbee2mqtt.Thermostat(**QUICK, step_c=0.5))
MODE, JAM = "it/98/0/currentMode", "it/113/0/Access_Control/Lock_state"


def act(actuator, decision, bus):
    """On simulated time, so that waiting for a silent device costs nothing."""
    with asyncio.Runner(loop_factory=lambda: SimulatedLoop(SimulatedClock(0, 0.001))) as runner:
        return runner.run(actuator.act(decision, bus))


def says(topic, payload, retained=False):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    return Message(f"z/{topic}", text.encode(), retained)


def answering(*replies):
    """Its device answers the first message alone."""
    answers = iter([replies])
    return FakeBus(lambda _: next(answers, ()))


LOCKED = says("it", {"lock_state": "locked"})
BRIDGE_GONE = says("bridge/state", {"state": "offline"}, retained=True)


@pytest.mark.parametrize(
    ("lock", "replies", "state"),
    [
        (ZIGBEE, [BRIDGE_GONE], "unreachable"),
        (ZIGBEE, [says("it/availability", "offline", retained=True)], "unreachable"),
        (ZIGBEE, [says("bridge/state", {"state": "online"}, retained=True), LOCKED], "confirmed"),
        # A will that fired after the bridge had reconnected.
        (ZIGBEE, [BRIDGE_GONE, LOCKED], "confirmed"),
        # A bridge that starts publishes its cache, unretained.
        (ZIGBEE, [BRIDGE_GONE, says("bridge/state", {"state": "online"}), LOCKED], "unconfirmed"),
        (NUKI, [says("it/commandResponse", 0)], "unconfirmed"),
        (NUKI, [says("it/commandResponse", 0x42)], "jammed"),
        (NUKI, [says("it/commandResponse", 0x45)], "failed"),
        (NUKI, [says("it/commandResponse", 0x42, retained=True), says("it/state", 1)], "confirmed"),
        (NUKI, [says("it/connected", "false", retained=True)], "unreachable"),
        (HUB, [says("it/lock/action", "ack")], "unconfirmed"),
        (HUB, [says("it/lock/action", "denied")], "failed"),
        (HUB, [says("it/lock/state", "locking"), says("it/lock/state", "locked")], "confirmed"),
        (HUB, [says("it/lock/state", "motorBlocked")], "jammed"),
        (HUB, [says("it/maintenance/mqttConnectionState", "offline", True)], "unreachable"),
        (ZWAVE, [says(MODE, 255)], "confirmed"),
        (ZWAVE, [says(MODE, {"time": 1746684800000, "value": 255})], "confirmed"),
        (ZWAVE, [says(MODE, 255, retained=True)], "unconfirmed"),
        (ZWAVE, [says("it/98/0/targetMode", 255), says(MODE, 0)], "unconfirmed"),
        (ZWAVE, [says(MODE, 254)], "jammed"),
        (ZWAVE, [says(MODE, 255), says(JAM, {"value": 11})], "jammed"),
        (ZWAVE, [says(JAM, 11, retained=True), says(JAM, 0), says(MODE, 255)], "confirmed"),
        (ZWAVE, [says("it/status", {"value": False, "status": "Dead"}, True)], "unreachable"),
        (ZWAVE, [says("it/status", {"value": True, "status": "Asleep"}, True)], "unconfirmed"),
    ],
)
def test_what_a_locks_replies_come_to(lock, replies, state):
    outcome = act(lock, decision("lock"), answering(*replies))
    assert (outcome.state, outcome.ok) == (state, state == "confirmed")
    assert not (state == "jammed" and outcome.retry)


@pytest.mark.parametrize(
    ("lock", "action", "sent"),
    [
        (ZWAVE, "lock", [says("it/98/0/targetMode/set", 255)]),
        (
            zwave.lock("it", zwave.Lock(**QUICK, layout="named")),
            "unlock",
            [says("it/door_lock/endpoint_0/targetMode/set", 0)],
        ),
        (HUB, "unlock", [says("it/lock/action", "unlock"), says("it/lock/query/lockstate", 1)]),
        (nuki.lock("it", nuki.Lock(**QUICK, unlatch=True)), "unlock", [says("it/lockAction", 3)]),
        (nuki.lock("it", nuki.Lock(**QUICK, unlatch=True)), "lock", [says("it/lockAction", 2)]),
    ],
)
def test_a_silent_lock_is_commanded_once(lock, action, sent):
    outcome = act(lock, decision(action), bus := FakeBus())
    assert (outcome.state, bus.published) == ("unconfirmed", sent)


def test_a_lock_that_relocks_at_once_did_still_open():
    bus = answering(says("it/state", 3), says("it/state", 4), says("it/state", 1))
    assert (act(NUKI, decision("unlock"), bus)).state == "confirmed"


@pytest.mark.parametrize(("base", "bridge"), [("z/up", "up/bridge"), ("other", "bridge")])
def test_a_base_topic_holds_for_the_devices_under_it(base, bridge):
    lock = zigbee2mqtt.lock("it", Device(topic="z/up/it", confirm_s=0.05), base)
    outcome = act(lock, decision("lock"), answering(says(f"{bridge}/state", "offline")))
    assert outcome.detail == "Zigbee2MQTT is offline"


@pytest.mark.parametrize(
    ("params", "sent", "report", "ok"),
    [
        ({}, {"state": "ON"}, {"state": "ON"}, True),
        ({}, {"state": "ON"}, {"state": "OFF"}, False),
        ({"brightness": 0}, {"state": "OFF"}, {"state": "OFF"}, True),
        ({"brightness": 0.1}, {"state": "ON", "brightness": 1}, {"brightness": 1}, True),
        ({"brightness": 50}, {"state": "ON", "brightness": 127}, {}, False),
        ({"brightness": 50}, {"state": "ON", "brightness": 127}, {"brightness": 125}, True),
        ({"brightness": 50}, {"state": "ON", "brightness": 127}, {"brightness": 254}, False),
        ({"kelvin": 2700}, {"state": "ON", "color_temp": 370}, {}, True),
        ({"rgb": (9, 0, 3)}, {"state": "ON", "color": {"r": 9, "g": 0, "b": 3}}, {}, True),
    ],
)
def test_a_light(params, sent, report, ok):
    bus = answering(says("it", {"state": "ON", **report}))
    outcome = act(LIGHT, decision("turn_on", event={}, **params), bus)
    assert (outcome.ok, bus.published[0]) == (ok, says("it/set", sent))


@pytest.mark.parametrize(("left", "ok"), [("OFF", True), ("ON", False)])
def test_one_gang_of_a_switch(left, ok):
    switch = zigbee2mqtt.switch("it", Switch(**QUICK, state_key="state_left"))
    bus = answering(says("it", {"state_left": left, "state_right": "OFF"}))
    assert act(switch, decision("turn_off"), bus).ok == ok
    assert bus.published[0] == says("it/set", {"state_left": "OFF"})


@pytest.mark.parametrize(("celsius", "sent"), [(20.8, 21.0), (60, 60.0)])
def test_a_setpoint_is_rounded_to_the_thermostats_step(celsius, sent):
    bus = answering(says("it", {"occupied_heating_setpoint": int(sent)}))
    assert act(THERMOSTAT, decision("set_temperature", celsius=celsius), bus).ok
    assert bus.published == [says("it/set", {"occupied_heating_setpoint": sent})]


@pytest.mark.parametrize(
    ("device", "action", "params", "cause"),
    [
        (LIGHT, "turn_on", {"brightness": 255}, "params.brightness"),
        (LIGHT, "turn_on", {"brightness": True}, "params.brightness"),
        (LIGHT, "turn_on", {"rgb": [1, 2]}, "params.rgb"),
        (LIGHT, "turn_on", {"rgb": [1, 2, 3], "kelvin": 2700}, "not both"),
        (LIGHT, "turn_on", {"event": {}, "brigthness": 5}, "'brigthness'"),
        (THERMOSTAT, "set_temperature", {}, "params.celsius"),
        (THERMOSTAT, "set_temperature", {"celsius": float("nan")}, "params.celsius"),
    ],
)
def test_bad_params_are_named_and_nothing_is_sent(device, action, params, cause):
    outcome = act(device, decision(action, **params), bus := FakeBus())
    assert (outcome.state, outcome.retry, bus.published) == ("failed", False, [])
    assert cause in outcome.detail


KEYS = st.sampled_from(["state", "lock_state", "value", "status", "occupied_heating_setpoint"])
VALUES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just(10**400)
REPORTS = st.binary() | st.recursive(
    VALUES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=4
).map(lambda value: json.dumps(value).encode())


@pytest.mark.parametrize(
    ("device", "noisy", "answer"),
    [
        (ZIGBEE, ["it", "it/availability"], LOCKED),
        (NUKI, ["it/state", "it/connected"], says("it/state", 1)),
        (zwave.lock("it", zwave.Lock(**QUICK, settle_s=0)), [MODE, "it/status"], says(MODE, 255)),
        (THERMOSTAT, ["it"], says("it", {"occupied_heating_setpoint": 20})),
    ],
)
@given(report=REPORTS | st.just(b"[" * 60_000))
def test_no_report_hides_the_answer_that_follows_it(device, noisy, answer, report):
    bus = answering(*(Message(f"z/{topic}", report) for topic in noisy), answer)
    assert act(device, decision(device.actions[-1], celsius=20), bus).ok
