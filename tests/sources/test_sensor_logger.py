"""Sensor Logger's pushes. All are simulated from its published schema, but for one real export."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.sources.parts import (
    TILT,
    UP,
    Clock,
    G,
    batch,
    entries,
    entry,
    motion,
    samples,
    second,
    sway,
)
from tests.sources.phone import TIMES, WRIST, Phone, assert_motion, total
from vitalgate.api.testing import FakeInlet
from vitalgate_hardware.phones import MAX_RECORDINGS, PhoneReceiver
from vitalgate_hardware.phones.batch import WAIT_S, read_batch
from vitalgate_hardware.phones.recording import PhoneOptions


def wrist(factor):
    rows = np.column_stack([sway(TIMES), np.tile(UP, (50, 1))])
    return entries("wrist motion", TIMES, factor * rows, columns=WRIST)


TILTED = [entry("orientation", 0.5, **TILT)]
RECORDINGS = {
    "android": ({"platform": "android"}, motion(TIMES)),
    "iphone": ({"platform": "iOS"}, motion(TIMES, -1)),
    "standardised iphone": ({"platform": "ios", "standardised": "true"}, motion(TIMES)),
    "untold iphone": ({}, motion(TIMES, -1)),
    "untold android, by its accuracy": ({}, [each | {"accuracy": 3} for each in motion(TIMES)]),
    "untold android, by its total": ({}, motion(TIMES) + total("totalacceleration", G)),
    "untold option, by orientation": ({"platform": "ios"}, motion(TIMES) + TILTED),
    "wrong platform, by orientation": ({"platform": "android"}, motion(TIMES, -1) + TILTED),
    "uncalibrated iphone": ({}, total("accelerometeruncalibrated", -1)),
    "uncalibrated android": ({}, total("accelerometeruncalibrated", G)),
    "wrong platform, by its units": (
        {"platform": "android"},
        motion(TIMES, -1) + total("accelerometeruncalibrated", -1),
    ),
    "apple watch": ({"platform": "ios"}, wrist(-1)),
    "android watch": ({"platform": "android"}, wrist(G)),
    "values beside the name": (
        {"platform": "android"},
        [{"name": each["name"], "time": each["time"], **each["values"]} for each in motion(TIMES)],
    ),
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_every_convention_gives_the_same_motion(name):
    query, payload = RECORDINGS[name]
    phone = Phone(**query)
    assert phone.record(payload) == [(200, "ok")]
    assert_motion(phone.inlet, 50)
    assert phone.inlet.problems == []


@pytest.mark.parametrize(("standardised", "sign"), [("false", -1), ("true", 1)])
def test_beside_a_watch_the_phone_is_the_companion(standardised, sign):
    phone = Phone(platform="ios", standardised=standardised)
    phone.record(wrist(-1) + motion(TIMES, sign))
    assert_motion(phone.inlet, 50)
    assert_motion(phone.inlet, 50, "phone_accel")


def test_a_companion_leaves_accel_to_the_band():
    phone = Phone(platform="android", role="companion")
    phone.record(motion(TIMES))
    assert [frame.signal for frame in phone.inlet.frames] == ["phone_accel"]


@given(st.lists(st.integers(1, 299), unique=True, max_size=12), st.floats(0, 0.019))
def test_where_batches_are_cut_changes_nothing(cuts, lag_s):
    times = np.arange(150) / 50
    payload = entries("accelerometer", times, G * sway(times))
    payload += entries("gravity", times + lag_s, G * UP)
    payload.sort(key=lambda each: each["time"])
    edges = [0, *sorted(cuts), 300]
    phone = Phone(platform="android")
    phone.record(*(payload[a:b] for a, b in pairwise(edges)))
    assert_motion(phone.inlet, 150)


@given(st.permutations(range(1, 5)))
def test_batches_that_overtake_each_other_are_put_back_in_order(order):
    phone = Phone(platform="android")
    for index in (0, *order):
        phone.post(batch(motion(second(index)), index))
    assert samples(phone.inlet, "accel")[0] == pytest.approx(np.arange(250) / 50, abs=1e-6)


def take(receiver, inlet, index, session="s1"):
    text = batch([entry("heart rate", index, bpm=60 + index)], index, session)
    receiver.take(inlet, "phone", read_batch(text), PhoneOptions(), authentic=False)


def test_a_lost_batch_holds_the_next_one_up_only_briefly():
    clock, inlet = Clock(), FakeInlet()
    receiver = PhoneReceiver(clock)
    for index in (0, 2):
        take(receiver, inlet, index)
    receiver.tend()
    assert samples(inlet, "hr")[1].tolist() == [60]
    clock.now += WAIT_S
    receiver.tend()
    assert samples(inlet, "hr")[1].tolist() == [60, 62]


def test_a_recording_that_is_crowded_out_loses_nothing():
    receiver, inlet = PhoneReceiver(Clock()), FakeInlet()
    for index in (0, 2):
        take(receiver, inlet, index)
    for session in range(MAX_RECORDINGS):
        take(receiver, inlet, 0, str(session))
    assert 62 in samples(inlet, "hr")[1]


def test_no_window_can_span_a_change_of_sign():
    phone = Phone(platform="ios")
    phone.record(motion(second(0)), [*motion(second(1)), entry("orientation", 1.5, **TILT)])
    before, after = phone.inlet.frames
    assert before.samples[:, 2].mean() < 0 < after.samples[:, 2].mean()
    assert after.t - before.times()[-1] > 0.25


def test_a_real_android_recording_gives_its_total_acceleration(data):
    payload, tables = [], {}
    for name in ("Accelerometer", "TotalAcceleration"):
        path = data / "exports" / "motion" / f"sensorlogger_{name}.csv"
        table = tables[name] = np.genfromtxt(path, delimiter=",", names=True, dtype=None)
        payload += [
            {"name": name.lower(), "time": t, "values": {"z": z, "y": y, "x": x}}
            for t, _, z, y, x in table.tolist()
        ]
    payload.sort(key=lambda each: each["time"])
    phone = Phone()
    answers = phone.record(*(payload[at : at + 40] for at in range(0, len(payload), 40)))
    assert set(answers) == {(200, "ok")}
    values = samples(phone.inlet, "accel")[1]
    expected = np.column_stack([tables["TotalAcceleration"][axis] for axis in "xyz"]) / G
    assert values == pytest.approx(expected)
    assert np.median(np.linalg.norm(values, axis=1)) == pytest.approx(1, abs=0.01)


def test_pulse_place_and_battery_come_through_and_unknowns_do_not():
    def fix(t, accuracy, speed):
        place = {"latitude": 52.5, "longitude": 13.4}
        return entry("location", t, **place, horizontalAccuracy=accuracy, speed=speed)

    phone = Phone()
    pulses = [entry("heart rate", 100, bpm=71), entry("heart rate", 101, bpm=0)]
    charges = [entry("battery", 100, batteryLevel=0.5), entry("battery", 101, batteryLevel=-1)]
    last_known, invalid = fix(0, 5, 9), fix(102, -1, 9)
    phone.record([*pulses, *charges, last_known, fix(100, 5, 1.5), fix(101, 8, -1), invalid])
    assert {frame.signal: frame.samples.tolist() for frame in phone.inlet.frames} == {
        "hr": [71],
        "position": [[52.5, 13.4, 5], [52.5, 13.4, 8]],
        "speed": [1.5],
        "battery": [50],
    }
