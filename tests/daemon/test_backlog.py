"""What a device uploads of the time that it was away. Simulated, unless a test takes `data`."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import backlog
from tests.rig.simulated import fill_disk, problems, resident_template, wear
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
        (lambda g: g.pair("band", "Bob"), {"ann"}),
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


def spo2(g, ago_s=600):
    return Frame("band", "spo2", g.now - ago_s, np.full(60, 97.0), 1, stored=True)


def acks(g):
    return [json.loads(each.payload) for each in g.published if each.topic == "vitalgate/ack/band"]


def kinds_kept(g):
    return {each["kind"] for each in g.http("GET", "/api/history/ann").json()}


@pytest.fixture
def g(gateway):
    g = gateway('[plugins.activity]\ntotals_for = "verified"', only=[], step_s=0.25)
    g.enroll("Ann", "band")
    return g


def test_what_is_acknowledged_outlasts_a_crash(g):
    g.feed(frame := spo2(g))
    g.feed(ahead := spo2(g, -900))
    assert acks(g) == []
    g.advance(0.5)
    refused = {"signal": "spo2", "t": ahead.t, "cause": "time"}
    assert acks(g) == [{"stored": [{"signal": "spo2", "t": frame.t}], "refused": [refused]}]
    assert "spo2" not in kinds_kept(g)
    g.crash()
    g.advance(5)
    assert "spo2" in kinds_kept(g)
    with g.store() as store:
        assert store.backlog.sizes() == {}


def test_what_the_disk_refuses_is_not_acknowledged(g):
    fill_disk(g)
    g.feed(spo2(g))
    g.advance(0.5)
    (ack,) = acks(g)
    assert (ack["stored"], ack["refused"][0]["cause"]) == ([], "store")


def test_it_is_erased_with_its_person_while_the_gateway_is_off(g):
    g.feed(spo2(g))
    g.stop()
    with g.store() as store:
        assert list(store.backlog.sizes()) == ["band"]
    g.erase("Ann")
    with g.store() as store:
        assert store.backlog.sizes() == {}


@pytest.mark.parametrize("marked", [True, False])
def test_a_push_is_answered_once_its_backlog_is_on_the_disk(g, marked):
    def push(ago_s):
        def take():
            for more_s in (0, 60):
                g.feed(replace(spo2(g, ago_s - more_s), stored=marked))
            return 200, "ok"

        return g.run(g.core.push("band", take))[0]

    with g.store() as store:
        store.admissions.admit("band", "A phone")
    g.send("band", spo2=97)
    g.advance(1)
    assert push(1800) == 200
    g.crash()
    g.advance(5)
    assert any(each["t"] < g.now - 1500 for each in g.http("GET", "/api/history/ann").json())
    g.send("band", spo2=97)
    g.advance(1)
    fill_disk(g)
    assert push(3600) == 503


def test_a_real_walk_counts_once_for_the_paired_wearer_and_shows_live(g, data):
    path = data / "gait/oxford_steps/s01_walk_hand.npz"
    walk, start = backlog.walk(path), g.now - 3600
    for part in (walk[50:], walk[:50], walk[30:70]):
        backlog.upload(g, start, part)
    steps = backlog.total(g, "steps_today")
    assert steps == pytest.approx(int(np.load(path)["ref_steps"]), rel=0.05)
    g.restart()
    wear(g, "band", 12, accel=resting)
    assert (g.value("ann", "steps_today"), g.value("ann", "steps_left_out_today")) == (steps, 0)


def test_a_real_walk_that_was_partly_seen_live_is_not_counted_twice(data):
    walk = backlog.walk(data / "gait/oxford_steps/s01_walk_bag.npz")[:50]
    whole, mixed = (backlog.measure(walk, "steps_today", it) for it in backlog.WAYS[::6])
    assert whole > 150
    assert mixed == pytest.approx(whole, abs=5)


def test_a_shared_bands_steps_are_no_ones(g, data):
    g.enroll("Bob")
    g.pair("band", "Ann", "Bob")
    backlog.upload(g, g.now - 3600, backlog.walk(data / "gait/oxford_steps/s01_walk_bag.npz")[:20])
    totals = {each["kind"]: each["value"] for each in g.http("GET", "/api/history/band").json()}
    assert totals["steps_today"] == 0
    assert totals["steps_left_out_today"] > 50


def test_a_real_night_adds_up_across_uploads(data):
    night = backlog.night(data / "state/slpdb/slp02a.npz", hours=1.6)
    whole = backlog.measure(night, "sleep_h", "whole")
    assert whole > 1.1  # Neither half alone reaches the hour from which sleep is told.
    assert backlog.measure(night, "sleep_h", "halves") == pytest.approx(whole, abs=0.05)
