"""What a device uploads of the time that it was away. The samples are simulated."""

import numpy as np
import pytest

from tests.rig.simulated import problems, resident_template, wear
from vitalgate.api import Frame
from vitalgate_hardware.simulator.pulse import Heart, unworn
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, Walker, resting

DOOR = '[plugins.access.doors.front]\nlock = "bolt"\nallow = ["Ann"]'


def give_it_to_a_namesake(g):
    g.erase("Ann")
    g.enroll("Ann", "band")


@pytest.mark.parametrize(
    ("meanwhile", "kept_for"),
    [
        (lambda g: None, {"ann"}),
        (lambda g: g.erase("Ann"), set()),
        (lambda g: g.pair("band", "Bob"), set()),
        (give_it_to_a_namesake, set()),
    ],
)
def test_one_that_is_waiting_is_kept_for_its_wearer_or_for_no_one(gateway, meanwhile, kept_for):
    g = gateway(only=[])
    g.enroll("Ann", "band")
    g.enroll("Bob")
    g.feed(Frame("band", "spo2", g.now - 600, np.full(60, 97.0), 1, stored=True))
    meanwhile(g)
    g.advance(5)
    with g.store() as store:
        assert {row[1] for row in store.history.between(0, g.now)} == kept_for


@pytest.mark.parametrize("marked", [True, False])
def test_it_fills_the_history_once_and_authorises_nothing(gateway, marked):
    g = gateway(DOOR, only=["access"], targets={"bolt": ["unlock", "lock"]})
    with g.store() as store:
        for name in ("Ann", "Bob"):
            store.people.enroll(name, [("gait", resident_template())])
        store.devices.pair("band", ["Ann"], signed=True)
    # Marked, it may be seconds old. Unmarked, it is told by coming long after newer frames.
    start = g.now - (181 if marked else 1800)
    if not marked:
        wear(g, "band", 10, ppg=unworn, accel=resting)
    signals = {"ppg": Heart(1, bpm=80).ppg, "accel": Walker(RESIDENT_SEED).accel}
    past = [
        Frame(
            "band",
            name,
            start + s,
            wave(s + np.arange(500) / 50),
            50,
            stored=marked,
            authentic=True,
        )
        for name, wave in signals.items()
        for s in range(0, 180, 10)
    ]

    def upload(frames_by_now):
        for frame in past:
            g.feed(frame)
        g.advance(10)
        read = g.core.health.registry.get_sample_value("vitalgate_backlog_frames_total")
        assert read == frames_by_now
        return [
            each for each in g.http("GET", "/api/history/ann").json() if each["t"] < start + 181
        ]

    g.feed(Frame("bob", "hr", start, np.array([70.0]), stored=True))
    history = upload(len(past))
    assert ("bob", "device_id") in problems(g)
    rates = [each["value"] for each in history if each["kind"] == "heart_rate"]
    assert len(rates) >= 2
    assert all(abs(rate - 80) < 6 for rate in rates)
    assert not {"identity", "trust"} & {each["kind"] for each in history if each["value"]}
    if marked:  # Unmarked, they would be dropped sooner, as duplicates.
        assert upload(2 * len(past)) == history
    assert not g.request("access", "front", "band")[0].granted
    assert not any(each.value for each in g.readings if each.kind == "heart_rate")
