"""Very slow and very fast hearts. All simulated."""

import numpy as np
import pytest

from tests.detectors.test_heart_ecg import DETECTORS, NO_HEART, beats, lead
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.pulse import Heart, unworn

T = np.arange(40 * 25) / 25


def late(kind, *signals):
    return [it.value for it in run(DETECTORS, signals) if it.kind == kind and it.t >= 24]


@pytest.mark.parametrize("bpm", [17, 20, 25])
def test_a_slow_pulse_wave_has_a_rate_and_is_not_taken_for_removal(bpm):
    signals = frame("ppg", Heart(1, bpm).ppg(T), 25), frame("accel", np.full((1000, 3), 0.58), 25)
    assert late("heart_rate", *signals) == pytest.approx([bpm] * 9, abs=2)
    assert False not in late("live", *signals)


@pytest.mark.parametrize("bpm", [17, 22, 240, 290])
def test_an_ecg_has_a_rate_at_either_end(bpm):
    ecg = lead(beats(bpm) if bpm < 60 else np.arange(0, 41, 60 / bpm), width_s=0.016)
    assert late("heart_rate", frame("ecg", ecg, 250)) == pytest.approx([bpm] * 9, rel=0.06)


@pytest.mark.parametrize(
    "light",
    [np.sin(2 * T), T % 2.5 < 0.3, T % 2.5, np.exp(-((T % 2.5 - 1) ** 2) / 0.02), 0 * T],
    ids=["breathing", "a blink", "a sawtooth", "a knock", "noise"],
)
def test_a_slow_rhythm_in_the_light_is_no_pulse(light):
    assert not any(late("heart_rate", frame("ppg", unworn(T) + 5000.0 * light, 25)))


def test_a_tremor_in_an_ecg_is_no_rate():
    tremor = np.sin(2 * np.pi * 4.5 * np.arange(10_000) / 250) + 0.01 * NO_HEART["white noise"]
    assert not any(late("heart_rate", frame("ecg", tremor, 250)))


@pytest.mark.parametrize("bpm", [16, 270])
def test_extreme_intervals_give_a_rate_unless_the_device_states_another(bpm):
    strap = frame("rr_ms", 60_000 / bpm + np.arange(bpm) % 3)
    assert late("heart_rate", strap)[0] == pytest.approx(bpm, rel=0.02)
    assert late("heart_rate", strap, frame("hr", 70 + np.arange(60) % 2, 1))[0] in (70, 71)
