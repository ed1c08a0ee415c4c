"""Simulated taps test the plumbing only: there is no recording of real ones."""

import numpy as np
import pytest

from tests.simulators.machines import taps
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.walk import Walker, resting
from vitalgate_plugins.detectors import motion


def gestures(at_s, rate_hz=50, arm=resting):
    times = np.arange(16 * rate_hz) / rate_hz
    return run([motion.tap], [frame("accel", arm(times) + taps(times, at_s), rate_hz)])


@pytest.mark.parametrize("rate_hz", [25, 50, 100])
@pytest.mark.parametrize("gap_s", [0.2, 0.33, 0.5])
@pytest.mark.parametrize("start_s", [5.0, 5.27, 5.5, 5.81])
def test_three_taps_are_reported_once_and_promptly(rate_hz, gap_s, start_s):
    at_s = start_s + gap_s * np.arange(3)
    [gesture] = gestures(at_s, rate_hz)
    assert gesture.value is True
    assert 0 < gesture.t - at_s[-1] <= 1.6
    assert gesture.expires == gesture.t + 5


def test_two_gestures_are_two_readings():
    assert len(gestures([5, 5.3, 5.6, 9, 9.3, 9.6])) == 2


@pytest.mark.parametrize(
    "at_s",
    [[5], [5, 5.3], [5, 5.3, 5.6, 5.9], np.arange(4, 12, 0.4), [5, 5.9, 6.8], [5, 5.15, 5.65]],
    ids=["one", "two", "four", "drumming", "slow", "uneven"],
)
@pytest.mark.parametrize("delay_s", [0, 0.25, 0.5, 0.75])
def test_other_knocks_are_not_the_gesture(at_s, delay_s):
    assert gestures(np.add(at_s, delay_s)) == []


def test_knocks_on_a_swinging_arm_are_not_the_gesture():
    assert gestures([5, 5.3, 5.6], arm=Walker(1).accel) == []
