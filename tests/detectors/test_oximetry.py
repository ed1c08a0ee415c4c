import numpy as np
import pytest
from pydantic import ValidationError

from tests.simulators.circulation import Circulation
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.pulse import unworn
from vitalgate_plugins.detectors.oximetry import OximetrySettings, oximetry
from vitalgate_plugins.detectors.pulse import pulse
from vitalgate_plugins.detectors.vitals import vitals

SECONDS = np.arange(750) / 25


def light(ratio):
    return 0.6 * Circulation(30).ppg(25, 0.015 * ratio), Circulation(30).ppg(25)


def readings(red, infrared, *others, **settings):
    detectors = [pulse, oximetry(OximetrySettings(**settings)), vitals]
    found = run(detectors, [frame("ppg_red", red, 25), frame("ppg_ir", infrared, 25), *others])
    return [each for each in found if each.kind == "spo2"]


@pytest.mark.parametrize(("ratio", "spo2"), [(0.3, 100), (0.5, 96.5), (1.0, 83), (1.5, 64.5)])
def test_the_sensors_own_curve_is_used(ratio, spo2):
    curves = {"other": [100, -20], "te*": [105, -12, -10], "*": [100, -20]}
    last = readings(*light(ratio), curves=curves)[-1]
    assert last.value == pytest.approx(spo2, abs=0.6)
    assert last.notes[0].startswith("From red and infrared")
    assert len(last.notes) == 1


@pytest.mark.parametrize(("ratio", "spo2"), [(0.5, 97.5), (1.0, 85)])
def test_an_uncalibrated_sensor_says_so_or_says_nothing(ratio, spo2):
    last = readings(*light(ratio))[-1]
    assert last.value == pytest.approx(spo2, abs=0.6)
    assert last.confidence <= 0.3
    assert "Uncalibrated" in last.notes[1]
    assert {each.value for each in readings(*light(ratio), uncalibrated="unknown")} == {None}


RED, INFRARED = light(0.45)
SHAKING = frame("accel", np.outer(1 + 0.3 * np.sin(9 * SECONDS), [0, 0, 1]), 25)


def test_oxygen_that_falls_off_the_scale_is_still_low():
    wave = Circulation(70).ppg
    red = 0.6 * np.where(np.arange(1750) < 600, wave(25, 0.015), wave(25, 0.03))
    assert readings(red, wave(25))[-1].value == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("given", "why"),
    [
        ((INFRARED, RED), "swapped"),
        ((RED - RED.mean(), INFRARED - INFRARED.mean()), "raw light"),
        ((np.full(750, 2.0**18), INFRARED), "No clear"),
        ((RED, INFRARED, SHAKING), "No clear"),
        ((unworn(SECONDS, 1), unworn(SECONDS, 2)), "living body"),
        ((np.zeros(750), np.zeros(750)), "living body"),
    ],
)
def test_bad_light_gives_a_reason_and_no_number(given, why):
    found = readings(*given)
    assert {each.value for each in found} == {None}
    assert why in found[-1].notes[0]


def test_an_oximeters_own_value_comes_within_a_second_and_outranks_the_light():
    found = readings(RED, INFRARED, frame("spo2", [84], t=20.3))
    assert found[-2].value > 97
    assert (found[-1].t, found[-1].value, found[-1].notes[0]) == (21, 84, "From the device")


@pytest.mark.parametrize("curve", [[-45.06, 30.354, 94.845], [90, 10], [110], [1.1, -0.25]])
def test_a_curve_that_cannot_be_right_is_refused(curve):
    with pytest.raises(ValidationError, match=r"curves\.clip"):
        OximetrySettings(curves={"clip": curve})
