"""Rhythm from beat intervals, which are simulated unless a test takes `data`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.recordings import frames
from benchmarks.rhythm import verdicts
from vitalgate.api.testing import frame
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import Walker
from vitalgate_plugins.detectors.rhythm import MIN_BEATS, describe, vitalgate_detectors

(DETECTOR,) = vitalgate_detectors()


def noise(count, ms):
    return np.random.default_rng(1).normal(0, ms, count)


def sinus(ms=800, sway_ms=25, seconds=125):
    count = round(1000 * seconds / ms)
    return ms + sway_ms * np.sin(np.arange(count) * 1.2) + noise(count, 1 + sway_ms / 5)


def fibrillation(count=190):
    return 650 * np.exp(noise(count, 0.22))


def with_extra_beats(every):
    rr = sinus()
    rr[every - 2 :: every] -= 270
    rr[every - 1 :: every] += 270
    return rr


def beats(rr_ms, keep=slice(None), start_s=0):
    return frame("rr_ms", rr_ms[keep], t=start_s + np.cumsum(rr_ms)[keep] / 1000)


def told(*given, kind="rhythm"):
    return {each.t: each.value for each in verdicts(DETECTOR, given, kind)}


CASES = {
    "sinus": (sinus(), "none"),
    "deep breaths": (sinus(950, 130), "none"),
    "fibrillation": (fibrillation(), "fibrillation"),
    "bigeminy": (with_extra_beats(2), "extra beats"),
    "occasional extra beats": (with_extra_beats(11), "extra beats"),
    "sudden 150": (np.append(sinus(seconds=25), sinus(400, 3, 100)), "flutter"),
    "changing block": (
        np.random.default_rng(1).choice([420, 420, 630, 840], 220) + noise(220, 8),
        "flutter",
    ),
    "gradual 150": (np.append(np.linspace(700, 400, 90), sinus(400, 3, 80)), "fast"),
    "fast": (sinus(520, 10), "fast"),
    "slow": (sinus(1450), "slow"),
    "metronome": (sinus(sway_ms=2), "low variability"),
}


@pytest.mark.parametrize("name", CASES)
def test_each_sign_and_only_fibrillation_is_irregular(name):
    rr_ms, sign = CASES[name]
    assert told(beats(rr_ms), kind="rhythm_finding")[120] == sign
    assert told(beats(rr_ms))[120] == ("irregular" if sign == "fibrillation" else "regular")


def test_a_fast_pulse_is_no_sign_during_exercise():
    moving = frame("accel", Walker(1).accel(np.arange(65 * 25) / 25), 25)
    assert told(beats(sinus(480, 5, 65)), moving, kind="rhythm_finding")[60] == "none"


def test_fibrillation_is_seen_within_a_minute_of_its_start_and_of_its_end():
    said = told(beats(np.concatenate([sinus(seconds=80), fibrillation(150), sinus(seconds=90)])))
    assert [said[t] for t in (80, 140, 240)] == ["regular", "irregular", "regular"]


def test_uneven_beats_with_many_missing_are_unknown():
    rr_ms = fibrillation()
    assert set(told(beats(rr_ms, np.arange(len(rr_ms)) % 10 < 6)).values()) == {None}


def test_the_verdict_ends_when_the_beats_do_and_does_not_outlive_the_gap():
    said = told(beats(fibrillation(100)), beats(sinus(seconds=25), start_s=200))
    assert said[60] == "irregular"
    assert [value for t, value in said.items() if 70 < t <= 200] == [None]
    assert said[220] == "regular"


@pytest.mark.parametrize("roughness", [0, 0.5, 1, 3])
def test_noise_on_a_pulse_wave_is_never_irregular(roughness):
    wave = Heart(1).ppg(np.arange(70 * 25) / 25)
    said = told(frame("ppg", wave + noise(len(wave), roughness * wave.std()), 25))
    assert "irregular" not in said.values()
    assert roughness or said[60] == "regular"


@given(st.lists(st.sampled_from([240, 800, 801, 3000]), min_size=MIN_BEATS, max_size=250))
def test_any_possible_intervals_have_finite_features(rr_ms):
    assert np.isfinite(describe(np.array(rr_ms, dtype=float))).all()


@pytest.mark.parametrize(("record", "rhythm"), [("210", "irregular"), ("106", "regular")])
def test_recorded_fibrillation_is_told_from_recorded_extra_beats(data, record, rhythm):
    """The model has learned from these, so this guards the wiring. The benchmark measures."""
    said = list(told(*frames(data / f"state/mitdb/{record}.npz", "rr_ms", end_s=600)).values())
    assert said.count(rhythm) > 0.9 * len(said)
