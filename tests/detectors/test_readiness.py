"""Simulated readings: these test the arithmetic, and claim no accuracy."""

import math

import numpy as np
import pytest

from tests.detectors.arousal import stepped
from vitalgate.api import Fact
from vitalgate.api.testing import frame, run, wearer, world
from vitalgate_plugins.detectors import pulse
from vitalgate_plugins.detectors.readiness import readiness
from vitalgate_plugins.policies.team import TeamSettings, team

DAY_S = 86_400


def last(script, seconds=700, start_s=0, **known):
    found = stepped(readiness, start_s, seconds, script, **known)
    return {each.kind.name: each for _, each in found}


def steady(**values):
    return {kind: lambda t, value=value: value for kind, value in values.items()}


def workout(*, at_bpm=150, settles_s=60):
    """Ten minutes of rest, five of running at 3 m/s, and rest again."""

    def bpm(t):
        return 60 + (at_bpm - 60) * math.exp(min(900 - t, 0) / settles_s) * (t > 600)

    return {
        "heart_rate": bpm,
        "activity": lambda t: "running" if 600 < t <= 900 else "still",
        "pace_speed": lambda t: 3.0 if 600 < t <= 900 else None,
    }


def test_a_strap_alone_gives_a_resting_rate_and_says_what_is_missing():
    t = np.arange(1000)
    rates = np.where(t < 400, 80, 62) + t % 2 / 10
    rates[800:810] = 35
    readings = run([*pulse.vitalgate_detectors(), readiness], [frame("hr", rates, 1)])
    found = {each.kind: each for each in readings}
    assert found["resting_heart_rate"].value == 62
    assert found["fitness"].value == 66
    assert found["fitness"].notes[-1].startswith("Missing: recovery after effort, pace")
    assert found["readiness"].value is None


def test_exercise_and_silence_are_no_rest():
    assert not last(steady(heart_rate=95, effort="light"))
    assert not last(steady(heart_rate=150))
    assert not last({"heart_rate": lambda t: 60 if t % 200 < 100 else None})


def test_recovery_is_the_fall_in_the_first_minute_of_rest():
    assert last(workout(), 1100)["heart_rate_recovery"].value == pytest.approx(56.9)
    assert "heart_rate_recovery" not in last(workout(at_bpm=100), 1100)
    resumed = workout() | {"effort": lambda t: "light" if 930 < t < 950 else "rest"}
    assert "heart_rate_recovery" not in last(resumed, 1100)


def test_the_same_pace_at_a_lower_heart_rate_is_fitter():
    age = [Fact("fitness", {"age": 40})]
    fit, unfit = (last(workout(at_bpm=bpm), 1100, facts=age)["fitness"] for bpm in (150, 170))
    assert "suggests 52 mL/kg/min" in fit.notes[2]  # 3.5 + 36 / 0.75
    assert fit.value > unfit.value
    assert last(workout(), 1100)["fitness"].notes[-1].endswith("(enter an age)")


def test_readiness_falls_on_a_day_unlike_the_usual_ones():
    memos, usual = {}, steady(heart_rate=58, hrv_rmssd=50, sleep_score=80, stress=0.3)
    for day in range(4):
        good = last(usual, start_s=day * (DAY_S + 1000), memos=memos)["readiness"]
    assert good.value == pytest.approx(80, abs=2)
    assert not good.notes[-1].startswith("Missing")
    for change in ({"heart_rate": 68}, {"hrv_rmssd": 25}, {"sleep_score": 40}, {"stress": 0.8}):
        today = last(usual | steady(**change), start_s=5 * DAY_S, memos=dict(memos))
        assert today["readiness"].value < good.value - 8


def test_a_shared_band_gives_no_one_the_scores_of_another():
    script = {"heart_rate": lambda t: 55, "identity": lambda t: "ada" if t < 600 else "ben"}
    found = last(script, people=("ada", "ben"))
    assert found["fitness"].value is found["resting_heart_rate"].value is None


def test_the_memo_of_a_band_that_many_share_stays_within_its_limit():
    people = tuple(f"p{number}" for number in range(9))
    memos = {"readiness": {each: {"t": 0, "kept": {"x": "x" * 7490}} for each in people[1:]}}
    last(steady(heart_rate=55, identity="p0"), people=people, memos=memos)
    assert "p0" in memos["readiness"]
    assert len(memos["readiness"]) == 8


def test_a_team_is_ranked_with_the_unknown_last():
    scene = world(
        wearer("w1", owner="ada", readiness=0, fitness=90),
        wearer("w2", owner="ben", readiness=70, fitness=40),
        wearer("crew-3", readiness=70, fitness=60),
        wearer("crew-4", fitness=99),
        wearer("crew-5", readiness=100, t=-60),
        wearer("visitor", readiness=100),
    )
    rows = team(TeamSettings(members=["ada", "ben", "crew-*", "dee"])).view(scene)
    assert [row["name"] for row in rows] == ["crew-3", "ben", "ada", "crew-4", "crew-5", "dee"]
    assert rows[-1] == {
        "wearer": "dee",
        "name": "dee",
        "readiness": None,
        "fitness": None,
        "notes": ["Not monitored"],
    }


def test_the_history_outlasts_a_clock_that_is_set_back():
    memos = {}
    before = last(workout(), 1100, start_s=10 * DAY_S, memos=memos)
    after = last(steady(heart_rate=80), 20, start_s=8 * DAY_S, memos=memos)
    for kind in ("resting_heart_rate", "fitness"):
        assert after[kind].value == before[kind].value
