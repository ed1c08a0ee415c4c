"""Steps, activities, pace and names. The walkers are simulated, except where `data` is used."""

import json

import numpy as np
import pytest
from pydantic import ValidationError

from benchmarks.recordings import frames
from tests.simulators import machines
from vitalgate.api import Detector, Fact, Finding, Kind
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.walk import Walker, resting
from vitalgate_plugins.detectors import motion, position
from vitalgate_plugins.detectors.activity import (
    ACTIVITY_DETECTOR,
    OUTDOORS_DETECTOR,
    STEP_DETECTOR,
    vitalgate_signals,
)
from vitalgate_plugins.detectors.activity.kinds import BODY, NAMING, BodyForm, NamingForm

DETECTORS = [STEP_DETECTOR, ACTIVITY_DETECTOR, position.position, OUTDOORS_DETECTOR]
WALKER = Walker(12)
STEP_HZ = 2 * WALKER._stride_hz


def times(seconds, rate_hz=25):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def walk(seconds, rate_hz=25, t=0.0):
    return frame("accel", WALKER.accel(times(seconds, rate_hz)), rate_hz, t=t)


def spot(name, value, seconds):
    return frame(name, [value] * seconds, 1)


def analyse(*given, more=(), **options):
    signals = [*vitalgate_signals(), *motion.vitalgate_signals()]
    return run([*DETECTORS, *more], given, signals=signals, **options)


def values(readings, kind, after=0):
    return [each.value for each in readings if each.kind == kind and each.t >= after]


@pytest.mark.parametrize("rate_hz", [12.5, 25, 100])
def test_a_walk_is_counted_from_its_first_step_to_its_last(rate_hz):
    readings = analyse(walk(60, rate_hz))
    counts = values(readings, "steps")
    assert counts == sorted(counts)
    assert counts[-1] == pytest.approx(60 * STEP_HZ, rel=0.02)
    assert values(readings, "cadence")[-1] == pytest.approx(60 * STEP_HZ, rel=0.05)
    assert set(values(readings, "activity")) == {"walking"}
    assert 2 <= values(readings, "mets")[-1] <= 6


@pytest.mark.parametrize(("start_s", "length_s"), [(20, 10), (21.3, 15), (20.6, 30)])
def test_a_short_walk_between_rests_is_counted_once(start_s, length_s):
    t = times(90)
    walking = ((t >= start_s) & (t < start_s + length_s))[:, None]
    accel = WALKER.accel(t)
    readings = analyse(frame("accel", np.where(walking, accel, accel.mean(axis=0)), 25))
    final = [each for each in readings if each.kind == "steps"][-1]
    assert final.value == pytest.approx(length_s * STEP_HZ, abs=3)
    assert final.t >= 80
    assert values(readings, "activity")[-1] == "still"
    assert values(readings, "cadence")[-1] == 0
    assert values(readings, "mets")[-1] == 1


def test_a_gap_adds_no_steps_and_makes_the_activity_unknown():
    readings = analyse(walk(30), walk(30, t=90))
    assert values(readings, "steps")[-1] == pytest.approx(60 * STEP_HZ, rel=0.03)
    assert values(readings, "activity", after=33)[0] is None


def test_how_the_sensor_is_turned_changes_nothing():
    turn, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))
    turned = frame("accel", walk(30).samples @ turn, 25)
    assert values(analyse(turned), "steps") == values(analyse(walk(30)), "steps")


@pytest.mark.parametrize("scale", [0, 1e-4, 0.3, 100])
def test_noise_and_dead_sensors_give_no_steps(scale):
    noise = np.random.default_rng(0).normal(0, scale, (1500, 3)).clip(-399, 399)
    assert values(analyse(frame("accel", noise, 25)), "steps")[-1] == 0


@pytest.mark.parametrize("name", ["pendulum", "wheel", "dryer"])
def test_a_machine_is_called_one(name):
    accel = frame("accel", machines.MACHINES[name](times(40), 1, 0.0), 25)
    readings = analyse(accel, more=[motion.fake_motion])
    assert values(readings, "activity")[-1] == "machine"
    assert values(readings, "steps")[-1] == 0


def test_speed_without_steps_is_a_vehicle_even_at_a_red_light():
    readings = analyse(frame("accel", resting(times(150)), 25), spot("speed", 20, 30))
    said = {each.t: each.value for each in readings if each.kind == "activity"}
    assert {value for t, value in said.items() if t < 100} == {"vehicle"}
    assert said[max(said)] == "still"


def test_a_shaken_sensor_at_a_bicycles_speed_is_cycling():
    shaken = resting(times(80)) + np.random.default_rng(0).normal(0, 0.15, (2000, 3))
    readings = analyse(frame("accel", shaken, 25), spot("speed", 6, 80))
    assert values(readings, "activity")[-1] == "cycling"
    assert "vehicle" not in values(readings, "activity")


def test_speed_alone_means_a_vehicle_only_beyond_a_bicycles():
    assert values(analyse(spot("speed", 6, 20)), "activity") == []
    assert set(values(analyse(spot("speed", 20, 20)), "activity")) == {"vehicle"}


def test_a_real_hand_on_a_wheel_in_town_is_not_cycling(data):
    drive = frames(data / "gait/bangle_steps/s01_driving3_wrist.npz", "accel")
    said = values(analyse(*drive, spot("speed", 8, 830)), "activity")
    assert "cycling" not in said
    assert said.count("vehicle") > 0.9 * len(said)


def pace(*given, **options):
    readings = analyse(*given, **options)
    return np.mean(values(readings, "pace_speed"))


def test_pace_follows_height_and_then_a_measured_walk():
    short, tall = (Fact(BODY.name, {"height_cm": cm}) for cm in (150, 200))
    assert pace(walk(40), facts=[tall]) / pace(walk(40), facts=[short]) == pytest.approx(
        4 / 3, 0.06
    )
    measured = Fact(BODY.name, {"walk_m": 50, "walk_steps": 100})
    assert pace(walk(40), facts=[tall, measured]) == pytest.approx(0.5 * STEP_HZ, abs=0.06)


def test_measured_speed_is_used_and_remembered_unless_it_cannot_be_the_walkers():
    memos = {}
    assert pace(walk(90), spot("speed", 1.0, 90), memos=memos) == pytest.approx(1.0)
    assert pace(walk(40), memos=memos) == pytest.approx(1.0, abs=0.1)
    assert pace(walk(40), spot("speed", 30, 40)) == pace(walk(40)) > 1.2


def rowing(seconds, seed=0):
    t = times(seconds)[:, None]
    stroke = np.sin(2 * np.pi * 0.45 * t + [0, 1, 2]) * [0.6, 0.2, 0.1]
    noise = np.random.default_rng(seed).normal(0, 0.05, stroke.shape)
    return frame("accel", stroke + noise + [0, 0, 1], 25)


def test_an_activity_is_named_once_known_after_a_restart_and_can_be_forgotten():
    memos, naming = {}, Fact(NAMING.name, {"name": "rowing", "mets": 7.0}, t=60)
    first = analyse(rowing(80), facts=[naming], memos=memos)
    assert values(first, "activity")[0] == "other"
    assert values(first, "activity")[-1] == "rowing"
    assert values(first, "mets")[-1] == 7
    kept = json.dumps(memos)
    assert set(values(analyse(rowing(80, 1), facts=[naming], memos=memos), "activity")) == {
        "rowing"
    }
    assert json.dumps(memos) == kept
    assert set(values(analyse(walk(30), memos=memos), "activity")) == {"walking"}
    forget = Fact(NAMING.name, {"name": "rowing", "forget": True}, t=70)
    assert (
        values(analyse(rowing(80), facts=[naming, forget], memos=memos), "activity")[-1] == "other"
    )


def test_naming_with_no_movement_says_why_nothing_was_learned():
    naming = Fact(NAMING.name, {"name": "rowing"}, t=20)
    readings = analyse(frame("accel", resting(times(40)), 25), facts=[naming])
    assert (
        "do it for a minute" in [each for each in readings if each.kind == "activity"][-1].notes[0]
    )


@pytest.mark.parametrize(
    ("model", "fields", "cause"),
    [
        (BodyForm, {}, "at least one"),
        (BodyForm, {"walk_m": 100}, "both its metres and its steps"),
        (BodyForm, {"walk_m": 1000, "walk_steps": 100}, "10.00 m a step"),
        (BodyForm, {"walk_m": 70, "walk_steps": 100, "walk_s": 10}, "600 steps a minute"),
        (NamingForm, {"name": " Walking "}, "built in"),
        (NamingForm, {"name": " "}, "one line"),
    ],
)
def test_forms_name_what_is_wrong(model, fields, cause):
    with pytest.raises(ValidationError, match=cause):
        model(**fields)


ROOM = Kind("room", label="Room", valid_s=15)
IN_A_ROOM = Detector(
    name="room",
    gives=[ROOM],
    every_s=5,
    spots=["light"],
    track=lambda: lambda _: [Finding(ROOM, "hall")],
)


@pytest.mark.parametrize(
    ("given", "more", "expected"),
    [
        ([spot("uv", 4, 40)], [], {True}),
        ([spot("light", 20_000, 40)], [], {True}),
        ([spot("light", 0, 40), spot("uv", 0, 40)], [], set()),
        ([spot("light", 20_000, 40)], [IN_A_ROOM], {False}),
        ([spot("light", 20_000, 40), spot("uv", 4, 40)], [IN_A_ROOM], {True}),
        ([spot("position", [52, 4, 4], 40), spot("speed", 1.3, 40), walk(40)], [], {True}),
        ([spot("position", [52, 4, 30], 40), spot("speed", 1.3, 40), walk(40)], [], set()),
        ([spot("position", [52, 4, 4], 40)], [], set()),
    ],
)
def test_outdoors_needs_a_sign(given, more, expected):
    assert set(values(analyse(*given, more=more), "outdoors")) == expected


def test_outdoors_lapses_to_unknown():
    readings = analyse(frame("uv", [4] * 30 + [0] * 120, 1))
    assert values(readings, "outdoors")[0] is True
    assert values(readings, "outdoors")[-1] is None


@pytest.mark.parametrize("place", ["hand", "backpocket", "bag"])
def test_real_walks_are_counted(data, place):
    path = data / f"gait/oxford_steps/s01_walk_{place}.npz"
    with np.load(path) as file:
        counted = int(file["ref_steps"])
    assert values(analyse(*frames(path, "accel")), "steps")[-1] == pytest.approx(counted, rel=0.03)


def test_a_real_drive_gives_no_steps(data):
    drive = frames(data / "gait/bangle_steps/s01_driving1_wrist.npz", "accel")
    assert values(run([STEP_DETECTOR], drive), "steps")[-1] <= 8  # 20 an hour.


@pytest.mark.parametrize(
    ("name", "activity"), [("walking", "walking"), ("jogging", "running"), ("catching", "other")]
)
def test_real_activities_are_told_apart(data, name, activity):
    readings = []
    for person in (1604, 1606, 1610, 1612, 1619, 1625, 1627, 1631, 1633, 1646):  # Never trained on.
        path = data / f"gait/wisdm_watch/s{person}_{name}_wrist.npz"
        readings += analyse(*frames(path, "accel", end_s=60))
    said, places = values(readings, "activity"), values(readings, "wear_location")
    assert said.count(activity) > 0.8 * len(said)
    assert not places if activity == "other" else places.count("wrist") > 0.7 * len(places)
