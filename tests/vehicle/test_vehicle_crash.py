"""Crashes and their look-alikes, from samples to the dispatcher. All simulated."""

import numpy as np
import pytest

from tests.vehicle.van import Van
from vitalgate.api import Frame

GPS = '[plugins.gpsd]\ndevice = "gps"\n'
T = np.arange(100) / 50


def pulse(at_s, g, lasts_s):
    return g * np.sin(np.pi * np.clip((T - at_s) / lasts_s, 0, 1))


def felt(forward=0.0, up=0.0):
    return np.stack([0 * T + forward, 0 * T, 0 * T + 1 + up], axis=1)


CRASH = felt(pulse(0.95, -20, 0.12))
CALM, BRAKING = felt(), felt(-0.9)
POTHOLE = felt(-0.9, pulse(0.5, -1.5, 0.06) + pulse(0.56, 6, 0.05) + pulse(0.61, -2, 0.08))
DROPPED = felt(0, pulse(0.95, 30, 0.04) - ((T > 0.5) & (T < 0.95)))
STOPS, LOST = [20, 5, 0, 0, 0, 0], [None] * 12


def drive(gateway, accel, speeds_after, *, bus=False):
    """At 60 km/h, until the two seconds of `accel`."""
    van = Van(gateway) if bus else Van(gateway, config=GPS, interlock=None)
    seconds = [*[CALM[:50]] * 6, accel[:50], accel[50:], *[CALM[:50]] * len(speeds_after)]
    for samples, kph in zip(seconds, [*[60] * 7, speeds_after[0], *speeds_after], strict=True):
        van.send("ann-band", accel=samples, hr=70)
        if bus:
            van.send("van", vehicle_bus=[kph / 3.6, 900])
        elif kph is not None:
            van.send("gps", speed=kph / 3.6, position=[51.5, -0.12, 5])
        van.advance(1)
    return van


@pytest.mark.parametrize(
    ("accel", "speeds"),
    [(CRASH, STOPS), (CRASH.clip(-4, 4), STOPS), (CRASH, [*LOST, 0, 0, 0])],
    ids=["plain", "a sensor that clips", "the fix returns"],
)
def test_a_crash_reaches_the_dispatcher_once_with_its_position(gateway, accel, speeds):
    van = drive(gateway, accel, speeds)
    (told,) = (each for each in van.acts if each.params.get("about") == "crash")
    assert told.summary == "Van, Ann: possible crash at 60 km/h, position 51.50000, -0.12000"
    assert told.params["position"]["latitude"] == 51.5
    van.crash()
    assert van.alerts[0] == told.summary
    assert van.all("crash")[0].params["alarm"]["severity"] == "critical"


def test_a_crash_is_found_in_samples_that_come_late(gateway):
    van = Van(gateway, config=GPS, interlock=None)
    for second, kph in enumerate([60] * 8 + [0] * 32):
        if second < 5:
            van.send("ann-band", accel=CALM[:50])
        van.send("gps", speed=kph / 3.6)
        van.advance(1)
    van.send("ann-band", accel=np.concatenate([CALM, CRASH, *[CALM] * 16]))
    van.advance(3)
    assert len(van.all("crash")) == 1


def test_with_only_a_bus_it_is_told_too_and_both_recordings_are_kept(gateway):
    van = drive(gateway, CRASH, STOPS, bus=True)
    assert van.alerts[0] == "Van, Ann: possible crash at 60 km/h, position unknown"
    van.stop()
    assert len([each for each in (van.data_dir / "recordings").rglob("*") if each.is_file()]) == 2


@pytest.mark.parametrize(
    ("accel", "speeds"),
    [(POTHOLE, STOPS), (DROPPED, STOPS), (BRAKING, STOPS), (CRASH, [58] * 9), (CRASH, LOST)],
    ids=["a pothole", "a dropped phone", "hard braking", "a knock", "a lost fix"],
)
def test_what_is_no_crash(gateway, accel, speeds):
    assert drive(gateway, accel, speeds).all("crash") == []


def test_a_crash_that_kills_the_sensor_within_the_second_is_found(gateway):
    van = Van(gateway, config=GPS, interlock=None)
    for second, kph in enumerate([60] * 8 + [0] * 20):
        if second < 7:
            van.send("ann-band", accel=CALM[:50])
        if second == 7:
            van.feed(Frame("ann-band", "accel", van.now - 1, CRASH[40:65], 50))
        van.send("gps", speed=kph / 3.6)
        van.advance(1)
    assert len(van.all("crash")) == 1
