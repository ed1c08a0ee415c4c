from dataclasses import replace

import numpy as np
import pytest

from tests.rig.simulated import plugin, wear
from vitalgate.api import (
    Detector,
    Estimates,
    Fact,
    Finding,
    Form,
    Frame,
    Kind,
    Memo,
    Settings,
    detector,
)
from vitalgate.api.testing import frame, run
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate_hardware.simulator.walk import Walker, resting

T = 1_800_000_000.0
AGE, LOUD, COUNT = (Kind(name, label=name) for name in ("age", "loud", "count"))


class Age(Settings):
    years: int


def tell_age(step):
    return [Finding(AGE, each.value["years"]) for each in step.facts("age")[-1:]]


def count(step):
    total = (step.memo("count") or 0) + len(step.samples("hr")[0])
    return [Memo("count", total), Finding(COUNT, total)]


ager = Detector(
    name="ager",
    gives=[AGE],
    every_s=1,
    spots=["hr"],
    forms=[Form("age", Age, label="Age")],
    track=lambda: tell_age,
)
reader = Detector(
    name="reader",
    gives=[LOUD],
    every_s=1,
    reads=["age"],
    track=lambda: lambda step: [Finding(LOUD, step.value("age"))],
)
counter = Detector(name="counter", gives=[COUNT], every_s=1, spots=["hr"], track=lambda: count)


def values(engine, kind, start, seconds=3):
    passes = (engine.advance(start + second) for second in range(seconds))
    return {(r.wearer, r.value) for each in passes for r in each.readings if r.kind == kind}


def send(engine, device, signal, t):
    engine.feed(Frame(device, signal, t, np.array([70.0])), t)


def enter_age(engine, id):
    engine.advance(T)
    engine.enter(id, Fact("age", {"years": 7}, T))


@pytest.fixture
def counting(gateway):
    return gateway(plugins={"counter": plugin(counter)}, only=[], step_s=0.5)


def count_one_more(g, device, wearer):
    g.send(device, hr=70)
    g.advance(3)
    return g.value(wearer, "count")


def test_a_wearer_with_no_sensor_is_tracked_from_what_was_entered():
    engine = Engine(Plan([ager, reader]))
    enter_age(engine, "tag-1")
    assert values(engine, "loud", T) == {("tag-1", 7)}


@pytest.mark.parametrize("signal", ["hr", "spo2"])
def test_what_was_entered_outlasts_the_first_sensor(signal):
    engine = Engine(Plan([ager, reader]))
    enter_age(engine, "tag-1")
    engine.advance(T + 2)
    send(engine, "tag-1", signal, T + 3)
    assert values(engine, "loud", T + 3, 20) == {("tag-1", 7)}


def test_a_held_wearer_stays_through_silence_and_a_released_one_starts_afresh():
    engine = Engine(Plan([ager]))
    for id in ("held", "loose"):
        enter_age(engine, id)
    held = engine.wearings.open["held"].id
    engine.wearings.hold([held])
    assert values(engine, "age", T + 4000) == {("held", 7)}
    engine.wearings.hand_over(held)
    assert values(engine, "age", T + 4010) == set()


def test_an_attached_sensor_counts_for_its_wearer_until_it_is_taken_off():
    engine = Engine(Plan([counter]))
    engine.advance(T)
    engine.wearings.attach("clip", engine.wearings.of("tag-1"))
    send(engine, "clip", "hr", T)
    assert values(engine, "count", T + 10) == {("tag-1", 1)}
    engine.wearings.detach("clip")
    send(engine, "clip", "hr", T + 17)
    assert values(engine, "count", T + 23) == {("tag-1", 1), ("clip", 1)}


def test_a_recording_sees_a_fact_only_from_its_time():
    found = run([ager], [frame("hr", [70] * 10, 1)], facts=[Fact("age", {"years": 7}, 5)])
    assert found[0].t == 5


def test_a_memo_carries_over_to_the_next_run():
    memos = {}
    for _ in range(2):
        found = run([counter], [frame("hr", [70] * 10, 1)], memos=memos)
    assert found[-1].value == 20


def test_a_paired_wearers_memos_outlast_a_restart(counting):
    counting.enroll("Ann", "band")
    assert count_one_more(counting, "band", "ann") == 1
    counting.restart(5000)
    assert count_one_more(counting, "band", "ann") == 2


def test_an_unpaired_sensors_memos_end_when_it_leaves_and_its_facts_stay():
    engine = Engine(Plan([ager, counter]))
    enter_age(engine, "clip")
    for t in (T, T + 5000):
        engine.advance(t)
        send(engine, "clip", "hr", t)
        assert values(engine, "count", t + 10) == {("clip", 1)}
        assert values(engine, "age", t + 13) == {("clip", 7)}


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize(("sharers", "total"), [(("Ann", "Cy"), 2), ((), 1)])
def test_a_shared_bands_memos_last_while_it_is_shared(counting, sharers, total, running):
    for name in ("Ann", "Bob", "Cy"):
        counting.enroll(name)
    counting.pair("pool", "Ann", "Bob")
    assert count_one_more(counting, "pool", "pool") == 1
    counting.restart()
    if not running:
        counting.stop()
    counting.pair("pool", *sharers)
    if not running:
        counting.start()
    with counting.store() as store:
        assert ("count" in store.facts.memos_of("pool")) == bool(sharers)
    assert count_one_more(counting, "pool", "pool") == total


def test_a_memo_that_could_not_be_stored_is_the_plugins_fault():
    memo = Memo("big", "x" * 70_000)
    hoarder = Detector(name="a", gives=[], every_s=1, spots=["hr"], track=lambda: lambda _: [memo])
    with pytest.raises(ValueError, match="65536 bytes"):
        run([hoarder], [frame("hr", [70] * 3, 1)])


def test_a_lone_value_is_used_without_waiting_for_the_next():
    engine = Engine(Plan([counter]))
    send(engine, "clip", "hr", T + 0.3)
    assert values(engine, "count", T + 0.3, 1) == {("clip", 1)}


@pytest.mark.parametrize("eager", [True, False])
def test_only_an_eager_detector_steps_ahead_of_a_waveform(eager):
    wave = detector(needs={"ppg": 10}, window_s=1, every_s=1, gives=[LOUD])(
        lambda windows: Estimates(loud=[0] * len(windows))
    )
    engine = Engine(
        Plan([replace(wave, name="wave"), replace(counter, reads=["loud"], eager=eager)])
    )
    engine.feed(Frame("clip", "ppg", T - 0.9, np.zeros(25), 25), T + 0.1)
    send(engine, "clip", "hr", T + 0.3)
    assert (("clip", 1) in values(engine, "count", T + 0.3, 1)) is eager


def test_a_triage_category_and_the_days_steps_outlast_a_restart(gateway):
    g = gateway('time_zone = "UTC"\nplugins.activity.totals_for = "paired"', only=[], step_s=0.5)
    g.enroll("Ann", "band")
    wear(g, "band", 20, accel=Walker(1).accel)
    g.send("band", sbp=70)
    wear(g, "band", 55, accel=resting)
    steps = g.value("ann", "steps_today")
    assert (steps > 10, g.value("ann", "triage")) == (True, "immediate")
    g.restart(after_s=600)
    g.readings.clear()
    wear(g, "band", 60, accel=resting)
    triage = next(each for each in g.readings if each.kind == "triage")
    assert (triage.value, triage.confidence) == ("immediate", 0)
    assert g.value("ann", "steps_today") == steps
