"""Rates, jitter, gaps, duplicates, late frames and wrong clocks, on simulated signals."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig.simulated import T0, Run, full_plan, restamped, stream
from vitalgate.api import Detector, Estimates, Kind, detector
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.roster import Pairing, Roster
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import resting

HZ = Kind("hz", label="Frequency")
SKEW = Kind("skew", label="Skew", digits=4)


@detector(needs={"ppg": 25}, window_s=8, every_s=2, gives=[HZ])
def frequency(windows):
    spectrum = np.abs(np.fft.rfft(windows["ppg"] * np.hanning(200), 25_000))
    return Estimates(hz=spectrum.argmax(axis=1) / 1000)


def tone(times):
    return np.sin(2 * np.pi * 1.3 * times)


def played(*streams):
    return Run(Plan([frequency])).play(*streams)


def assert_tone(run, at_least):
    values = list(run.series("hz").values())
    assert len(values) >= at_least
    assert values == pytest.approx([1.3] * len(values), abs=0.015)


@pytest.mark.parametrize("rate_hz", [12.5, 20, 25, 31.125, 50, 64, 130, 500])
def test_every_rate_gives_every_window(rate_hz):
    run = played(stream("ppg", tone, 0, 31, rate_hz=rate_hz, frame_s=0.8))
    assert list(run.series("hz")) == list(range(8, 31, 2))
    assert_tone(run, 12)
    assert run.notices == []


def test_mains_hum_does_not_alias_into_the_signal():
    def humming(times):
        return tone(times) + 5 * np.sin(2 * np.pi * 50.7 * times)

    assert_tone(played(stream("ppg", humming, 0, 20, rate_hz=500)), 6)


@given(st.integers(0, 1000), st.sampled_from([(1.0, 0.08), (0.5, 0.04), (0.2, 0.02), (2.0, 0.1)]))
def test_jitter_is_not_taken_for_gaps(seed, shape):
    (frame_s, jitter_s), rng = shape, np.random.default_rng(seed)
    arrivals = stream("ppg", tone, 0, 60, frame_s=frame_s)
    assert_tone(played(restamped(arrivals, lambda t: t + rng.uniform(-jitter_s, jitter_s))), 21)


@pytest.mark.parametrize("frame_s", [0.1, 0.2, 1, 3])
def test_no_window_spans_a_lost_frame(frame_s):
    arrivals = stream("ppg", tone, 0, 48, frame_s=frame_s)
    del arrivals[round(21 / frame_s)]
    run = played(arrivals)
    assert [t for t in range(8, 48, 2) if t not in run.series("hz")] == list(
        range(22, 32 if frame_s > 1 else 30, 2)
    )
    assert run.causes == ["gap"]


def test_heavy_loss_is_not_taken_for_a_slower_rate():
    rng = np.random.default_rng(1)
    arrivals = stream("ppg", tone, 0, 600)
    run = played([each for each in arrivals if rng.random() > 0.25])
    assert_tone(run, 10)
    assert "true_rate" not in run.causes


def test_a_sensor_that_records_in_bursts_keeps_its_rate():
    run = played(*(stream("ppg", tone, t, t + 10, frame_s=10) for t in range(0, 200, 20)))
    assert_tone(run.wait_until(T0 + 200), 20)


def test_a_network_stall_loses_nothing():
    streams = stream("ppg", Heart(1).ppg, 0, 40), stream("accel", resting, 0, 40)
    stalled = [[(T0 + 26 if 20 < at - T0 < 26 else at, f) for at, f in each] for each in streams]
    arrivals = sorted(stalled[0] + stalled[1], key=lambda each: (each[0], each[1].t))
    run, expected = Run(full_plan()).play(arrivals), Run(full_plan()).play(*streams)
    assert (run.series("heart_rate"), run.notices) == (expected.series("heart_rate"), [])


def test_duplicates_change_nothing():
    arrivals = stream("ppg", tone, 0, 30)
    run = played(arrivals, [(at + 2.5, frame) for at, frame in arrivals[5:20]])
    assert run.series("hz") == played(arrivals).series("hz")
    assert run.causes == ["duplicate"] * 15


def test_frames_that_overlap_are_used_once():
    overlapping = stream("ppg", tone, 0, 30, frame_s=2), stream("ppg", tone, 1, 31, frame_s=2)
    assert_tone(played(*overlapping), 11)


def test_swapped_frames_are_put_back_in_order():
    arrivals = stream("ppg", tone, 0, 30)
    expected = played(arrivals).series("hz")
    arrivals[15] = (arrivals[16][0] + 0.3, arrivals[15][1])
    run = played(arrivals)
    assert (run.series("hz"), run.notices) == (expected, [])


def test_frames_far_too_late_are_counted_and_leave_a_gap():
    arrivals = stream("ppg", tone, 0, 60)
    for index in (15, 16, 17):
        arrivals[index] = (T0 + 40.5, arrivals[index][1])
    run = played(arrivals)
    assert run.causes == ["gap", "late", "late", "late"]
    assert_tone(run, 20)


@pytest.mark.parametrize("ahead_s", [60, 86_400 * 365])
def test_one_frame_from_the_future_does_not_silence_the_stream(ahead_s):
    arrivals = stream("ppg", tone, 0, 40)
    run = played(arrivals, [(T0 + 10.5, replace(arrivals[10][1], t=T0 + ahead_s))])
    assert list(run.series("hz")) == list(range(8, 41, 2))
    assert run.causes == ["time"]


@pytest.mark.parametrize("error_s", [-T0 + 5, -86_400 * 30, -3600, -20, 20, 3600, 86_400 * 400])
def test_a_wrong_clock_is_mapped_to_the_gateways(error_s):
    run = played(restamped(stream("ppg", tone, 0, 40), lambda t: t + error_s))
    assert_tone(run, 13)
    assert max(run.series("hz")) in (38, 40)
    assert "clock" in run.causes


@pytest.mark.parametrize("jump_s", [-86_400, -30, -4, 30, 86_400])
def test_a_clock_that_jumps_is_followed(jump_s):
    arrivals = stream("ppg", tone, 0, 80)
    run = played(arrivals[:30], restamped(arrivals[30:], lambda t: t + jump_s))
    assert_tone(run, 25)
    assert run.readings[-1].t - T0 == pytest.approx(79, abs=1)


def test_a_fast_replay_keeps_its_spacing_and_expires_in_real_time():
    run = played([(T0 + (at - T0) / 20, frame) for at, frame in stream("ppg", tone, 0, 200)])
    assert list(run.series("hz")) == list(range(8, 201, 2))
    assert run.readings[-1].expires == pytest.approx(run.now + HZ.valid_s)


def test_a_second_replay_on_the_same_device_is_read_too():
    run = played([(T0 + (at - T0) / 20, frame) for at, frame in stream("ppg", tone, 0, 200)])
    run.readings.clear()
    again = stream("ppg", tone, 15.5, 215.5)
    assert_tone(run.play([(T0 + 15.5 + n / 20, frame) for n, (_, frame) in enumerate(again)]), 90)


def test_old_frames_that_come_in_a_burst_are_a_backlog_and_no_jump():
    run = played(stream("ppg", np.sin, 0, 10))
    for _, frame in stream("ppg", np.sin, -1200, -1180):
        run.engine.feed(frame, T0 + 10)
    results = run.engine.advance(T0 + 13)
    assert [frame.t - T0 for frame in results.backlog] == list(range(-1200, -1180))
    assert "clock" not in run.causes


def test_a_backlog_keeps_its_own_times():
    run = played([(T0 + 600, frame) for _, frame in stream("ppg", tone, 0, 60)])
    assert list(run.series("hz")) == list(range(8, 61, 2))
    assert all(reading.expires < run.now for reading in run.readings)


@pytest.mark.parametrize(("claimed_hz", "true_hz"), [(135, 55), (130, 135), (25, 50), (100, 50)])
def test_the_rate_is_measured_from_timestamps(claimed_hz, true_hz):
    arrivals = stream("ppg", Heart(1, bpm=70).ppg, 0, 40, rate_hz=true_hz)
    run = Run(full_plan()).play([(at, replace(f, rate_hz=claimed_hz)) for at, f in arrivals])
    rates = [bpm for bpm in run.series("heart_rate").values() if bpm]
    assert len(rates) >= 10
    assert np.median(rates) == pytest.approx(70, abs=1.5)
    assert max(abs(bpm - 70) for bpm in rates) < 5
    assert ("true_rate" in run.causes) == (claimed_hz != 130)


@pytest.mark.parametrize(
    ("span_s", "drift", "frame_s"), [(3600, 500e-6, 2), (86_400, 20e-6, 20)], ids=["hour", "day"]
)
def test_two_drifting_devices_stay_aligned_and_fresh(span_s, drift, frame_s):
    def measure(windows):  # Each signal's samples are the true time at which they were taken.
        return Estimates(skew=(windows["ecg"] - windows["ppg"]).mean(axis=1))

    needs = {"ppg": 12.5, "ecg": 12.5}
    skew = Detector(name="skew", needs=needs, window_s=8, every_s=60, gives=[SKEW], measure=measure)
    pair = Pairing("ann", ("Ann",))
    run = Run(Plan([skew]), roster=Roster({"a": pair, "b": pair}))

    def drifting(signal, device, start_s, drift):
        shape = {"rate_hz": 12.5, "frame_s": frame_s, "device": device}
        arrivals = stream(signal, lambda t: t, 0, span_s, **shape)
        return restamped(arrivals, lambda t: t + start_s + drift * (t - T0))

    streams = drifting("ppg", "a", 0.6, drift), drifting("ecg", "b", 0, -drift)
    for at, frame in sorted(chain(*streams), key=lambda arrival: arrival[0]):
        run.engine.feed(frame, at)
        for reading in run.engine.advance(at).readings:
            assert at - reading.t < frame_s + 1
            run.readings.append(reading)
    settled = [value for t, value in run.series("skew").items() if t > 600]
    assert len(settled) >= span_s / 60 - 11
    assert max(map(abs, settled)) < 0.25  # Left alone, they would be 4 s apart.
    assert run.notices == []
