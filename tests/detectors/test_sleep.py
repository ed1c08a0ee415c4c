"""Sleep through the real engine. Motion is simulated; the nights of heartbeats are real."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import sleep as bench
from benchmarks.alertness import auc
from benchmarks.recordings import frames
from training.sleep.corpus import as_rates, examples
from vitalgate.api import Detector, Estimates, Finding, Kind
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.walk import Walker
from vitalgate_plugins.detectors import pulse, sleep
from vitalgate_plugins.detectors.sleep.diary import SleepDiary
from vitalgate_plugins.detectors.sleep.heart import SleepNetworks

RATE_HZ = 10
HOUR = 3600.0
BACK, SIDE, FLAT = (0.5, 0.3, 0.81), (0.8, -0.5, 0.33), (0, 0, 1)


def still(seconds, posture=BACK, breath_g=0.0):
    t = np.arange(seconds * RATE_HZ) / RATE_HZ
    breath = breath_g * np.sin(2 * np.pi * 0.23 * t + np.sin(t / 9))
    return posture + np.random.default_rng(seconds).normal(0, 0.004, (len(t), 3)) + breath[:, None]


def breathing(seconds):
    return still(seconds, breath_g=0.005)


def turn(start, end):
    return np.linspace(start, end, 4 * RATE_HZ)


def walk(seconds):
    return Walker(1).accel(np.arange(seconds * RATE_HZ) / RATE_HZ)


def accel(*parts, t=0.0):
    return frame("accel", np.concatenate(parts), RATE_HZ, t=t)


@cache
def detectors():
    return [*pulse.vitalgate_detectors(), *sleep.vitalgate_detectors()]


def series(readings, kind="asleep"):
    return {each.t: each.value for each in readings if each.kind == kind}


def changes(readings):
    told = list(series(readings).items())
    return [
        now for before, now in zip([(0, ...), *told], told, strict=False) if now[1] != before[1]
    ]


def scripted(name, value_at):
    kind = Kind(name, label=name)

    def track(step):
        return [] if (value := value_at(step.t)) is None else [Finding(kind, value)]

    return Detector(
        name="script",
        gives=[kind],
        every_s=2,
        window_s=2,
        needs={"accel": RATE_HZ},
        measure=lambda _: Estimates(),
        track=lambda: track,
    )


def test_a_night_from_motion_alone_is_summed_and_kept_through_a_restart():
    memos = {}
    night = accel(walk(60), breathing(2400), turn(BACK, SIDE), still(2396, SIDE), walk(60))
    readings = run(sleep.vitalgate_detectors(), [night], memos=memos)
    assert changes(readings) == [(10, False), (670, True), (4870, False)]
    assert max(each.confidence for each in readings if each.value is True) == 0.5
    assert series(readings, "sleep_h")[4870] == pytest.approx(4200 / HOUR, abs=0.01)
    assert series(readings, "sleep_latency_min")[4870] == 10
    assert not series(readings, "apnoea_per_h")

    later = run(sleep.vitalgate_detectors(), [accel(walk(20), t=5 * HOUR)], memos=memos)
    assert list(series(later, "sleep_h").values()) == [series(readings, "sleep_h")[4870]]
    assert list(series(later, "sleep_score").values()) == [17]
    next_day = run(sleep.vitalgate_detectors(), [accel(walk(20), t=30 * HOUR)], memos=memos)
    assert not series(next_day, "sleep_h")


def test_a_band_on_a_table_is_not_asleep_even_when_it_is_turned_over():
    table = accel(still(800, FLAT), turn(FLAT, (0, 1, 0)), still(200, (0, 1, 0)))
    assert changes(run(sleep.vitalgate_detectors(), [table])) == [(10, False), (600, None)]


def test_the_first_turn_in_bed_shows_that_the_stillness_was_sleep():
    night = accel(still(4400), turn(BACK, SIDE), still(20, SIDE))
    readings = run(sleep.vitalgate_detectors(), [night])
    assert changes(readings) == [(10, False), (600, None), (4410, True)]
    assert series(readings, "sleep_h")[4410] == pytest.approx(3810 / HOUR, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "value_at"),
    [("live", lambda _: False), ("lying", lambda _: False), ("fall", lambda t: t == 10 or None)],
)
def test_no_sleep_off_the_body_or_upright_or_after_a_fall(kind, value_at):
    readings = run(
        [scripted(kind, value_at), *sleep.vitalgate_detectors()], [accel(breathing(700))]
    )
    assert series(readings) and True not in series(readings).values()


def test_a_stuck_accelerometer_says_nothing():
    assert not series(run(sleep.vitalgate_detectors(), [accel(np.zeros((7000, 3)))]))


@pytest.mark.parametrize("name", ["desk2", "driving1"])
def test_a_real_desk_or_wheel_is_not_sleep(data, name):
    recording = frames(data / "gait" / "bangle_steps" / f"s01_{name}_wrist.npz", "accel")
    assert set(series(run(sleep.vitalgate_detectors(), recording)).values()) == {False}


@pytest.fixture
def beats(data):
    """Twenty minutes of scored sleep."""
    return frames(data / "state" / "slpdb" / "slp01a.npz", "rr_ms", start_s=600, end_s=1800)[0]


def test_motion_raises_the_confidence_and_a_watchs_rate_lowers_it(beats):
    times, rates = as_rates(beats.times(), beats.samples, 5)
    recordings = [beats, accel(still(1200))], [beats], [frame("hr", rates, t=times)]
    verdicts = [
        next(each for each in run(detectors(), one) if each.kind == "asleep" and each.t == 1170)
        for one in recordings
    ]
    assert [each.value for each in verdicts] == [True] * 3
    assert verdicts[0].confidence > verdicts[1].confidence > verdicts[2].confidence


def test_walking_overrules_a_sleepy_heart(beats):
    readings = run(detectors(), [beats, accel(still(900), walk(300))])
    assert changes(readings) == [(10, False), (600, True), (910, False)]
    assert max(series(readings, "apnoea")) == 900


def test_a_lost_strap_is_unknown_within_two_minutes(beats):
    readings = run(detectors(), [beats, replace(beats, t=beats.t + 1600)])
    assert [value for t, value in changes(readings) if 1200 < t <= 1320] == [None]


@pytest.mark.parametrize(
    ("every_s", "with_motion", "asleep"), [(60, False, True), (300, False, None), (300, True, True)]
)
def test_a_sparse_rate_needs_motion_beyond_two_minutes(beats, every_s, with_motion, asleep):
    times, rates = as_rates(beats.times(), beats.samples, every_s)
    readings = run(detectors(), [frame("hr", rates, t=times), *[accel(still(1200))] * with_motion])
    assert series(readings)[870] is asleep
    assert not series(readings, "apnoea")


def test_exercise_with_a_strap_alone_is_not_sleep():
    rr_ms = 430 + 30 * np.linspace(0, 1, 2000) + np.random.default_rng(0).normal(0, 3, 2000)
    assert set(series(run(detectors(), [frame("rr_ms", rr_ms)])).values()) == {False}


def test_fibrillation_is_not_screened_for_apnoea():
    rr_ms = np.random.default_rng(0).uniform(450, 1100, 600)
    assert not series(run(detectors(), [frame("rr_ms", rr_ms)]), "apnoea")


def test_apnoea_is_found_in_a_night_that_training_never_saw(data):
    path = data / "state" / "apnea_ecg" / "a23.npz"
    readings = run(detectors(), frames(path, "rr_ms", end_s=3 * HOUR))
    starts, names = (each[:179] for each in bench.labels(path))
    found = bench.in_force(readings, "apnoea", starts + 60).astype(float)
    assert np.isfinite(found).mean() > 0.95
    assert auc(found, names == "apnea") > 0.8
    assert series(readings, "apnoea_per_h")


def test_training_sees_the_features_that_the_engine_makes(data):
    path = data / "state" / "slpdb" / "slp67x.npz"
    engine = series(run(detectors(), frames(path, "rr_ms", end_s=600)), "sleep_heart")
    offline = examples(path)
    log_odds = SleepNetworks.load(sleep.MODELS, "beats").asleep.log_odds(offline.features)
    expected = dict(zip(offline.t, log_odds, strict=True))
    assert len(engine) > 15
    assert all(abs(heart.log_odds - expected[t]) < 0.05 for t, heart in engine.items() if t < 600)


def summary(diary, t):
    return {each.kind.name: each.value for each in diary.summary(t)}


def test_a_broken_night_scores_less_and_a_nap_does_not_replace_it():
    whole, broken = SleepDiary(), SleepDiary()
    whole.add_sleep(0, 7 * HOUR, 1, -600)
    assert summary(whole, 8 * HOUR) == pytest.approx(
        {"sleep_h": 7, "sleep_score": 100, "sleep_latency_min": 10}
    )
    for hour in range(7):
        broken.add_sleep(1.5 * hour * HOUR, (1.5 * hour + 1) * HOUR, 1, -600)
        broken.add_wake(1.5 * (hour + 1) * HOUR, HOUR / 2)
    assert summary(broken, 11 * HOUR)["sleep_score"] == pytest.approx(56)

    whole.add_sleep(15 * HOUR, 16.5 * HOUR, 1, 0)
    found = summary(whole, 17 * HOUR)
    assert (found["sleep_h"], round(found["sleep_score"])) == (8.5, 100)


def test_no_sleep_is_reported_as_none_only_after_a_day_of_watching():
    diary = SleepDiary()
    diary.add_wake(10 * HOUR, 10 * HOUR)
    assert summary(diary, 10 * HOUR) == {}
    diary.add_wake(21 * HOUR, 11 * HOUR)
    assert summary(diary, 21 * HOUR) == {"sleep_h": 0}


@pytest.mark.parametrize("memo", [7, "text", {}, {"nights": [{"a": 1}], "slots": []}])
def test_a_foreign_memo_is_an_empty_diary(memo):
    assert summary(SleepDiary(memo), 0) == {}


@given(st.lists(st.tuples(st.booleans(), st.integers(10, 20_000), st.integers(-90_000, 9000))))
def test_the_diary_stays_sane_through_gaps_restarts_and_clock_steps(spells):
    diary, t = SleepDiary(), 1e9
    for asleep, span_s, jump_s in spells:
        t += jump_s
        summary(diary, t)
        t += span_s
        if asleep:
            diary.add_sleep(t - span_s, t, 0.5, -math.inf)
        else:
            diary.add_wake(t, span_s)
        found, text = summary(diary, t), json.dumps(diary.memo(), allow_nan=False)
        diary = SleepDiary(json.loads(text))
        assert summary(diary, t) == found and len(text) < 16_000
        assert 0 <= found.get("sleep_h", 0) <= 24
        assert 0 <= found.get("sleep_score", 0) <= 100
