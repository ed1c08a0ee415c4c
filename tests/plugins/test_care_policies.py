"""The drowsiness warning and the casualty ranking."""

import pytest


@pytest.fixture
def cab(gateway):
    return gateway('[plugins.drowsiness]\ndrivers = ["cab-*"]', only=["drowsiness"], step_s=1)


def test_a_driver_is_warned_once_drowsiness_holds_and_again_if_it_lasts(cab):
    def level(now):
        return 0.9 if 5 <= now < 12 or now >= 20 else None if now == 12 else 0.2

    start = cab.now
    cab.keep_reading("cab-1", drowsiness=level)
    cab.keep_reading("sleeper", drowsiness=1.0)
    cab.advance(100)
    cab.restart()
    cab.advance(60)
    made = cab.decisions("drowsiness")
    assert [(each.t - start, each.action, each.wearer, each.durable) for each in made] == [
        (30, "warn", "cab-1", True),
        (150, "warn", "cab-1", True),
    ]
    assert made[0].reasons[0].reading.value == made[0].params["drowsiness"] == 0.9
    assert [(each.text, each.urgent) for each in cab.alarms()] == [
        ("cab-1: drowsy, take a break", False)
    ]


def test_the_warning_is_cleared_after_a_minute_of_alertness_and_a_relapse_is_told_at_once(cab):
    cab.keep_reading("cab-1", drowsiness=lambda now: 0.2 if 15 <= now < 80 else 0.9)
    start = cab.now
    made = [(each.t - start, each.action) for each in cab.advance(100)]
    assert made == [(10, "warn"), (75, "close"), (90, "warn")]


def test_an_unknown_score_clears_nothing_until_the_band_has_long_been_off(cab):
    cab.keep_reading("cab-1", every_s=5, drowsiness=lambda now: 0.9 if now <= 10 else None)
    cab.advance(600)
    assert cab.alarms()[0].text.endswith("no signal")
    cab.advance(20)
    assert cab.alarms() == []


def test_casualties_rank_by_category_then_risk_and_small_swings_change_nothing(gateway):
    kit = gateway(only=["ranking"], step_s=1)
    kit.keep_reading("a", triage="delayed", risk=lambda now: 0.2 + 0.004 * (now % 2))
    kit.keep_reading("b", triage="delayed", risk=0.202)
    kit.keep_reading("c", triage=lambda now: "immediate" if now >= 40 else "minor", risk=0.1)
    kit.keep_reading("d", triage="unknown", risk=None)
    kit.keep_reading("e", triage="delayed", risk=lambda now: 0.5 if now >= 45 else 0.05)
    start = kit.now
    made = [each for each in kit.advance(90) if each.action == "rank"]
    orders = [(it.t - start, "".join(row["wearer"] for row in it.params["order"])) for it in made]
    assert orders == [(0, "dabec"), (40, "cdabe"), (55, "cdeab")]
    assert made[1].summary == "c is now immediate"
