"""Fake motion on simulated machines and walkers, which test the logic and not the accuracy."""

import pickle

import numpy as np
import pytest

from benchmarks.motion import is_caught, verdicts
from tests.simulators import machines
from vitalgate.api import Step, Windows
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, STRANGER_SEED, Walker, resting
from vitalgate_plugins.detectors import motion
from vitalgate_plugins.detectors.motion import replay

RATE_HZ = 50


def seconds(length_s, rate_hz=RATE_HZ):
    return np.arange(round(length_s * rate_hz)) / rate_hz


def band(accel, t=0.0):
    return frame("accel", accel, RATE_HZ, t=t)


def with_phone(phone):
    walk = Walker(1).accel(seconds(40))
    return verdicts(band(walk), frame("phone_accel", phone, RATE_HZ))


@pytest.mark.parametrize("name", machines.MACHINES)
@pytest.mark.parametrize(("rate_hz", "jitter"), [(50, 0.0), (25, 0.04)])
def test_a_machine_is_fake_from_its_first_window(name, rate_hz, jitter):
    accel = machines.MACHINES[name](seconds(30, rate_hz), 3, jitter)
    readings = verdicts(frame("accel", accel, rate_hz))
    assert readings[0].t == 10
    assert is_caught(readings, 0)
    assert all(each.notes for each in readings)


def test_a_rig_cannot_hide_behind_a_noisy_sensor():
    noise = np.random.default_rng(0).normal(0, 0.03, (30 * RATE_HZ, 3))
    assert is_caught(verdicts(band(machines.linkage(seconds(30), 1, 0.03) + noise)), 20)


@pytest.mark.parametrize("loop_s", [1.1, 2.2, 7.0])
def test_a_looped_piece_of_a_walk_is_fake(loop_s):
    piece = Walker(2).accel(seconds(loop_s))
    assert is_caught(verdicts(band(machines.replayed(np.tile(piece, (40, 1))[:2000]))), 20)


def test_a_level_turntable_is_fake_though_nothing_varies():
    assert is_caught(verdicts(band(np.tile([3.0, 0.0, 1.0], (600, 1)))), 0)


@pytest.mark.parametrize("seed", [RESIDENT_SEED, STRANGER_SEED])
def test_the_demo_walkers_are_real_for_ten_minutes(seed):
    readings = verdicts(frame("accel", Walker(seed).accel(seconds(600, 25)), 25))
    assert [each.value for each in readings] == [False] * 296


def test_a_still_band_gets_no_verdict():
    assert verdicts(band(resting(seconds(30)))) == []


def test_a_walker_is_believed_again_after_a_machine():
    accel = np.vstack([machines.pendulum(seconds(20)), Walker(1).accel(seconds(40))])
    readings = verdicts(band(accel))
    assert readings[0].value
    assert not any(each.value for each in readings if each.t >= 40)


@pytest.mark.parametrize("axes", [(1, 1, 1), (1, -1, 1)], ids=["turned", "mirrored"])
def test_a_walk_is_fake_the_second_time(axes):
    walk = Walker(3).accel(seconds(60))
    again = machines.replayed(walk[333:]) * axes
    readings = verdicts(band(walk), band(again, t=300.01))
    assert not any(each.value for each in readings if each.t < 300)
    assert is_caught(readings, 316)
    assert readings[-1].notes == ("a replay of the motion 293 s earlier",)


def test_the_memory_is_bounded_and_keeps_the_last_hour():
    memory, rng = replay.MotionMemory(), np.random.default_rng(0)
    outlines = replay.outlines(rng.normal(size=(1000, 2, 250)))
    for place, outline in enumerate(outlines):
        memory.add(outline, 4.0 * place)
    assert len(pickle.dumps(memory)) < 100_000
    assert memory.replayed_after_s(outlines[50], 4000) is None
    assert memory.replayed_after_s(outlines[150], 4000) == 3400


def test_the_memory_comes_back_from_its_pages_once_the_ring_has_turned():
    memory, pages = replay.MotionMemory(), {}
    outlines = replay.outlines(np.random.default_rng(0).normal(size=(1010, 2, 250)))
    for place, outline in enumerate(outlines):
        memory.add(outline, 4.0 * place)
        page = memory.newest_page()
        pages[page.name] = page.value
    (restored := replay.MotionMemory()).load(Step(t=5000, _memos=pages))
    ages = [restored.replayed_after_s(outlines[place], 5000) for place in (50, 150, 899, 1009)]
    assert ages == [None, 4400, 1404, 964]
    restored.add(outlines[0], 5000)
    assert restored.newest_page().value["times"][-2:] == [4036, 5000]


def test_a_phone_in_step_agrees_whatever_its_clock_and_orientation():
    phone = machines.replayed(Walker(1).accel(seconds(40) + 0.7))
    assert not any(each.value for each in with_phone(phone))


def test_a_phone_on_a_table_proves_nothing():
    phone = machines.replayed(np.tile([0.0, 0.0, 1.0], (40 * RATE_HZ, 1)))
    assert not any(each.value for each in with_phone(phone))


@pytest.mark.parametrize(
    "phone",
    [
        Walker(1).accel(seconds(40) * 1.2),
        resting(seconds(40)) + 0.03 * np.sin(seconds(40)[:, None] * [0.7, 1.3, 2.1]),
    ],
    ids=["another pace", "sitting"],
)
def test_a_carried_phone_that_does_not_walk_along_makes_the_walk_fake(phone):
    readings = with_phone(phone)
    assert is_caught(readings, 20)
    assert "phone" in readings[-1].notes[0]


@pytest.mark.parametrize("detector", motion.vitalgate_detectors(), ids=lambda each: each.name)
def test_a_window_is_measured_alike_alone_and_in_a_stack(detector):
    times = seconds(detector.window_s, detector.needs["accel"])
    tapped = resting(times) + machines.taps(times, [1.0, 1.3, 1.6])
    stack = np.array([Walker(1).accel(times), machines.wheel(times), resting(times), tapped])

    def measure(accel):
        columns = detector.measure(Windows({"accel": accel}, detector.window_s)).columns
        if "ago_s" in columns:
            return list(columns["ago_s"])
        return [each.margin if each else np.nan for each in columns["evidence"]]

    alone = [measure(each[None])[0] for each in stack]
    assert measure(stack) == pytest.approx(alone, rel=1e-4, abs=1e-4, nan_ok=True)


NOISE = np.random.default_rng(0).normal(size=(1000, 3))
AWKWARD = {
    "zero": 0 * NOISE,
    "flat": 0 * NOISE + 399,
    "noise": NOISE,
    "tiny": 1e-160 * NOISE,
    "huge": np.clip(300 * NOISE, -400, 400),
    "clipped": np.clip(20 * Walker(1).accel(seconds(20)), -2, 2),
    "one axis": NOISE * [1, 0, 0],
    "one jolt": 50.0 * (np.arange(3000) == 1500).reshape(-1, 3),
    "square": np.sign(np.sin(12 * seconds(20)))[:, None] * np.ones(3),
    "short": NOISE[:3],
}


@pytest.mark.parametrize("accel", AWKWARD.values(), ids=AWKWARD)
def test_awkward_input_is_survived_and_is_no_gesture(accel):
    recording = [band(accel), frame("phone_accel", accel, RATE_HZ)]
    readings = run(motion.vitalgate_detectors(), recording, signals=motion.vitalgate_signals())
    assert "tap" not in {each.kind for each in readings}
