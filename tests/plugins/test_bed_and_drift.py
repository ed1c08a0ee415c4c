"""Leaving bed at night, and the daily warning of drift. All simulated."""

from datetime import UTC, datetime

import pytest

from tests.plugins.bedside import CHAIN, ward_fixture  # noqa: F401
from vitalgate.api import VitalgateError
from vitalgate_plugins.policies.care.drift import Diary, drifts

ASLEEP = {"asleep": True, "activity": "still"}
AWAKE = {"asleep": False, "activity": "still"}
WALKING = {"asleep": False, "activity": "walking"}


def at(hour):
    return datetime(2027, 1, 10, hour, tzinfo=UTC).timestamp()


def night(ward, *spells, hour=1, **settings):
    ward = ward(start_at=at(hour), step_s=30, contacts=CHAIN, **settings)
    for minutes, values in spells:
        ward.spend(60 * minutes, every_s=60, **values)
    return ward


def pacing(minutes):
    return [(1, WALKING), (4, AWAKE)] * (minutes // 5)


def test_a_trip_to_the_toilet_and_lying_awake_after_it_tell_no_one(ward):
    assert night(ward, (2, ASLEEP), *pacing(20), (40, AWAKE)).journal == []


def test_walking_about_is_a_warning_until_they_sleep_and_outlasts_a_restart(ward):
    ward = night(ward, (2, ASLEEP), *pacing(30))
    ward.gateway.restart()
    ward.spend(60, every_s=60, **WALKING)
    assert [each.text for each in ward.alerts] == ["ann: out of bed at night for 30 min"]
    ward.spend(60, every_s=60, **ASLEEP)
    assert ward.actions == ["warn", "close"]


@pytest.mark.parametrize(("first", "hour"), [(AWAKE, 1), (ASLEEP, 14)])
def test_it_takes_sleep_and_the_night(ward, first, hour):
    assert night(ward, (2, first), *pacing(40), hour=hour).journal == []


def test_keeping_still_in_another_room_is_out_of_bed_and_can_call_the_contacts(ward):
    bed = [{"wearers": ["bob"]}, {"rooms": ["Bedroom"], "warn_s": 0, "alarm_s": 900}]
    ward = night(ward, (2, ASLEEP | {"room": "Bedroom"}), (16, ASLEEP | {"room": "Hall"}), bed=bed)
    assert ward.actions == ["warn", "alarm", "carer"]
    assert ward.alerts[0].text == "ann: out of bed at night for 15 min, in Hall"


def test_a_misspelt_bedroom_is_refused(ward):
    with pytest.raises(VitalgateError, match="bed: no room"):
        ward(bed=[{"rooms": ["Bedrom"]}])


USUAL = {"night_pulse": 60, "breathing": 14, "steps": 4000, "sleep": 7}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"night_pulse": 70}, "resting pulse is higher than usual (70 a minute, usually 60)"),
        ({"breathing": 18}, "breathing at night is faster than usual (18 a minute, usually 14)"),
        ({"steps": 900}, "walking less than usual (900 steps, usually 4,000)"),
        ({"sleep": 10}, "sleeping more than usual (10.0 hours, usually 7.0)"),
    ],
)
def test_drift_takes_a_baseline_and_two_days(change, words):
    usual, odd = dict.fromkeys(range(0, 20, 2), USUAL), USUAL | change
    assert list(drifts({**usual, 20: odd, 22: odd}, 22)) == [words]
    assert not any(drifts({**usual, 20: USUAL, 21: odd}, 21))
    assert not any(drifts({**usual, 20: odd, 26: odd}, 26))
    assert not any(drifts({**usual, 0: {}, 20: odd, 21: odd}, 21))


@pytest.mark.parametrize(
    ("hours", "counted"),
    [
        (range(24), {"night_pulse", "steps", "sleep"}),
        (range(13), {"day_pulse", "steps"}),
        (range(6, 24), {"night_pulse", "sleep"}),
        (range(3), set()),
    ],
)
def test_a_figure_counts_only_if_the_band_was_worn_for_it(hours, counted):
    """The hours are from 09:00."""
    slots = {6 * hour + slot: 60.0 for hour in hours for slot in range(6)}
    figures = {"steps": 200, "sleep": 1, "day_pulse": 65}
    diary = Diary(figures=figures, slots={"heart_rate": slots, "asleep": slots})
    assert set(diary.figures_of_the_day()) == counted


def test_drift_is_told_once_a_day_and_is_in_the_care_report(ward):
    ward = ward(start_at=at(1), step_s=30, residents=["ann"], not_monitored_s=86_400)
    ward.gateway.enroll("kim", "kim-band")  # One of the staff.
    for bpm in [60] * 10 + [72] * 3:
        for _ in range(6):
            ward.read(heart_rate=bpm)
            ward.read("kim", heart_rate=bpm)
            ward.gateway.step_clock(600)
        ward.gateway.restart(23 * 3600)
    assert ward.actions == ["warn"]
    report = ward.gateway.http("GET", "/api/reports/ann/care").text
    assert "For two days, resting pulse is higher than usual (72 a minute, usually 60)" in report
