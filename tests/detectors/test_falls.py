"""Falls, impacts, stillness and posture. Signals are simulated unless a test takes `data`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from training.falls.corpus import load, sampled, turned
from vitalgate.api import Detector, Finding, Kind
from vitalgate.api.testing import frame, run
from vitalgate_hardware.ble.polar import choose, control
from vitalgate_hardware.ble.polar.frames import ACC
from vitalgate_plugins.detectors.falls import MODEL_FILE, detectors
from vitalgate_plugins.detectors.falls.impacts import FallSettings
from vitalgate_plugins.detectors.sampling import SamplingSettings, sampling
from vitalgate_plugins.dsp.network import Network

HZ = 100
NETWORK = Network.load(MODEL_FILE)
UP, FLAT = np.array([0.0, 0.0, 1.0]), np.array([1.0, 0.0, 0.0])


def hold(seconds, gravity=UP, noise_g=0.005):
    count = round(seconds * HZ)
    return gravity + np.random.default_rng(count).normal(0, noise_g, (count, 3))


def walk(seconds, gravity=UP):
    return hold(seconds, gravity) * (1 + 0.25 * np.sin(np.arange(seconds * HZ) / 8.5))[:, None]


def tip(seconds):
    angle = np.linspace(0, 1, round(seconds * HZ)) ** 2 * np.pi / 2
    return np.outer(np.cos(angle), UP) + np.outer(np.sin(angle), FLAT)


def blow(peak_g, seconds=0.12, along=FLAT):
    return np.outer(1 + (peak_g - 1) * np.hanning(round(seconds * HZ) | 1), along)


def fall():
    """The impact comes 0.76 s in."""
    sinking = tip(0.7) * np.linspace(1, 0.35, 70)[:, None]
    return np.vstack([sinking, blow(5), hold(0.6, FLAT, 0.15), hold(0.6, FLAT, 0.04)])


def readings(*parts, rate_hz=HZ, more=(), others=(), **config):
    given = [frame("accel", np.vstack(parts), rate_hz), *more]
    return run([*detectors(NETWORK, FallSettings(**config)), *others], given)


def of(kind, found):
    return {each.t: each.value for each in found if each.kind == kind}


@settings(max_examples=20)
@given(st.sampled_from([20, 25, 32, 50, 100, 200]), st.sampled_from([4, 16]), st.integers(0, 99))
def test_a_fall_is_told_once_and_in_time_at_any_rate_mounting_and_moment(rate_hz, range_g, seed):
    accel = np.vstack([hold(4 + seed / 100), fall(), hold(8, FLAT)])
    accel = turned(sampled(accel, HZ, rate_hz), np.random.default_rng(seed))
    ((t, value),) = of("fall", readings(accel.clip(-range_g, range_g), rate_hz=rate_hz)).items()
    assert value is True
    assert 0 < t - (4.76 + seed / 100) <= 4


def test_a_second_fall_is_told_too():
    once = [walk(6), fall(), hold(5, FLAT), tip(2)[::-1]]
    assert len(of("fall", readings(*once, *once))) == 2


def test_a_link_that_stutters_after_the_impact_does_not_hide_the_fall():
    rest = frame("accel", hold(6, FLAT), HZ, t=6.6)
    assert len(of("fall", readings(hold(4), fall(), more=[rest]))) == 1


@pytest.mark.parametrize(
    "movement",
    [
        [tip(2), hold(6, FLAT)],
        [hold(0.3, 0.6 * UP), blow(3, 0.2, UP), hold(6)],
        [blow(2.2, 0.4, UP), hold(0.35, 0 * UP), blow(5, 0.2, UP), hold(0.5, UP, 0.1), hold(6)],
        [np.zeros((800, 3))],
    ],
    ids=["lying down", "sitting hard", "a jump", "a sensor that reports zero"],
)
def test_what_is_no_fall_gives_no_line(movement):
    assert of("fall", readings(hold(4), *movement)) == {}


def test_a_dropped_sensor_is_no_fall_and_no_still_body_until_it_is_picked_up():
    drop = [hold(0.45, 0 * UP, 0.03), blow(14, 0.04), hold(0.2, FLAT, 0.5)]
    found = readings(hold(4), *drop, hold(35.3, FLAT, 0.002), walk(4), hold(8))
    still = of("still_s", found)
    assert of("fall", found) == {}
    assert [value for t, value in still.items() if 6 < t <= 40] == [None]
    assert still[max(still)] > 0


def test_an_impact_is_told_once_with_its_hardest_bounce():
    found = readings(hold(2.8), blow(8, 0.2), hold(0.2), blow(12, 0.2), hold(1), blow(7), hold(4))
    assert list(of("impact", found).values()) == [pytest.approx(12, abs=0.6)]


@pytest.mark.parametrize(
    ("worn_on", "peaks"),
    [
        ({}, []),
        ({"helmet": "head"}, []),
        ({"*": "head", "test": "wrist"}, []),
        ({"test": "head"}, [40]),
        ({"*": "head"}, [40]),
    ],
)
def test_a_head_impact_needs_a_device_on_the_head(worn_on, peaks):
    accel = np.tile(UP, (4000, 1))
    accel[1500:1511, 2] += 39 * np.hanning(11)
    found = readings(accel, rate_hz=1000, worn_on=worn_on)
    assert list(of("head_impact", found).values()) == pytest.approx(peaks, rel=0.15)


def test_an_unknown_place_is_refused_with_the_known_ones():
    with pytest.raises(ValidationError, match="'head', 'chest'"):
        FallSettings(worn_on={"band": "hed"})


def test_stillness_is_told_sparingly_but_at_once_on_a_change():
    still = of("still_s", readings(walk(6), hold(30), walk(4)))
    assert still == {2: 0, 10: 4, 20: 14, 30: 24, 38: 0}


def test_stillness_outlasts_a_change_of_rate_but_not_a_lost_signal():
    later = [frame("accel", hold(15), HZ, t=11), frame("accel", hold(6), HZ, t=50)]
    still = of("still_s", readings(hold(10), more=later))
    assert still == {2: 0, 4: 4, 14: 14, 24: 24, 34: None, 52: 0, 54: 4}


def test_a_sensor_that_reports_zero_is_not_a_still_body():
    still = of("still_s", readings(hold(6), np.zeros((3000, 3))))
    assert still == {2: 0, 4: 4, 14: None}


def test_a_band_with_no_pulse_is_off_the_body_unless_it_has_just_fallen():
    live = Kind("live", label="Live")
    pulseless = Detector(
        name="pulse",
        gives=[live],
        every_s=2,
        window_s=2,
        needs={"accel": 1},
        measure=detectors(NETWORK, FallSettings())[1].measure,
        track=lambda: lambda step: [Finding(live, step.t < 16)],
    )
    shelved = of("still_s", readings(walk(6), tip(2), hold(40, FLAT), others=[pulseless]))
    fallen = of("still_s", readings(walk(6), fall(), hold(40, FLAT), others=[pulseless]))
    assert shelved[max(shelved)] is None
    assert fallen[max(fallen)] > 30


def test_lying_is_known_on_the_trunk_after_a_walk_however_it_is_mounted():
    day = np.vstack(
        [hold(4), walk(12), tip(2), hold(6, FLAT), walk(20, FLAT), tip(2)[::-1], hold(4)]
    )
    day = turned(day, np.random.default_rng(1))
    lying = of("lying", readings(day, worn_on={"test": "chest"}))
    assert list(lying.values()) == [False, True, False]
    assert list(lying) == pytest.approx([12, 19, 47], abs=2)
    assert of("lying", readings(day, worn_on={"test": "wrist"})) == {}
    assert of("lying", readings(day)) == {}


def test_a_fall_speeds_sampling_up():
    found = readings(hold(130), fall(), hold(10, FLAT), others=[sampling(SamplingSettings())])
    told = of("sampling", found)
    assert (told[128], told[136]) == ("slow", "fast")


@pytest.mark.parametrize("state", ["slow", "asleep"])
def test_saving_power_leaves_enough_acceleration_for_falls(state):
    chosen = choose(ACC, {control.RATE: [13, 26, 52], control.RANGE: [2, 4, 8]}, state)
    assert chosen == {control.RATE: 26, control.RANGE: 8}


def test_recorded_falls_are_found_and_daily_activities_are_not(data):
    """The model has learned from these, so this guards the wiring. The benchmark measures."""
    right = []
    for path in sorted((data / "state/weda_fall").glob("*.npz"))[::16]:
        accel, rate_hz, impact_t = load(path)
        told = list(of("fall", readings(sampled(accel, rate_hz, 20), rate_hz=20)))
        right.append(len(told) == 1 and 0 <= told[0] - impact_t <= 4 if impact_t else not told)
    assert np.mean(right) > 0.93
