"""What the comfort policy is told of its devices."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from tests.actuators.parts import config, serving
from vitalgate.api import Message
from vitalgate.api.testing import FakeBus, FakeInlet
from vitalgate_plugins.actuators import home_assistant, zigbee2mqtt

ROOM = 'plugins.comfort.rooms.a = {thermostat = "t", lights = ["l"], media_player = "p"}\n'
ZIGBEE = """
plugins.zigbee2mqtt.thermostats.t.topic = "z/t"
plugins.zigbee2mqtt.lights = {l.topic = "z/l", other.topic = "z/other"}
"""
HASS = """
[plugins.home_assistant]
url = "{url}"
token = {{env = "TOKEN"}}
thermostats.t.entity = "climate.t"
lights.l.entity = "light.l"
media_players.p.entity = "media_player.p"
"""


@asynccontextmanager
async def running(source, bus=None):
    inlet = FakeInlet()
    task = asyncio.create_task(source.run(inlet, bus))
    try:
        async with asyncio.timeout(30):
            yield inlet
    finally:
        task.cancel()


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


def reports(inlet):
    return [(each.target, each.params["on"], each.params["level"]) for each in inlet.requests]


async def test_zigbee_passes_on_changes_only(tmp_path):
    assert not zigbee2mqtt.vitalgate_sources(config(tmp_path, ZIGBEE))
    (source,) = zigbee2mqtt.vitalgate_sources(config(tmp_path, ROOM + ZIGBEE))
    async with running(source, bus := FakeBus()) as inlet:
        await until(lambda: len(bus._listeners) == 2)
        for topic, payload, retained in [
            ("z/t", b'{"occupied_heating_setpoint": 20}', True),
            ("z/t", b'{"occupied_heating_setpoint": 20, "local_temperature": 19}', False),
            ("z/t", b'{"occupied_heating_setpoint": NaN}', False),
            ("z/t", b'{"occupied_heating_setpoint": 5}', True),
            ("z/other", b'{"state": "ON"}', False),
            ("z/l", b"\xff[", False),
            ("z/l", b'{"state": "ON", "brightness": 127}', False),
            ("z/l", b'{"state": "OFF", "brightness": 127}', False),
        ]:
            bus.deliver(Message(topic, payload, retained))
        await until(lambda: len(inlet.requests) >= 3)
    assert sorted(reports(inlet)) == [("l", False, None), ("l", True, 50), ("t", True, 20)]


@pytest.fixture
def polled(tmp_path, monkeypatch):
    monkeypatch.setenv("TOKEN", "t0ken")
    monkeypatch.setattr(home_assistant, "_WATCH_EVERY_S", 0)
    return lambda url: home_assistant.vitalgate_sources(
        config(tmp_path, ROOM + HASS.format(url=url))
    )[0]


async def test_home_assistant_is_polled_in_its_own_units(polled):
    states = {
        "config": {"unit_system": {"temperature": "°F"}},
        "climate.t": {"state": "heat", "attributes": {"temperature": 68}},
        "light.l": {"state": "unavailable", "attributes": {}},
        "media_player.p": {"state": "playing", "attributes": {"volume_level": 0.25}},
    }
    with serving(lambda request: (200, states[request.path.rpartition("/")[2]])) as (url, _):
        async with running(polled(url)) as inlet:
            await until(lambda: len(inlet.requests) == 2)
            states["media_player.p"] = {"state": "paused", "attributes": {}}
            await until(lambda: len(inlet.requests) == 3)
    assert reports(inlet) == [("t", True, 20), ("p", True, 25), ("p", False, None)]


async def test_a_refused_token_ends_the_polling(polled):
    with serving(lambda _: (401, {})) as (url, requests):
        async with running(polled(url)) as inlet:
            await until(lambda: inlet.problems)
            await asyncio.sleep(0.05)
    assert len(requests) == 1
    assert "refused the token" in inlet.problems[0][2]
