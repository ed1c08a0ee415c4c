"""The contacts hear of it when a plugin that alarms rest on is out."""

import numpy as np
import pytest

from tests.rig.simulated import plugin
from vitalgate.api import Detector, Estimates, Kind, Policy

CONTACT = '[[plugins.care.contacts]]\ntarget = "carer"\nwearers = ["ann"]'


@pytest.fixture
def site(gateway):
    def start(*, raises_alarms=True):
        broken = set()

        def measure(windows):
            assert "level" not in broken
            return Estimates(level=np.ones(len(windows)))

        def on_reading(world, wearer):
            assert "siren" not in broken

        gives = [Kind("level", label="Level")]
        level = Detector(
            name="level", gives=gives, every_s=1, window_s=1, needs={"ecg": 50}, measure=measure
        )
        siren = Policy(
            name="siren", reads=["level"], on_reading=on_reading, raises_alarms=raises_alarms
        )
        g = gateway(
            CONTACT,
            plugins={"own": plugin(level, siren)},
            only=["care", "siren"],
            targets={"carer": ["notify"]},
            strict=False,
            step_s=0.5,
        )
        g.keep_sending("band", ecg=np.zeros(50))
        g.advance(3)
        return g, broken

    return start


def health(g):
    answer = g.http("GET", "/healthz")
    return answer.status, answer.text.strip()


@pytest.mark.parametrize("name", ["level", "siren"])
def test_the_alarm_calls_the_contacts_and_clears_when_the_plugin_is_back(site, name):
    g, broken = site()
    assert health(g) == (200, "ok")
    broken.add(name)
    g.advance(15)
    (alarm,) = g.alarms()
    assert alarm.urgent
    assert f'"{name}" has stopped working' in alarm.text
    assert [each.target for each in g.acts] == ["carer"]
    assert health(g) == (503, f"in quarantine: {name}")

    broken.clear()
    g.advance(55)
    assert health(g) == (200, "ok")
    assert not g.alarms()[0].urgent
    assert "running again" in g.acts[-1].summary
    g.answer("close")
    assert g.alarms() == []


def test_one_failure_shows_in_the_health_and_wakes_no_one(site):
    g, broken = site()
    broken.add("level")
    g.advance(3)
    assert health(g)[0] == 503
    broken.clear()
    g.advance(12)
    assert (health(g)[0], g.alarms(), g.acts) == (200, [], [])


def test_a_plugin_that_no_alarm_rests_on_raises_none(site):
    g, broken = site(raises_alarms=False)
    broken.add("level")
    g.advance(15)
    assert g.on_engine(lambda engine: engine.quarantine.holds("level", "band", g.now))
    assert (health(g)[0], g.alarms()) == (200, [])


def test_a_restart_that_mends_it_stands_the_contacts_down(site):
    g, broken = site()
    broken.add("siren")
    g.advance(15)
    broken.clear()
    g.take_off("band")
    g.restart()
    g.advance(125)
    assert "running again" in g.acts[-1].summary


@pytest.mark.parametrize("befalls", ["restart", "crash", "step_clock"])
def test_forgetting_the_fault_gives_no_all_clear(site, befalls):
    g, broken = site()
    broken.add("siren")
    g.advance(15)
    getattr(g, befalls)(10)
    g.advance(20)
    assert [each.summary for each in g.acts] == [each.text for each in g.alarms()] != []
