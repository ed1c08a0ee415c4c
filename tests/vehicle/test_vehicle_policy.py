"""The ladder, the start check and trips, on the test kit and simulated readings."""

import pytest

from tests.actuators.parts import config
from tests.vehicle.van import DROWSY, FIT, QUICK, STRAP, Van
from vitalgate.api import Outcome, RefusedError, VitalgateError
from vitalgate.config.plugins import Plugins

LADDER = ["warn", "pull_over", "tell_dispatcher", "limit_speed", "require_rest"]
PIN = "406193"


@pytest.fixture
def van(gateway):
    made = Van(gateway, **QUICK)
    made.park(5)
    return made


def with_pin(van, name="Ann"):
    with van.store() as store:
        store.pins.set(name, PIN)
    return van


def test_the_ladder_climbs_in_order_and_ends_with_a_rest(gateway):
    van = Van(gateway)
    van.park(5)
    began = van.now
    van.drive(620, ann=DROWSY)
    rungs = [van.all(rung)[0] for rung in LADDER]
    assert [each.t - began for each in rungs] == [10, 70, 370, 490, 610]
    assert [each.category for each in rungs] == [*["warning"] * 2, "alarm", *["warning"] * 2]
    assert not any({"ladder", "trip"} & each.params.keys() for each in rungs)
    assert van.all("sound")[0].t == rungs[0].t
    assert van.sent("office") == LADDER[2:]
    assert all(each.durable and each.valid_s > 86_400 for each in van.all("notify"))
    assert not any(each.durable for each in van.all("sound"))
    (order,) = van.all("send")
    assert (order.params["limit_kph"], order.valid_s) == (80, 60)
    assert not van.all("inhibit_start")
    van.park(179)
    assert not van.held
    van.park(5)
    assert van.held
    assert "sound" not in van.drive(1615, kph=None, ann=DROWSY)  # A nap, with the bus asleep.
    assert van.held
    assert {"lift_limit", "stand_down", "allow_start"} <= set(van.drive(2, kph=None))
    assert {van.all(end)[0].category for end in ("lift_limit", "stand_down")} == {"answer"}
    (unseen,) = van.alarms()
    assert unseen.text.endswith("rested") and not unseen.urgent


def test_an_alert_spell_stands_a_warning_down_but_a_lost_sensor_does_not(van):
    van.drive(3, ann=DROWSY)
    assert (
        "stand_down" in van.drive(30) and van.all("stand_down")[0].params["text"] == "alert again"
    )
    van.drive(5, ann=DROWSY)
    assert {*LADDER[2:], "not_monitored"} <= set(van.drive(60, ann=None, bob=FIT))
    assert (van.cab["wearer"], van.cab["drowsiness"]) == ("ann", None)
    assert "Van: not monitored: no signal from the sensor" in van.alerts
    assert "monitored" in van.drive(1)


def test_the_drivers_own_limit_counts(van):
    assert "warn" not in van.drive(10, ann=FIT | {"drowsiness": 0.6})
    assert "warn" in van.drive(2, ann=FIT | {"drowsiness": 0.6, "drowsiness_limit": 0.5})


@pytest.mark.parametrize(
    "bus", [{"kph": None}, {"kph": 0, "engine": False, "proven": False}, {"kph": None, "gps": 0}]
)
def test_unknown_speed_counts_as_moving_and_no_one_can_fake_a_standstill(gateway, bus):
    van = Van(gateway, **QUICK, gps="gps")
    van.drive(5)
    actions = van.drive(150, ann=DROWSY, **bus)
    assert {*LADDER, "speed_unknown"} <= set(actions)
    assert not {"inhibit_start", "trip_end", "stand_down"} & set(actions)
    assert not van.cab["hands_free"]


def test_gps_alone_gives_trips_in_the_gateways_days(gateway):
    zone = 'time_zone = "Pacific/Auckland"'
    van = Van(gateway, config=zone, gps="gps", interlock=None, restart_s=15)
    van.restart(4 * 3600)  # Noon UTC on the 15th.
    van.advance(1)
    van.drive(1500, kph=None, gps=20)
    van.drive(15, kph=None, gps=0.4)
    van.restart()
    (ended,), (trip,), (day,) = van.all("trip_end"), van.rows("trip"), van.rows("day")
    assert ended.summary == "Van, Ann: trip of 30.0 km in 25 min, 0 warnings"
    assert ended.params["trip"].items() <= trip.items() and trip["person"] == "Ann"
    assert (day["day"], day["driven_s"], trip["trend"]) == ("2027-01-16", 1500, [0.2] * 26)


def test_the_log_keeps_the_last_trips_and_events_of_all_drivers_together(gateway):
    van = Van(gateway, interlock=None, restart_s=1)
    for driver in ["ann", "bob"] * 16:
        van.park(1, bob=FIT)
        van.tell("start", driver, own=True)
        van.drive(2, bob=FIT)
    van.park(1)
    assert [row["person"] for row in van.rows("trip")] == ["Bob", "Ann"] * 15
    assert [row["action"] for row in van.rows("event")] == ["trip_end", "trip_start"] * 20


@pytest.mark.parametrize(
    ("ann", "held"),
    [
        (FIT, False),
        (FIT | {"drowsiness": None}, False),  # The baseline is learned at the wheel.
        (None, True),
        (DROWSY, True),
        (FIT | {"asleep": True}, True),
        (FIT | {"live": False}, True),
        (FIT | {"trust": 0.5}, True),
        (FIT | {"proven": False}, True),
    ],
)
def test_starting_needs_a_live_identified_alert_driver(gateway, ann, held):
    van = Van(gateway)
    van.park(5, ann=ann)
    assert van.held == held


def test_a_pin_identifies_but_wakes_no_one(gateway):
    van = with_pin(Van(gateway))
    van.park(5, ann=FIT | {"trust": 0.0})
    assert van.ask("ann")[0].params["ask_pin"]
    assert not van.ask("ann", pin="000001")[0].granted and van.held
    passed = van.ask("ann", pin=PIN)[0]
    assert passed.granted and not passed.durable and not van.held
    van.park(125, ann=DROWSY)
    assert not van.ask("ann", pin=PIN)[0].granted and van.held


@pytest.mark.parametrize(
    ("strap", "typed", "granted"),
    [
        ({"hrv_rmssd": 35}, {"pin": PIN}, True),
        ({"hrv_rmssd": 35}, {}, False),
        ({"hrv_rmssd": 35}, {"pin": "000001"}, False),
        ({"hrv_rmssd": 35, "proven": False}, {"pin": PIN}, False),
        ({"hrv_rmssd": 0}, {"pin": PIN}, False),
    ],
)
def test_a_chest_strap_starts_with_a_pin_and_a_real_heartbeat(gateway, strap, typed, granted):
    van = with_pin(Van(gateway))
    van.park(5, ann={"heart_rate": 70, **strap})
    assert van.held
    assert van.ask("ann", **typed)[0].granted == granted != van.held


def test_an_unproven_strap_is_told_what_it_lacks_and_not_to_wait(gateway):
    van = Van(gateway)
    van.park(5, ann=STRAP | {"proven": False})
    lacks, pin = van.cab["interlock"]["why"]
    assert "trust_bond" in lacks and pin == "enter your PIN"


def test_with_no_interlock_a_login_is_enough_to_say_who_drives(gateway):
    van = with_pin(Van(gateway, interlock=None), "Bob")
    straps = {"ann": STRAP, "bob": STRAP | {"proven": False}}
    van.drive(5, **straps)
    assert not van.tell("start", "bob", own=True)[0].granted
    van.park(5, **straps)
    assert not van.tell("start", "cy", own=True)[0].granted
    assert not van.ask("bob", pin=PIN)[0].granted  # A keypad's `start` is still checked.
    claim = van.tell("start", "bob", own=True)[0]
    assert (claim.action, claim.granted) == ("take_wheel", True)
    van.restart()
    van.drive(5, **straps)
    assert van.cab["person"] == van.rows("trip")[0]["person"] == "Bob"


def test_a_stall_after_a_long_jam_is_no_new_start(van):
    van.drive(5)
    assert "trip_end" in van.drive(930, kph=0, ann=None)
    van.park(13, ann=None)
    assert not van.held and "unchecked_start" not in van.drive(5, ann=None)


def test_a_pass_and_an_override_outlast_idling(gateway):
    for how in ({"wearer": "ann", "pin": PIN}, {"by": "override", "reason": "flat battery"}):
        van = with_pin(Van(gateway))
        van.park(5, ann=STRAP)
        van.ask(**how)
        van.drive(610, kph=0, ann=STRAP)
        assert van.drive(2, ann=STRAP) == ["trip_start"]


def test_a_relief_driver_takes_over_only_at_a_standstill(van):
    van.drive(25, ann=DROWSY, bob=FIT)
    assert not van.tell("start", "bob", own=True)[0].granted
    van.park(20, bob=FIT)
    assert van.held and van.tell("start", "bob", own=True)[0].granted and not van.held
    assert "unchecked_start" not in van.drive(5, bob=FIT)
    assert [(row["person"], row["rung"]) for row in van.rows("cab")] == [("Bob", 0), ("Ann", 5)]


def test_one_drivers_rest_does_not_lift_anothers_speed_limit(van):
    van.drive(16, ann=DROWSY, bob=FIT)
    van.park(5, bob=FIT)
    van.tell("start", "bob", own=True)
    actions = van.drive(50, bob=DROWSY)
    assert "stand_down" in actions and "lift_limit" not in actions
    van.tell("stand_down", "bob", reason="relieved")
    assert van.sent("telematics") == ["limit_speed", "limit_speed", "lift_limit"]


@pytest.mark.parametrize(("listed", "granted"), [("Ann", False), ("Bob", True)])
def test_on_a_shared_band_the_pin_says_who_is_to_drive(gateway, listed, granted):
    van = with_pin(Van(gateway, drivers=[listed]), "Bob")
    van.pair("shared", "Ann", "Bob")
    van.park(5, ann=None, shared=FIT | {"identity": "Ann"})
    assert van.ask("shared", pin=PIN, person="Bob")[0].granted == granted


def test_an_override_on_the_road_does_not_wait_for_the_end_of_the_trip(gateway):
    van = Van(gateway, **QUICK)
    van.drive(5)
    van.tell("override", reason="stalled")
    van.drive(600, ann=DROWSY)
    van.park(20)
    assert van.held


def test_an_override_is_logged_told_and_brief(van):
    van.park(130, ann=None)
    with pytest.raises(RefusedError, match="give a reason"):
        van.tell("override", "ann", own=True)
    with pytest.raises(RefusedError, match="only a dispatcher"):
        van.tell("stand_down", "ann", own=True, reason="fine")
    logged, told, freed = van.tell("override", "ann", own=True, reason="flat battery")
    assert "overridden by Ann: flat battery" in logged.summary == told.summary
    assert van.rows("event")[0]["text"] == logged.params["text"]
    assert (told.target, freed.action) == ("office", "allow_start")
    van.park(599, ann=None)
    assert not van.held
    van.park(1, ann=None)
    assert van.held
    van.ask(by="override", reason="the switch")
    assert not van.held


def test_an_order_that_failed_is_shown_and_given_again(gateway):
    van = Van(gateway)
    van.outcomes["starter"] = Outcome("unreachable", "no pins")
    van.park(4, ann=None)
    assert van.park(5, ann=None) == ["inhibit_start"]
    assert van.cab["interlock"]["fault"] == "no pins"


@pytest.mark.parametrize("sign", [{"heart_rate": 28}, {"spo2": 78}, {"glucose": 45}])
def test_an_emergency_sounds_in_the_office_at_once_and_until_it_is_acknowledged(van, sign):
    van.drive(5)
    assert van.drive(1, ann=FIT | sign) == ["emergency", "notify", "sound"]
    van.crash()
    assert "emergency" not in van.drive(5, ann=FIT | sign)
    (alarm,) = van.alarms("staff")
    assert "Van, Ann: possible medical emergency" in alarm.text and alarm.wearer == "ann"
    assert van.cab["emergency"] and not van.alarms("everyone")
    with pytest.raises(RefusedError, match="only a dispatcher"):
        van.answer("acknowledge", own=True)
    van.answer("acknowledge", by="Kim")
    van.restart()
    assert not van.alerts and van.rows("event")[0]["text"] == "acknowledged by Kim"
    with pytest.raises(RefusedError, match="answered already"):
        van.tell("acknowledge", alert=alarm.id)


def test_a_further_sign_is_told_during_an_emergency(gateway):
    van = Van(gateway, config=CAN + '[plugins.falls]\nworn_on = {ann-band = "head"}')
    van.park(5)
    van.drive(10, ann=FIT | {"heart_rate": 28})
    van.drive(10, ann=FIT | {"heart_rate": 28, "head_impact": 40})
    assert ["head impact" in each.summary for each in van.all("emergency")] == [False, True]
    assert len(van.alarms()) == 1


def test_a_dispatcher_who_is_also_a_contact_is_paged_once(gateway):
    both = CAN + '[plugins.care]\ncontacts = [{target = "office", wait_s = 5}]'
    van = Van(gateway, **QUICK | {"step_s": 600}, config=both, only=["vehicle", "care"])
    van.park(5)
    van.drive(60, ann=DROWSY)
    van.answer("acknowledge")
    assert van.sent("office") == ["tell_dispatcher"]


def test_standing_a_driver_down_clears_their_alarm(van):
    van.drive(12, ann=DROWSY)
    assert van.alerts == ["Van, Ann: drowsy, and has not pulled over"]
    van.tell("stand_down", "ann", reason="spoke to her")
    assert not van.alerts and van.sent("office") == ["tell_dispatcher", "stand_down"]
    with pytest.raises(RefusedError, match="under no warning"):
        van.tell("stand_down", "ann", reason="again")


CAN = '[plugins.can]\ndevice = "van"\nprotocol = "j1939"\n'
VEHICLE = '[plugins.vehicle]\ndrivers = ["*"]\n'
REACTION = '[[reactions]]\npolicy = "care"\ntarget = "starter"\ndo = '


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VEHICLE, "needs a speed"),
        (VEHICLE + 'gps = "phone"\ninterlock = "starter"', "GPS cannot prove"),
        (VEHICLE + 'gps = "a"\nlimiter = "starter"\n' + REACTION + '"send"', "the vehicle's speed"),
        (VEHICLE + "limit_kph = 0", "limit_kph"),
        (CAN + 'poll = "11-bit"', "poll is for obd2"),
        (CAN + 'interface = "sockcan"', "no 'sockcan'"),
        ('[plugins.gpio]\ninterlocks.s = {pin = 4, active = "high"}', "to know a standstill"),
        (REACTION + '"inhibit_start"', "only a policy"),
        (REACTION + '"allow_start"', "only a policy"),
    ],
)
def test_an_unsafe_or_useless_config_is_refused(tmp_path, text, cause):
    with pytest.raises(VitalgateError, match=cause):
        Plugins(config(tmp_path, text))
