"""The wearers here are simulated, except in the last test."""

import numpy as np
import pytest

from benchmarks import stress as benchmark
from tests.detectors.arousal import scripted, stepped
from vitalgate.api import Fact
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors import pulse, stress
from vitalgate_plugins.detectors.stress.response import stress_response


def heart(seconds, bpm, start_s=0):
    random, t, times, intervals = np.random.default_rng(0), 0.0, [], []
    while t < seconds:
        intervals.append(60_000 / bpm(t) + random.normal(0, 20))
        t += intervals[-1] / 1000
        times.append(start_s + t)
    return frame("rr_ms", intervals, t=times)


def follow(*frames, others=(), **known):
    detectors = [*pulse.vitalgate_detectors(), *stress.vitalgate_detectors(), *others]
    return {each.t: each for each in run(detectors, frames, **known) if each.kind == "stress"}


def test_a_quickened_heart_is_stress_once_there_is_a_baseline():
    found = follow(heart(480, lambda t: 68 if t < 360 else 84))
    assert (found[120].value, found[120].notes) == (None, ("Learning the baseline",))
    assert found[345].value < 0.4 < 0.8 < found[450].value
    assert found[450].notes[0].endswith("% above baseline")


def test_a_rate_alone_serves_at_lower_confidence():
    rates = np.where(np.arange(480) < 360, 68, 84) + np.arange(480) % 2
    found = follow(frame("hr", rates, 1))[450]
    assert found.value > 0.7
    assert found.confidence < 0.4


@pytest.mark.parametrize("rate_hz", [0.2, 4, 32])
def test_sweating_counts_at_any_rate_and_a_lifted_electrode_does_not(rate_hz):
    t = np.arange(0, 480, 1 / rate_hz)
    found = follow(frame("eda", 2 + np.maximum(t - 360, 0) / 40, rate_hz))
    assert found[345].value < 0.4 < 0.7 < found[450].value
    assert follow(frame("eda", 2 * (t < 360), rate_hz))[405].value is None


@pytest.mark.parametrize(
    ("kind", "rest", "work"), [("effort", "rest", "hard"), ("activity", "still", "cycling")]
)
def test_exercise_and_recovery_are_unknown_and_teach_no_baseline(kind, rest, work):
    beats = heart(1400, lambda t: 140 if 300 < t < 700 else 68)
    found = follow(beats, others=[scripted(**{kind: lambda t: work if 300 < t < 700 else rest})])
    assert all(each.value is None for t, each in found.items() if 315 <= t <= 1200)
    assert found[900].notes == ("Recovering from exercise",)
    assert 0.2 < found[1350].value < 0.45


def test_a_racing_heart_is_unknown_without_a_movement_sensor():
    assert follow(heart(480, lambda t: 68 if t < 360 else 140))[450].value is None


def test_a_lost_sensor_is_unknown_and_the_baseline_outlasts_it():
    memos = {}
    beats = heart(300, lambda t: 68), heart(9, lambda t: 68, start_s=500)
    found = follow(*beats, owner="ada", memos=memos)
    assert all(each.value is None for t, each in found.items() if 330 <= t < 500)
    assert follow(heart(60, lambda t: 84, 9000), owner="ada", memos=memos)[9045].value > 0.8


def marked(stress_at, *markers, start_s=0, seconds=3600, memos=None):
    facts = [Fact("marker", {"label": "<b>x</b>", **fields}, t=t) for t, fields in markers]
    script = {"stress": stress_at}
    return stepped(stress_response, start_s, seconds, script, facts=facts, memos=memos)


def raised(t):
    return 0.7 if 1200 < t <= 1800 else 0.3


@pytest.mark.parametrize(("t", "ago_min"), [(1200, 0), (1500, 5), (2400, 20)])
def test_the_response_is_the_change_over_the_marked_interval(t, ago_min):
    _, last = marked(raised, (t, {"what": "medicine", "minutes": 10, "ago_min": ago_min}))[-1]
    assert last.value == pytest.approx(0.4)
    assert last.notes[:2] == (
        "Medicine: <b>x</b>, 10 min",
        "Stress 0.30 before, 0.70 during, 0.70 at most",
    )


def test_overlapping_intervals_each_end_with_a_result():
    found = dict(marked(raised, (1200, {"minutes": 20}), (1201, {"minutes": 2})))
    assert found[1380].notes[0].endswith(", 2 min")
    assert found[2400].value == pytest.approx(0.2)


def test_an_interval_outlasts_a_restart_and_ends_once():
    memos, marker = {}, (1200, {"minutes": 10})
    marked(raised, marker, seconds=1500, memos=memos)
    t, last = marked(lambda t: 0.7, marker, start_s=1560, memos=memos)[-1]
    assert (t, last.value) == (1800, pytest.approx(0.4))
    assert not marked(raised, marker, start_s=1860, memos=memos)


def test_intervals_go_on_and_new_ones_begin_after_the_clock_is_set_back():
    memos, marker = {}, (9000 + 1200, {"minutes": 10})
    marked(raised, marker, start_s=9000, seconds=1500, memos=memos)
    later = (900, {"what": "medicine", "minutes": 2})
    found = dict(marked(lambda t: 0.7, marker, later, seconds=12_000, memos=memos))
    assert found[360].notes[0].endswith(", 10 min") and found[360].value == pytest.approx(0.4)
    assert max(found) == 1020 and found[1020].notes[0].startswith("Medicine")


def test_a_marker_in_a_memo_of_the_first_layout_is_not_begun_again():
    memos = {"stress_response": {"marked_t": 1200, "open": []}}
    assert not marked(raised, (1200, {"minutes": 10}), start_s=1860, memos=memos)


@pytest.mark.parametrize("known", [lambda t: t > 1200, lambda t: t < 1300])
def test_a_response_needs_stress_before_and_during(known):
    _, last = marked(lambda t: 0.5 if known(t) else None, (1200, {"minutes": 10}))[-1]
    assert last.value is None


def test_tasks_still_score_above_rest_in_a_tuning_person(data):
    scores = benchmark.score_record(data / "state" / "stress_predict" / "S13.npz")
    assert benchmark.auc(scores["heart and skin"], scores["task"]) > 0.8
    assert np.isfinite(scores["heart and skin"]).mean() > 0.8
