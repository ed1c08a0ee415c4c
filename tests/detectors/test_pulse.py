"""Liveness and heart rate from a pulse wave. Every signal here is simulated."""

import numpy as np
import pytest

from vitalgate.api import Windows
from vitalgate.api.testing import frame, run, windows
from vitalgate_hardware.simulator.pulse import Heart, unworn
from vitalgate_plugins.detectors.pulse import pulse, vitalgate_detectors

RATE_HZ = 50
T = np.arange(60 * RATE_HZ) / RATE_HZ


def analyse(ppg, rate_hz=RATE_HZ, *others, signal="ppg"):
    return run(vitalgate_detectors(), [frame(signal, ppg, rate_hz), *others])


def values(readings, kind, after=0.0, until=np.inf):
    return [each.value for each in readings if each.kind == kind and after < each.t <= until]


def noise(seed=0, shape=T.shape):
    return np.random.default_rng(seed).standard_normal(shape)


def walk(step_hz=1.8):
    step = np.sin(2 * np.pi * step_hz * T) + 0.3 * np.sin(4 * np.pi * step_hz * T + 1)
    axes = np.stack([0.2 * np.sin(np.pi * step_hz * T), 0.1 * step, 1 + 0.3 * step], axis=1)
    return frame("accel", axes + 0.02 * noise(9, axes.shape), RATE_HZ)


def on_a_table():
    return frame("accel", np.array([0, 0, 1]) + 0.001 * noise(9, (len(T), 3)), RATE_HZ)


@pytest.mark.parametrize("bpm", [35, 45, 70, 108, 160])
@pytest.mark.parametrize("rate_hz", [25, 64, 500])
def test_a_heart_is_live_at_its_rate(bpm, rate_hz):
    readings = analyse(Heart(bpm, bpm).ppg(np.arange(30 * rate_hz) / rate_hz), rate_hz)
    assert values(readings, "live") == [True] * 12
    assert values(readings, "heart_rate") == pytest.approx([bpm] * 12, rel=0.04)


def test_a_beat_too_weak_to_see_is_still_counted():
    ppg = Heart(1, 75, variability=0.3).ppg(T)
    first = 1000 + np.argmax(ppg[1000:1040])
    ppg[first : first + 40] = np.linspace(ppg[first], ppg[first + 40], 40)
    assert values(analyse(ppg), "heart_rate") == pytest.approx([75] * 27, abs=2)


def test_a_racing_heart_has_a_rate_and_is_never_false():
    readings = analyse(Heart(1, 190).ppg(T))
    assert False not in values(readings, "live")
    assert values(readings, "heart_rate") == pytest.approx([190] * 27, rel=0.03)


@pytest.mark.parametrize("bpm", [45, 70, 110, 160])
def test_the_slowest_sensor_is_enough(bpm):
    readings = analyse(Heart(1, bpm).ppg(np.arange(375) / 12.5), 12.5)
    assert values(readings, "live") == [True] * 12
    assert values(readings, "heart_rate") == pytest.approx([bpm] * 12, rel=0.04)


@pytest.mark.parametrize("signal", ["ppg", "ppg_green", "ppg_ir", "ppg_red"])
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (-1, 2e5), (1e-6, -0.11), (-1e6, 1.1e11)])
def test_channel_polarity_scale_and_dc_do_not_matter(signal, gain, offset):
    readings = analyse(gain * Heart(2).ppg(T[:1000]) + offset, signal=signal)
    assert values(readings, "live") == [True] * 7
    assert values(readings, "heart_rate") == pytest.approx([70] * 7, abs=3)


def test_the_rate_follows_a_change_without_lag_while_walking():
    def bpm(t):
        return 45 + 115 * min(t / 50, 1)

    readings = analyse(Heart(3, bpm).ppg(T), RATE_HZ, walk())
    assert set(values(readings, "live")) == {True}
    for each in (each for each in readings if each.kind == "heart_rate"):
        assert each.value == pytest.approx(bpm(each.t - 4), abs=4)


def test_a_heart_in_step_with_the_feet_is_live():
    assert set(values(analyse(Heart(4, 108).ppg(T), RATE_HZ, walk(1.8)), "live")) == {True}


@pytest.mark.parametrize("seed", range(4))
def test_a_paced_heart_is_live(seed):
    assert set(values(analyse(Heart(seed, 60, variability=0).ppg(T)), "live")) == {True}


def test_a_saturated_channel_leaves_the_other():
    readings = analyse(Heart(5).ppg(T), RATE_HZ, frame("ppg_red", np.full_like(T, 255), RATE_HZ))
    assert set(values(readings, "live")) == {True}


@pytest.mark.parametrize("removed_s", [20.0, 20.3, 21.1, 21.9])
@pytest.mark.parametrize(
    "after",
    [unworn(T), np.full_like(T, 109_500), 109_500 + 8 * noise()],
    ids=["air", "flat", "still"],
)
def test_removal_is_false_within_five_seconds(removed_s, after):
    readings = analyse(np.where(removed_s > T, Heart(6).ppg(T), after))
    assert set(values(readings, "live", until=removed_s)) == {True}
    assert set(values(readings, "live", after=removed_s + 3)) == {False}
    assert set(values(readings, "heart_rate", after=removed_s + 3)) == {None}


def test_a_quick_swap_between_wrists_is_noticed_and_the_new_wrist_is_live():
    ppg = np.select([T < 20.2, T < 21.4], [Heart(1).ppg(T), unworn(T)], Heart(2, 85).ppg(T))
    readings = analyse(ppg)
    assert values(readings, "live", after=20, until=22) == [False]
    assert set(values(readings, "live", after=30)) == {True}


def test_a_gain_step_is_not_removal():
    readings = analyse(Heart(7).ppg(T) * np.where(T < 25, 1, 2))
    assert False not in values(readings, "live")
    assert set(values(readings, "live", after=34)) == {True}


def test_motion_that_ruins_the_pulse_is_unknown():
    shaking = np.convolve(noise(), np.hanning(20), "same") * ((T > 16) & (T < 46))
    accel = frame("accel", np.array([0, 0, 1]) + 0.1 * shaking[:, None], RATE_HZ)
    readings = analyse(Heart(8).ppg(T) + 2000 * shaking, RATE_HZ, accel)
    assert False not in values(readings, "live")
    assert set(values(readings, "live", after=26, until=46)) == {None}
    assert set(values(readings, "live", after=52)) == {True}


def test_movement_does_not_let_a_noisy_sine_stand_in_for_a_heart():
    sine = np.sin(2 * np.pi * 1.2 * T) + 0.8 * noise()
    ppg = np.where(T < 20, Heart(1, 72).ppg(T), 109_500 - 800 * sine)
    assert True not in values(analyse(ppg, RATE_HZ, walk(2.6)), "live", after=44)


def test_the_step_rate_is_not_taken_for_the_heart_rate():
    swing = np.sin(2 * np.pi * 1.8 * T) + 0.4 * np.sin(4 * np.pi * 1.8 * T)
    readings = analyse(Heart(8, 75).ppg(T) + 2500 * swing * (T > 16), RATE_HZ, walk(1.8))
    assert False not in values(readings, "live")
    rates = [rate for rate in values(readings, "heart_rate") if rate is not None]
    assert rates == pytest.approx([75] * len(rates), abs=8)


def test_nothing_is_said_in_a_long_gap_or_carried_across_it():
    later = frame("ppg", 110_000 + 30 * np.cumsum(noise()[:1000]), RATE_HZ, t=23)
    readings = analyse(Heart(9).ppg(T[:1000]), RATE_HZ, later)
    withdrawn = [(each.kind, each.value) for each in readings if 20 < each.t < 31]
    assert withdrawn == [("pulse_lost", None)]
    assert set(values(readings, "live", after=20)) == {None}


def _taps(width):
    since = T[:, None] - np.cumsum(0.8 + 0.04 * noise(1, 80))
    return (width(since) * (1 + 0.15 * noise(2, 80))).sum(axis=1)


def _one_beat():
    beat = Heart(1, 75, variability=0).ppg(T[:41])
    return np.resize((beat - np.linspace(beat[0], beat[-1], 41))[:40], len(T)) / 1500


WOBBLE = 1.2 * T + 0.15 * np.sin(2 * np.pi * 0.2 * T)
FAKES = {
    "sine": np.sin(2 * np.pi * 1.2 * T),
    "noisy sine": np.sin(2 * np.pi * 1.2 * T) + 0.4 * noise(),
    "wobbling sine": np.sin(2 * np.pi * WOBBLE) * (1 + 0.1 * np.sin(T)) + 0.05 * noise(),
    "blinking light": (WOBBLE % 1 < 0.3) + 0.01 * noise(),
    "flickering light": np.abs(np.sin(2 * np.pi * 49.4 * T)) + 0.05 * noise(),
    "sawtooth": WOBBLE % 1,
    "soft tapping": _taps(lambda since: np.exp(-((since / 0.08) ** 2))),
    "sharp tapping": _taps(lambda since: (since > 0) * np.exp(-np.abs(since) / 0.1)),
    "looped beat": _one_beat(),
    "noisy looped beat": _one_beat() + 0.04 * noise(),
    "noise in the pulse band": np.convolve(noise(), np.diff(np.hanning(40)), "same"),
}


@pytest.mark.parametrize("name", FAKES)
def test_a_fake_is_never_live(name):
    verdicts = values(analyse(110_000 + 1000 * FAKES[name]), "live")
    assert len(verdicts) == 27
    assert True not in verdicts


@pytest.mark.parametrize("name", FAKES)
def test_a_fake_cannot_take_over_from_a_heart(name):
    readings = analyse(np.where(T < 20, Heart(1, 72).ppg(T), 109_500 - 800 * FAKES[name]))
    assert True not in values(readings, "live", after=34)


def patchy(ppg, from_s=0):
    """A third of a second is lost in every three."""
    kept = (from_s > T) | (T % 3 > 0.3)
    return run(vitalgate_detectors(), [frame("ppg", ppg[kept], None, t=T[kept])])


@pytest.mark.parametrize("name", FAKES)
def test_gaps_do_not_help_a_fake(name):
    assert True not in values(patchy(110_000 + 1000 * FAKES[name]), "live")
    takes_over = np.where(T < 20, Heart(1, 72).ppg(T), 109_500 - 800 * FAKES[name])
    assert True not in values(patchy(takes_over, from_s=20), "live", after=36)


@pytest.mark.parametrize("bpm", [35, 72, 150])
def test_gaps_leave_the_rate_and_make_no_false_beats(bpm):
    readings = patchy(Heart(1, bpm).ppg(T), from_s=10)
    rates = [rate for rate in values(readings, "heart_rate") if rate]
    assert len(rates) >= 24
    assert rates == pytest.approx([bpm] * len(rates), rel=0.06)
    beats = [ms for each in values(readings, "beat_intervals") for _, ms in each]
    assert beats == pytest.approx([60_000 / bpm] * len(beats), rel=0.15)


def test_pulse_shaped_tapping_is_given_away_by_its_knocks():
    ppg = 110_000 - 1000 * _taps(lambda s: (s > 0) * (s / 0.14) ** 2 * np.exp(-np.abs(s) / 0.07))
    knocks = _taps(lambda since: 0.5 * np.exp(-((since / 0.02) ** 2)))
    accel = np.array([0, 0, 1]) + knocks[:, None] + 0.002 * noise(3, (len(T), 3))
    assert True not in values(analyse(ppg, RATE_HZ, frame("accel", accel, RATE_HZ)), "live")


def test_wavelengths_that_disagree_are_not_live():
    other = frame("ppg_red", Heart(2, 95).ppg(T), RATE_HZ)
    assert True not in values(analyse(Heart(1, 70).ppg(T), RATE_HZ, other, signal="ppg_ir"), "live")


@pytest.mark.parametrize("loop_s", [5.3, 12.0, 31.14])
def test_a_looped_recording_is_false_once_it_repeats(loop_s):
    readings = analyse(np.resize(Heart(3).ppg(T[: round(loop_s * RATE_HZ)]), len(T)))
    assert set(values(readings, "live", after=loop_s + 14)) == {False}


def test_a_steady_heart_is_not_taken_for_a_replay():
    ppg = Heart(11, 62, variability=0.4).ppg(np.arange(1500 * 25) / 25)
    assert set(values(analyse(ppg, 25), "live")) == {True}


def test_a_devices_heart_rate_does_not_make_flicker_live():
    hr = frame("hr", 72 + np.arange(60) % 2, 1)
    readings = analyse(3000 + 20 * FAKES["flickering light"], RATE_HZ, hr, on_a_table())
    assert True not in values(readings, "live")
    assert set(values(readings, "live", after=12)) == {False}
    assert set(values(readings, "heart_rate", after=12)) == {None}


@pytest.mark.parametrize("dicrotic", [0.4, 0.7])
def test_a_burst_of_noise_does_not_double_the_rate(dicrotic):
    phase = T % 1
    wave = np.exp(-(((phase - 0.2) / 0.09) ** 2)) + dicrotic * np.exp(
        -(((phase - 0.52) / 0.11) ** 2)
    )
    readings = analyse(wave + noise() * np.where((T > 20) & (T < 22), 2, 0.01))
    rates = [rate for rate in values(readings, "heart_rate") if rate is not None]
    assert rates == pytest.approx([60] * len(rates), abs=4)
    assert values(readings, "heart_rate", after=30) == pytest.approx([60] * 15, abs=1)


BAD = {
    "zero": np.zeros_like(T),
    "flat": np.full_like(T, 196_351),
    "noisy": noise(),
    "clipped": np.clip(1e4 * noise(), 0, 4095),
    "huge": 1e11 * noise(),
    "tiny": 1e-300 * noise(),
    "ramp": 1e3 * T,
    "steps": np.floor(T / 3.3),
    "spike": 1e12 * (T == 30),
    "short": Heart(1).ppg(T[:150]),
    "one sample": T[:1],
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_gives_no_number(name):
    readings = analyse(BAD[name], RATE_HZ, frame("accel", np.zeros((len(T), 3)), RATE_HZ))
    assert {each.value for each in readings} <= {None, False}


def test_beats_come_once_in_order_and_match_the_rate():
    beats = np.concatenate(values(analyse(Heart(5, 80).ppg(T)), "beat_intervals"))
    assert len(beats) == pytest.approx(78, abs=2)
    assert np.diff(beats[:, 0]) * 1000 == pytest.approx(beats[1:, 1], abs=5)


def test_beats_are_timed_more_finely_than_the_samples():
    ppg = Heart(5, 67, variability=0).ppg(np.arange(1500) / 25)
    beats = np.concatenate(values(analyse(ppg, 25), "beat_intervals"))
    assert beats[:, 1] == pytest.approx(60_000 / 67, abs=5)


def test_a_window_is_measured_alike_in_any_stack():
    ppg = np.select(
        [T < 20, T < 30, T < 40], [Heart(1).ppg(T), 0 * T, 1e9 * noise()], FAKES["sine"]
    )
    (stack,) = windows(pulse, [frame("ppg", ppg, RATE_HZ), walk()])
    together = pulse.measure(stack).columns
    for row in range(len(stack)):
        one = Windows({name: each[row : row + 1] for name, each in stack.signals.items()}, 8)
        alone = pulse.measure(one).columns
        for name in ("score", "bpm", "counted_s", "asymmetry", "variation", "jolt", "line_share"):
            assert alone[name][0] == pytest.approx(together[name][row], abs=1e-6), name


def test_simulated_chunks_join_up_in_any_order():
    whole = Heart(1, lambda t: 60 + t).ppg(T)
    heart = Heart(1, lambda t: 60 + t)
    chunks = [heart.ppg(chunk) for chunk in reversed(np.split(T, 60))]
    assert np.concatenate(chunks[::-1]) == pytest.approx(whole, abs=1e-6)
    assert np.array_equal(unworn(T)[100:150], unworn(T[100:150]))


def test_simulated_variability_scales_the_beat_to_beat_change():
    def rmssd(variability):
        beats = values(analyse(Heart(1, 65, variability).ppg(T)), "beat_intervals")
        return np.sqrt(np.mean(np.diff(np.concatenate(beats)[:, 1]) ** 2))

    assert 20 < rmssd(1) < 50
    assert rmssd(2) / rmssd(1) == pytest.approx(2, rel=0.2)
