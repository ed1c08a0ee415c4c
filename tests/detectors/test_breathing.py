import numpy as np
import pytest

from benchmarks import vitals as benchmark
from benchmarks.pulse import records
from benchmarks.recordings import frames
from benchmarks.vitals import BREATHING, band_like, known
from tests.simulators.circulation import Circulation
from vitalgate.api.testing import frame, run, windows
from vitalgate_hardware.simulator.pulse import unworn
from vitalgate_plugins.detectors.breathing import breathing
from vitalgate_plugins.detectors.pulse import heart_rate, pulse


def wave(seconds=60, **body):
    return frame("ppg", Circulation(seconds, **body).ppg(50), 50)


def readings(*given):
    return [each for each in run(BREATHING, given) if each.kind == "respiration_rate"]


@pytest.mark.parametrize("device", [lambda each: each, band_like], ids=["raw", "no DC"])
@pytest.mark.parametrize(("breaths", "bpm"), [(11, 60), (15, 70), (24, 90), (36, 125)])
def test_usual_and_fast_breathing_are_read(breaths, bpm, device):
    last = readings(device(wave(breaths=breaths, bpm=bpm)))[-1]
    assert last.value == pytest.approx(breaths, abs=1)
    assert (last.notes, last.window_s) == (("From the pulse wave",), 32)


def test_slow_breathing_is_read_from_raw_light_and_never_called_usual_without_it():
    slow = wave(breaths=7, bpm=60)
    assert readings(slow)[-1].value == pytest.approx(7, abs=1)
    assert all(each.value is None or each.value < 9 for each in readings(band_like(slow)))


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_with_no_breathing_in_it_gives_no_rate(seed):
    found = readings(wave(120, breaths=0, seed=seed))
    assert [each.value for each in found] == [None]


@pytest.mark.parametrize("light", [unworn(np.arange(1500) / 25), np.zeros(1500)])
def test_an_unworn_sensor_gives_no_rate(light):
    assert {each.value for each in readings(frame("ppg", light, 25))} == {None}


def test_the_rate_is_withdrawn_once_breathing_has_stopped():
    light = np.concatenate([wave().samples, wave(breaths=0, seed=1).samples])
    found = readings(frame("ppg", light, 50))
    assert found[0].value == pytest.approx(15, abs=1)
    assert found[-1].value is None
    assert found[-1].t <= 100


def test_movement_withdraws_the_rate():
    t = np.arange(90 * 25) / 25
    accel = np.outer(1 + 0.3 * np.sin(11 * t) * (t > 50), [0, 0, 1])
    found = readings(wave(90), frame("accel", accel, 25))
    assert found[0].value == pytest.approx(15, abs=1)
    assert (found[-1].value, found[-1].notes) == (None, ("Movement hides breathing",))
    assert found[-1].t <= 64


def test_a_dead_channel_does_not_hide_a_good_one():
    dead, good = frame("ppg", np.full(3000, 255), 50), frame("ppg_red", wave().samples, 50)
    assert readings(dead, good)[-1].value == pytest.approx(15, abs=1)


def test_a_window_is_scored_alike_whatever_shares_its_stack():
    light = wave(150).samples
    light[2500:5000] = light[2500]
    (stack,) = windows(breathing, [frame("ppg", light, 50)])
    together = breathing.measure(stack).columns["chances"]
    for row in range(0, len(stack), 3):
        alone = breathing.measure(type(stack)({"ppg": stack["ppg"][row : row + 1]}, 32))
        if alone.columns["clean"][0]:
            np.testing.assert_allclose(alone.columns["chances"][0], together[row], atol=1e-6)


@pytest.mark.parametrize(
    ("own", "note", "confidence"), [(16, "The pulse wave agrees", 1), (28, "wave says 15", 0.5)]
)
def test_a_devices_own_rate_wins_and_is_checked_against_the_wave(own, note, confidence):
    found = readings(wave(), frame("respiration_rate", [own] * 60, 1))
    assert {each.value for each in found} == {own}
    assert found[-1].notes[0] == "From the device"
    assert note in found[-1].notes[1]
    assert found[-1].confidence == confidence


def test_the_wave_takes_over_before_a_silent_devices_rate_expires():
    own, first, *_ = readings(wave(90), frame("respiration_rate", [20]))
    assert (own.value, first.notes) == (20, ("From the pulse wave",))
    assert own.expires - 10 < first.t < own.expires


def test_the_wave_stands_in_for_a_device_that_reports_zero():
    found = readings(wave(), frame("respiration_rate", [0] * 60, 1))
    assert found[0].notes == ("No signal: the sensor reports zero",)
    assert all(each.value == pytest.approx(15, abs=1) for each in found if each.t > 40)


def test_triage_waits_for_no_waveform_that_heart_rate_does_not_need():
    def waveforms(*detectors):
        return {name for each in detectors for name in (*each.needs, *each.needs_any, *each.wants)}

    assert waveforms(*BREATHING, *benchmark.OXIMETRY) <= waveforms(pulse, heart_rate)


@pytest.mark.usefixtures("data")
def test_real_patients_who_were_held_out():
    errors = []
    for path in records("bidmc", tuning=False):
        found = known(run(BREATHING, frames(path, "ppg", end_s=240)), "respiration_rate")
        with np.load(path) as record:
            early = record["ref_resp_t"] <= 224
            errors += list(
                benchmark.at(record["ref_resp_t"][early], found) - record["ref_resp"][early]
            )
    assert np.nanmean(np.abs(errors)) <= 1.5
    assert np.isfinite(errors).mean() >= 0.7
