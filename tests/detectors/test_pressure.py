"""All on a simulated heart: it shows the plumbing, and no accuracy on people."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from tests.simulators.circulation import Circulation
from vitalgate.api import Fact, Step
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.pulse import unworn
from vitalgate_plugins.detectors import pressure
from vitalgate_plugins.detectors.heart.ecg import ecg
from vitalgate_plugins.detectors.pressure.estimate import Calibrator
from vitalgate_plugins.detectors.pressure.kinds import CuffForm, PressureSettings, Transit
from vitalgate_plugins.detectors.pulse import pulse
from vitalgate_plugins.detectors.vitals import vitals

CUFF = [Fact("cuff", {"sbp": 120, "dbp": 80}, t=30)]


def sensors(body, start="ecg", t=0, **accel):
    beat = frame("ecg", body.ecg(130), 130, t=t)
    if start == "accel":
        beat = frame("accel", body.accel(50, **accel), 50, t=t)
    return [frame("ppg", body.ppg(50), 50, t=t), beat]


def follow(frames, **options):
    detectors = [pulse, ecg, vitals, *pressure.detectors(PressureSettings())]
    by_kind = {}
    for each in run(detectors, frames, **options):
        by_kind.setdefault(each.kind, []).append(each)
    return by_kind


def stepping(before_s, after_s, at_s=60, seconds=110):
    return Circulation(seconds, lambda t: np.where(t < at_s, before_s, after_s))


@pytest.mark.parametrize(("start", "lead_ms"), [("ecg", 80), ("accel", 0)])
@pytest.mark.parametrize(("ms", "bpm"), [(170, 130), (250, 55), (340, 85)])
def test_the_known_transit_time_is_found(start, lead_ms, ms, bpm):
    found = follow(sensors(Circulation(42, ms / 1000, bpm=bpm), start))
    assert [each.value for each in found["ptt"][-3:]] == pytest.approx([ms + lead_ms] * 3, abs=20)
    assert ("ECG" if start == "ecg" else "jolt") in found["ptt"][-1].notes[0]
    assert found["stiffness"][-1].value == pytest.approx(800 / (ms + lead_ms), rel=0.1)


@pytest.mark.parametrize("accel", [{"jolt_g": 0}, {"jolt_g": 0, "noise_g": 0}, {"noise_g": 0.1}])
def test_a_wrist_with_no_jolt_or_in_motion_gives_none(accel):
    assert "ptt" not in follow(sensors(Circulation(60), "accel", **accel))


@pytest.mark.parametrize("start", ["ecg", "accel"])
def test_another_persons_heartbeat_gives_none(start):
    mine, theirs = sensors(Circulation(60)), sensors(Circulation(60, bpm=76, seed=1), start)
    assert "ptt" not in follow([mine[0], theirs[1]])


def test_two_devices_clocks_give_a_doubtful_time_and_no_pressure(monkeypatch):
    tracker = pressure.transit.track()

    def apart(step):
        return tracker(replace(step, devices={"ppg": "band", "ecg": "strap"}))

    monkeypatch.setattr(pressure, "transit", replace(pressure.transit, track=lambda: apart))
    found = follow(sensors(Circulation(60)), facts=CUFF)
    assert "two devices" in found["ptt"][-1].notes[0]
    assert not found.keys() & {"stiffness", "sbp_estimate"}


@pytest.mark.parametrize(
    ("after_s", "trend"), [(0.2, "rising"), (0.25, "steady"), (0.3, "falling")]
)
def test_without_a_cuff_there_is_only_a_trend(after_s, trend):
    found = follow(sensors(stepping(0.25, after_s, 150, 230)))
    assert found["bp_trend"][-1].value == trend
    assert not found.keys() & {"sbp", "dbp", "sbp_estimate", "dbp_estimate"}


@pytest.mark.parametrize(("start", "fall"), [("ecg", 16.6), ("accel", 21.4)])
def test_after_a_cuff_a_slower_pulse_reads_as_lower_pressure(start, fall):
    found = follow(sensors(stepping(0.25, 0.3), start), facts=CUFF)
    high, low = found["sbp_estimate"], found["dbp_estimate"]
    assert (high[0].t, high[0].value, low[0].value) == (30, 120, 80)
    assert low[-1].value == pytest.approx(80 - fall, abs=3)
    assert high[-1].value == pytest.approx(120 - fall, abs=7)
    assert high[-1].notes[0].startswith("Experimental")
    assert not found.keys() & {"sbp", "dbp"}


def test_a_connected_cuff_calibrates_too():
    cuff = [frame("sbp", [150], t=2), frame("dbp", [95], t=2)]
    found = follow([*sensors(Circulation(40)), *cuff])
    assert [each.value for each in found["dbp"]] == [95]
    assert found["sbp_estimate"][-1].value == pytest.approx(150, abs=2)


def test_an_old_cuff_reading_calibrates_nothing():
    assert "sbp_estimate" not in follow(sensors(Circulation(40), t=600), facts=CUFF)


@pytest.fixture(scope="module")
def calibrated():
    memos = {}
    follow(sensors(Circulation(40)), facts=CUFF, memos=memos)
    return memos


def test_a_calibration_outlasts_a_restart(calibrated):
    found = follow(sensors(Circulation(30), t=23 * 3600), memos=dict(calibrated))
    assert found["sbp_estimate"][-1].value == pytest.approx(120, abs=2)


@pytest.mark.parametrize(
    ("frames", "stored", "why"),
    [
        (sensors(Circulation(30), t=25 * 3600), {}, "expired"),
        (sensors(Circulation(30)), {"t": 3600}, "expired"),
        (sensors(Circulation(30), "accel"), {}, "another sensor"),
        (sensors(Circulation(30, 0.45)), {}, "measure with a cuff"),
        (sensors(Circulation(30)), {"people": ["bob"]}, "another person"),
    ],
)
def test_a_calibration_that_does_not_apply_gives_no_pressure(calibrated, frames, stored, why):
    memos = {name: value | stored for name, value in calibrated.items()}
    found = follow(frames, memos=memos)["sbp_estimate"]
    assert {each.value for each in found} == {None}
    assert why in found[-1].notes[0]


def test_an_unpaired_sensor_loses_its_calibration_when_taken_off():
    wave, lead = sensors(Circulation(110))
    wave.samples[2500:3500] = unworn(np.arange(1000) / 50)
    found = follow([wave, lead], facts=CUFF)
    assert found["sbp_estimate"][0].value == 120
    assert found["ptt"][-1].value is not None
    assert found["sbp_estimate"][-1].value is None


@pytest.mark.parametrize(
    ("sbp", "dbp", "name"), [(900, 80, "sbp"), (120, 0, "dbp"), (80, 120, "sbp")]
)
def test_an_impossible_cuff_entry_is_refused_by_name(sbp, dbp, name):
    with pytest.raises(ValidationError, match=name):
        CuffForm(sbp=sbp, dbp=dbp)


def test_a_cuff_entry_counts_after_the_clock_is_set_back():
    calibrator, transit = Calibrator(), Transit(250, "ecg")
    stale, new = (Fact("cuff", {"sbp": sbp, "dbp": 80}, t=t) for sbp, t in ((150, 9000), (120, 60)))
    assert calibrator.update(Step(t=0, _facts={"cuff": [stale]}), transit) is None
    assert calibrator.update(Step(t=60, _facts={"cuff": [stale, new]}), transit).sbp == 120
