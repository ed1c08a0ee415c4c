"""What a van's journal of format 2 becomes."""

import pytest

from tests.plugins.home import upgrade
from tests.vehicle.van import Van

ID, NAME = "simulated-resident", "Simulated resident"
T0 = 1_800_000_000.0
TRIP = {"began": T0, "day": "2027-01-15", "wearer": ID, "person": NAME, "elapsed_s": 610}
TRIP |= {"driven_s": 600, "km": 12.5, "drowsy_s": 0, "unmonitored_s": 0, "warnings": 1}
TRIP |= {"worst_rung": 5, "limit": 0.7, "trend": [0.9] * 21, "trend_s": 30}


def entry(action, text="", rung=0, rested_s=0, trip=TRIP, urgent=False, **more):
    ladder = {"rung": rung, "climbed_s": 0, "alert_s": 0, "rested_s": rested_s}
    params = {"vehicle": "Van", "person": NAME, "ladder": ladder, "trip": trip, "urgent": urgent}
    about = {"policy": "vehicle", "t": T0, "wearer": ID, "summary": f"Van, {NAME}: {text}"}
    return about | {"action": action, "params": params | {"text": text, **more}}


@pytest.fixture
def van(gateway):
    return Van(gateway)


def test_the_log_a_rest_and_an_unanswered_alert_are_carried_over_and_can_be_erased(van):
    upgrade(
        van.gateway,
        entry("override", f"overridden by {NAME}", trip=None, person=None) | {"wearer": None},
        entry("emergency", "heart rate 28", urgent=True),
        entry("acknowledge", "acknowledged by Kim", alert="emergency"),
        entry("tell_dispatcher", "has not pulled over", rung=3, urgent=True),
        entry("trip_so_far", rung=5),
        entry("trip_end", "trip of 12.5 km", rung=5, rested_s=180),
    )
    van.restart(1000 - (van.now - T0))
    van.park(5, ann=None)
    ((trip,), (day,)) = van.rows("trip"), van.rows("day")
    assert TRIP.items() <= trip.items() and day["km"] == 12.5
    assert [row["action"] for row in van.rows("event")][:2] == ["trip_end", "tell_dispatcher"]
    (resting,) = (row for row in van.rows("cab") if row["person"] == NAME)
    assert (resting["rung"], resting["rest_s"]) == (5, pytest.approx(1800 - 180 - 1005, abs=2))
    assert van.alerts == [f"Van, {NAME}: has not pulled over"] and not van.alarms("everyone")
    assert van.rows("event")[-1]["text"] == f"overridden by {NAME}"
    van.erase(NAME)
    van.park(2, ann=None)
    assert NAME not in str(van.view("vehicle")) and not van.alerts
    assert van.sent("telematics") == ["lift_limit"]


@pytest.mark.parametrize(("off_s", "still_open"), [(200, True), (3600, False)])
def test_an_open_trip_is_carried_over(van, off_s, still_open):
    upgrade(van.gateway, entry("not_monitored", "not monitored", rung=2))
    van.restart(off_s)
    van.park(2, ann=None)
    (trip,) = van.rows("trip")
    assert (trip["open"], trip["km"], trip["person"]) == (still_open, 12.5, NAME)
    assert (van.cab["rung"], len(van.alerts)) == ((2, 1) if still_open else (0, 0))
