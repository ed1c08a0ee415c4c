"""Beats from an ECG, and which source gives the heart rate. Simulated unless it takes `data`."""

import numpy as np
import pytest

from benchmarks.recordings import frames
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_plugins.detectors import heart, pulse

DETECTORS = [*pulse.vitalgate_detectors(), *heart.vitalgate_detectors()]
T = np.arange(40 * 250) / 250


def beats(bpm, seconds=40):
    count = round(seconds * bpm / 60)
    return np.cumsum(60 / bpm * (1 + 0.03 * np.sin(np.arange(count))))


def lead(beats_s, times=T, width_s=0.011, t_wave=0.35):
    since = times[:, None] - beats_s
    to_t_wave_s = min(0.28, 0.5 * np.median(np.diff(beats_s)))
    waves = np.exp(-0.5 * (since / width_s) ** 2)
    waves += t_wave * np.exp(-0.5 * ((since - to_t_wave_s) / 0.04) ** 2)
    noise = 0.015 * np.random.default_rng(0).standard_normal(len(times))
    return waves.sum(axis=1) + noise + 0.5 * np.sin(1.5 * times)


def of(kind, *signals):
    return [each for each in run(DETECTORS, signals) if each.kind == kind]


def joined(kind, *signals):
    return np.array([item for each in of(kind, *signals) for item in each.value])


@pytest.mark.parametrize(
    ("bpm", "rate_hz", "gain"), [(32, 100, 1), (60, 130, -1), (110, 1000, 1e3), (220, 250, -1e-3)]
)
def test_each_r_peak_comes_once_and_on_time(bpm, rate_hz, gain):
    truth = beats(bpm, 20)
    signal = frame("ecg", gain * lead(truth, np.arange(20 * rate_hz) / rate_hz), rate_hz)
    assert joined("r_peaks", signal) == pytest.approx(
        truth[(truth > 0.3) & (truth < 19.55)], abs=0.004
    )
    rates = of("heart_rate", signal)
    assert [each.value for each in rates] == pytest.approx([bpm] * 7, rel=0.03)
    assert {each.notes for each in rates} == {("from the ECG",)}


@pytest.mark.parametrize("bpm", [33, 75])
def test_a_beat_that_a_gap_hides_does_not_slow_the_rate(bpm):
    beats_s = beats(bpm)
    kept = np.abs(T[:, None] - beats_s[3::5]).min(axis=1) > 0.15
    found = of("heart_rate", frame("ecg", lead(beats_s)[kept], None, t=T[kept]))
    rates = [each.value for each in found if each.value]
    assert len(rates) >= 4
    assert rates == pytest.approx([bpm] * len(rates), rel=0.06)


def test_a_tall_t_wave_and_hum_are_not_beats():
    ecg = lead(beats(60), t_wave=1.0) + 0.5 * np.sin(2 * np.pi * 50 * T)
    assert joined("beat_intervals", frame("ecg", ecg, 250))[:, 1] == pytest.approx(1000, abs=35)


def test_ordinary_beats_are_kept_between_large_ventricular_ones():
    ordinary = np.arange(0.5, 40, 1.6)
    ecg = lead(ordinary) - 2.5 * lead(ordinary + 0.55, width_s=0.025)
    assert len(joined("r_peaks", frame("ecg", ecg, 250))) == 2 * len(ordinary)


def test_a_knock_between_two_beats_is_not_one():
    ordinary = np.arange(0.5, 39.5, 0.8)
    knock = np.sin(2 * np.pi * 15 * T) * np.exp(-0.5 * ((T - 20.1) / 0.04) ** 2)
    found = joined("r_peaks", frame("ecg", lead(ordinary) + 0.6 * knock, 250))
    assert found == pytest.approx(ordinary, abs=0.004)


NOISE = np.random.default_rng(1).standard_normal(len(T))
NO_HEART = {
    "flat": 0 * T + 3.3,
    "white noise": NOISE,
    "drift": np.cumsum(NOISE),
    "hum": np.sin(2 * np.pi * 50 * T) + 0.01 * NOISE,
    "bursts": np.convolve(NOISE, np.hanning(9), "same") * (T % 1 < 0.3),
    "clicks": 1.0 * (np.arange(len(T)) % 200 == 0),
    "a slow sine": np.sin(2 * np.pi * 1.2 * T),
}


@pytest.mark.parametrize("name", NO_HEART)
def test_a_lead_with_no_heart_gives_no_number(name):
    readings = run(DETECTORS, [frame("ecg", NO_HEART[name], 250)])
    assert {each.value for each in readings if each.kind == "heart_rate"} == {None}
    assert not [each for each in readings if each.kind in ("r_peaks", "beat_intervals")]


def test_the_ecg_comes_first_and_the_wave_takes_over_without_repeating_a_beat():
    ecg = np.where(T < 20, lead(beats(70)), NOISE)
    signals = frame("ecg", ecg, 250), frame("ppg", Heart(1, 70).ppg(T), 250)
    rates = of("heart_rate", *signals)
    assert [rates[0].notes, rates[-1].notes] == [("from the ECG",), ("from the pulse wave",)]
    times, ms = joined("beat_intervals", *signals).T
    assert (np.diff(times) > ms[1:] / 1000 - 0.11).all()
    assert times[-1] > 38


def test_a_lasting_disagreement_is_noted():
    signals = frame("ecg", lead(beats(100)), 250), frame("ppg", Heart(1, 60).ppg(T), 250)
    first, *_, last = of("heart_rate", *signals)
    assert (first.confidence, last.confidence) == (1, 0.5)
    assert last.value == pytest.approx(100, abs=2)
    assert "the pulse wave keeps disagreeing" in last.notes[0]


def test_an_ecg_with_no_pulse_gives_no_rate():
    last = of("heart_rate", frame("ecg", lead(beats(70)), 250), frame("ppg", 0 * T, 250))[-1]
    assert last.value is None
    assert "the ECG still shows beats" in last.notes


def test_a_device_that_disputes_the_ecg_is_named():
    signals = frame("ecg", lead(beats(70)), 250), frame("hr", 140 + np.arange(40) % 2, 1)
    last = of("heart_rate", *signals)[-1]
    assert last.notes == ("from the ECG; the wave says 70 and the device 141",)


@pytest.mark.parametrize("record", ["bidmc01", "bidmc14"])
def test_the_rate_of_a_real_ecg_matches_the_monitor(data, record):
    path = data / "ppg" / "bidmc" / f"{record}.npz"
    rates = [each.value for each in of("heart_rate", *frames(path, "ecg", end_s=60))]
    with np.load(path) as stored:
        assert rates == pytest.approx([stored["ref_hr"][:60].mean()] * 27, abs=4)
