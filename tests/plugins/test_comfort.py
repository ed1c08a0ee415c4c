"""Comfort, on a whole gateway with simulated readings."""

import random
from itertools import pairwise

import pytest

from tests.actuators.parts import config
from tests.plugins.home import AFTER_FORMAT_2, LED, NOON, SWITCH, moved_in, spend, toml, upgrade
from vitalgate.api import Outcome, RefusedError, VitalgateError
from vitalgate_hardware.simulator.story import RESIDENT
from vitalgate_plugins.policies.comfort import vitalgate_policies

HEATING = {"thermostat": "t", "prefer_c": {"Ann": 20, "Bob": 22}}
BRISK = {**HEATING, "away_after_s": 100, "min_interval_s": 30}
LAMP = {"room": "Lounge", "lights": ["lamp"]}
PLAYER = {"room": "Lounge", "media_player": "p", "music": {"Ann": "jazz", "Bob": "folk"}}
HOME = {"live": True}
IN, OUT = {"live": True, "room": "Lounge"}, {"live": True, "room": "Hall"}
NIGHT = NOON + 13 * 3600
TARGETS = {"t": ["set_temperature"], "lamp": SWITCH, "porch": SWITCH, "p": ["play", "pause"]}


@pytest.fixture
def house(gateway):
    def make(room, now=NOON, zone="UTC", **more):
        comfort = toml({"rooms": {"lounge": room}, **more})
        rooms = '{rooms = ["Lounge", "Hall"], devices.Ann-band = ["watch:ann"]}'
        text = f'time_zone = "{zone}"\nplugins.comfort = {comfort}\nplugins.presence = {rooms}\n'
        return moved_in(gateway, text + LED, start_at=now, only=["comfort"], targets=TARGETS)

    return make


def report(home, sort, target, on=True, level=None):
    return home.request("comfort", target, sort=sort, on=on, level=level)


def told(decisions):
    """Each order's values, or else its action."""
    values = ([v for k, v in each.params.items() if k != "people"] for each in decisions)
    return [
        each.action if not (v and each.target) else v[0] if len(v) == 1 else tuple(v)
        for each, v in zip(decisions, values, strict=True)
    ]


def timed(home):
    return [(each.t - NOON, each.params["celsius"]) for each in home.acts]


def test_the_room_follows_who_is_home_without_short_cycling(house):
    home = house(BRISK)
    spend(home, 10)
    spend(home, 10, Ann=HOME)
    spend(home, 40, Ann=HOME, Bob=HOME)
    spend(home, 140)
    assert timed(home) == [(11, 20), (41, 21), (155, 17)]


def test_cold_skin_warms_the_room_until_it_has_clearly_recovered(house):
    home = house(BRISK)
    for skin_c in (29, 30.5, 31.5):
        spend(home, 40, Ann={**HOME, "skin_temp": skin_c})
    assert timed(home) == [(0, 21.5), (81, 20)]


@pytest.mark.parametrize(
    ("readings", "allowed", "counts"),
    [
        ({"heart_rate": 70}, True, True),
        ({"latitude": 0.001, "longitude": 0.0}, True, True),
        ({"heart_rate": 70, "latitude": 0.1, "longitude": 0.0}, True, False),
        ({"heart_rate": 70, "live": False}, True, False),
        ({"activity": "still"}, True, False),
        ({"heart_rate": 70}, False, False),
    ],
)
def test_a_strap_or_a_phone_is_at_home_without_a_room_receiver(house, readings, allowed, counts):
    home = house({**BRISK, "allow_unsigned": allowed}, home={"latitude": 0, "longitude": 0})
    assert told(spend(home, 200, Ann={**readings, "proven": False})) == ([20] if counts else [])


def test_an_unworn_unsigned_or_unpaired_band_sets_nothing(house):
    home = house({**BRISK, **LAMP})
    assert not spend(home, 200, Ann={**IN, "live": False}, Bob={**IN, "proven": False}, guest=IN)


@pytest.mark.parametrize(
    ("room", "celsius"),
    [
        ({}, 21),
        ({"settle": "lowest"}, 20),
        ({"settle": "highest"}, 22),
        ({"settle": "first"}, 20),
        ({"settle": "first", "people": ["Bob"]}, 22),
        ({"max_c": 20.2}, 20.2),
        ({"min_c": 23}, 23),
    ],
)
def test_two_people_are_settled_within_the_limits(house, room, celsius):
    assert told(spend(house(HEATING | room), 10, Ann=HOME, Bob=HOME)) == [celsius]


def test_a_preference_that_someone_enters_beats_the_config_but_not_the_limits(house):
    home = house({**HEATING, **LAMP, **PLAYER, "max_c": 24})
    home.enter("ann", "comfort_preferences", celsius=29, brightness=35, volume=100)
    assert told(spend(home, 10, Ann=IN)) == [24, 35, ("jazz", 50)]


def test_someone_with_no_preference_gets_the_default_and_dilutes_no_one(house):
    home = house({"room": "Lounge", "thermostat": "t", "prefer_c": {"Bob": 23}})
    assert told(spend(home, 400, Ann=IN, Bob=OUT) + spend(home, 10, Ann=IN, Bob=IN)) == [20, 23]


def test_sleep_and_exercise_cool_a_room_only_where_that_is_asked_for(house):
    def day(home):
        spend(home, 400, Ann={**HOME, "asleep": True})
        spend(home, 400, Ann={**HOME, "activity": "running", "skin_temp": 31})
        spend(home, 800, Ann={**HOME, "mets": 1})
        spend(home, 200, Ann=HOME)
        return told(home.decisions())

    assert day(house(BRISK)) == [20]
    assert day(house(BRISK | {"asleep_drop_c": 2, "exercise_drop_c": 1})) == [20, 18, 20, 19, 20]


def travel(house, distances_m, **reading):
    room = {**HEATING, "approach_m": 3000, "lights": ["porch"], "welcome_m": 400}
    home = house(room, home={"latitude": 0, "longitude": 179.99})
    for metres in distances_m:
        east = (179.99 + metres / 111_195 + 180) % 360 - 180
        spend(home, 10, Ann={**HOME, "latitude": 0.0, "longitude": east, **reading})
    return [(distances_m[int(each.t - NOON) // 10], *told([each])) for each in home.acts]


def test_the_home_warms_and_lights_up_for_someone_who_is_getting_nearer(house):
    assert travel(house, range(4050, 200, -100)) == [(2950, 20), (350, 80)]


def test_leaving_lingering_a_wild_fix_and_an_unproven_phone_are_no_approach(house):
    assert travel(house, range(500, 4000, 100)) == []
    assert travel(house, [1000, 1040, 960] * 5 + [2500] + [1000] * 10) == []
    assert travel(house, range(4050, 200, -100), proven=False) == []


def test_a_light_follows_its_room_and_outlasts_a_short_absence(house):
    home = house(LAMP)
    assert told(spend(home, 200, Ann=OUT) + spend(home, 20, Ann=IN)) == [80]
    assert not spend(home, 100, Ann=OUT) + spend(home, 20, Ann=IN)
    assert told(spend(home, 130, Ann=OUT)) == ["turn_off"]


def test_quiet_hours_and_light_hours_are_local(house):
    home = house(LAMP | PLAYER, zone="Asia/Tokyo")  # 21:00 there.
    assert told(spend(home, 3700, Ann=IN)) == [80, ("jazz", 30), 10]
    assert told(spend(house(LAMP | {"light_hours": ["16:00", "08:00"]}), 10, Ann=IN)) == [
        "turn_off"
    ]


def test_nothing_wakes_a_sleeper_until_they_get_up(house):
    home = house(LAMP | PLAYER, NIGHT)
    assert told(spend(home, 10, Ann={**IN, "activity": "walking"})) == [10]
    spend(home, 20, Ann=IN)
    assert told(spend(home, 400, Ann={**IN, "asleep": True})) == ["turn_off", "pause"]
    assert not spend(home, 1200, Ann={**IN, "asleep": False}, Bob={**IN, "activity": "walking"})
    home.restart()
    assert not spend(home, 1200, Ann=IN)
    assert told(spend(home, 10, Ann={**IN, "activity": "walking"})) == [10]


def test_music_follows_exercise_and_the_quietest_listener_without_starting_again(house):
    home = house(PLAYER | {"exercise_music": {"Bob": "drums"}, "prefer_volume": {"Bob": 20}})
    spend(home, 60, Ann=IN)
    spend(home, 60, Ann=IN, Bob=IN)
    spend(home, 90, Ann=IN, Bob={**IN, "mets": 8})
    spend(home, 200)
    assert told(home.decisions()) == [("jazz", 30), 20, ("drums", 20), "pause"]


def test_rooms_that_share_a_thermostat_do_not_fight(house):
    rooms = {name: BRISK | {"room": name} for name in ("Lounge", "Hall")}
    assert told(spend(house(None, rooms=rooms), 900, Ann=IN)) == [20]


def test_a_manual_setpoint_holds_through_a_restart_and_then_runs_out(house):
    home = house(BRISK | {"manual_hold_s": 1000})
    assert not report(home, "thermostat", "t", level=18)
    spend(home, 100, Ann=HOME)
    assert not report(home, "thermostat", "t", level=20)
    assert told(report(home, "thermostat", "t", level=20.5)) == ["yield"]
    assert not spend(home, 500, Bob=HOME)
    home.restart()
    assert not spend(home, 495, Bob=HOME)
    assert told(spend(home, 10, Bob=HOME)) == [22]


def test_rounding_fading_and_a_late_echo_are_not_manual_but_a_change_while_down_is(house):
    home = house({"thermostat": "t", "prefer_c": {"Ann": 20.5}, **LAMP})
    report(home, "thermostat", "t", level=17)
    report(home, "light", "lamp", on=False)
    spend(home, 10, Ann=IN)
    assert not report(home, "thermostat", "t", level=20) + report(home, "light", "lamp", level=40)
    spend(home, 300, Ann=IN)
    assert not report(home, "light", "lamp", level=79)
    home.restart()
    assert not report(home, "thermostat", "t", level=20)
    assert told(report(home, "light", "lamp", on=False)) == ["yield"]


def test_a_light_switched_off_by_hand_stays_off_until_the_room_has_emptied(house):
    home = house(LAMP | {"manual_hold_s": 60}, NOON + 9.9 * 3600)
    spend(home, 60, Ann=IN)
    assert told(report(home, "light", "lamp", on=False)) == ["yield"]
    assert not spend(home, 900, Ann=IN)  # The hold ends, and the quiet hours begin.
    assert told(spend(home, 200, Ann=OUT) + spend(home, 10, Ann=IN)) == ["turn_off", 10]


@pytest.mark.parametrize(
    ("outcome", "attempts"),
    [(Outcome("unreachable", retry=True), 5), (Outcome("unconfirmed"), 3), (Outcome("failed"), 1)],
)
def test_an_order_is_tried_again_while_that_may_help(house, outcome, attempts):
    home = house(HEATING)
    home.outcomes["t"] = outcome
    assert told(spend(home, 600, Ann=HOME)) == [20] * attempts


def test_an_order_whose_outcome_a_crash_has_lost_is_repeated(house):
    home = house(HEATING)
    home.outcomes["t"] = Outcome("unreachable", retry=True)
    spend(home, 2, Ann=HOME)
    home.crash()
    home.outcomes.clear()
    assert told(spend(home, 300, Ann=HOME)) == [20]


@pytest.mark.parametrize("seed", range(4))
def test_whatever_happens_it_keeps_to_limits_rests_and_yields(house, seed):
    rng = random.Random(seed)
    limits = {"min_c": 18, "max_c": 22, "min_interval_s": 90, "manual_hold_s": 200}
    home, manual_at, orders = house(BRISK | limits | {"asleep_drop_c": 5}), [], []
    home.clock.synchronised = False
    for turn in range(50):
        home.outcomes = rng.choice([{}] * 3 + [{"t": Outcome("unreachable", retry=True)}])
        step_s, chance = rng.choice([0, 50, 86_400, -50, -86_400]), rng.random() if turn else 1
        elapsed_s = home.clock.elapsed_s
        if chance < 0.1:
            # A hold is timed by the clock across a restart, so only a backward step must keep it.
            manual_at = [at for at in manual_at if step_s <= 0 or elapsed_s - at >= 200]
            home.restart(clock_step_s=step_s)
        elif chance < 0.2:
            home.step_clock(step_s)
        elif chance < 0.25:
            report(home, "thermostat", "t", level=26)
            assert report(home, "thermostat", "t", level=27)
            manual_at.append(elapsed_s)
        people = {
            who: {"live": True, "skin_temp": rng.choice([20, 33, None]), "asleep": chance < 0.8}
            for who in rng.sample(["Ann", "Bob"], rng.randrange(not turn, 3))
        }
        began = home.now - elapsed_s
        made = spend(home, rng.choice([10, 30, 150]), **people)
        orders += [(each.t - began, each.params["celsius"]) for each in made]
    assert len({celsius for _, celsius in orders}) > 2
    assert all(18 <= celsius <= 22 for _, celsius in orders)
    assert all(b[0] - a[0] >= 90 for a, b in pairwise(orders) if a[1] != b[1])
    assert not [at for at, _ in orders for manual in manual_at if 0 < at - manual < 200]


@pytest.mark.parametrize("step_s", [86_400, -86_400])
def test_a_hold_and_a_set_back_keep_their_lengths_through_a_step_of_the_clock(house, step_s):
    home = house(BRISK | {"manual_hold_s": 100})
    spend(home, 10, Ann=HOME)
    report(home, "thermostat", "t", level=25)
    home.step_clock(step_s)
    assert not spend(home, 95, Ann=HOME)
    assert told(spend(home, 10, Ann=HOME)) == [20]
    assert not spend(home, 40)
    home.step_clock(step_s)
    assert not spend(home, 50)
    assert told(spend(home, 10)) == [17]


def test_a_restart_keeps_who_was_there_and_does_not_put_off_the_set_back(house):
    home = house(HEATING | {"away_after_s": 400})
    spend(home, 10, Ann=HOME)
    spend(home, 200)
    home.crash()
    assert not spend(home, 190)
    assert told(spend(home, 10)) == [17]


def test_after_a_long_stop_no_one_is_left_in_the_dark_while_readings_return(house):
    home = house(LAMP)
    spend(home, 10, Ann=IN)
    home.restart(3600)
    assert not spend(home, 60) + spend(home, 100, Ann=IN)


def test_a_restart_in_the_night_lights_up_no_one_who_may_have_fallen_asleep(house):
    home = house(LAMP, NIGHT)
    spend(home, 10, Ann={**OUT, "activity": "walking"})
    home.restart(3600)
    assert not spend(home, 200, Ann={**IN, "asleep": True})


@pytest.mark.parametrize("how", ["restart", "crash"])
def test_a_light_on_a_pin_is_on_again_after_a_stop_until_the_room_empties(house, how):
    home = house({"room": "Lounge", "lights": ["led", "lamp"]})
    spend(home, 10, Ann=IN)
    getattr(home, how)()
    spend(home, 200, Ann=IN)
    spend(home, 130)
    getattr(home, how)()
    spend(home, 5)
    orders = {it: [each for each in home.acts if each.target == it] for it in ("led", "lamp")}
    assert (told(orders["led"]), told(orders["lamp"])) == ([80, 80, "turn_off"], [80, "turn_off"])
    assert "Ann" not in str(orders["led"][1])


@pytest.mark.parametrize("while_off", [False, True])
def test_an_erased_person_is_not_there_and_a_namesake_inherits_nothing(house, while_off):
    home = house(BRISK | LAMP | {"exercise_drop_c": 2, "away_after_s": 900})
    home.enter("ann", "comfort_preferences", celsius=25)
    assert told(spend(home, 130, Ann={**IN, "mets": 8})) == [25, 80, 23]
    if while_off:
        home.stop()
    home.erase("Ann")
    home.enroll("Ann", "Ann-band")
    if while_off:
        home.start()
    assert told(spend(home, 160)) in ([17, "turn_off"], ["turn_off", 17])
    with home.store() as store:
        assert "Ann" not in str(store.db.execute("SELECT value FROM state").fetchall())
    assert told(spend(home, 10, Ann=IN)) == [20, 80]


def test_a_persons_export_has_what_comfort_remembers(house):
    home = house(BRISK)
    spend(home, 10, Ann={**HOME, "skin_temp": 25})
    states = home.http("GET", "/api/people/Ann/export").json()["state"]
    (state,) = [each for each in states if each["policy"] == "comfort"]
    assert "cold at 25.0" in state["value"]["visits"]["lounge"]["cold"]["text"]


def test_what_format_2_had_ordered_and_yielded_is_carried_over(house):
    room = {"room": "Lounge", "thermostat": "t", "lights": ["led"], "media_player": "p"}
    home = house(room | {"music": {f'"{RESIDENT}"': "jazz"}}, AFTER_FORMAT_2)

    def old(action, target, **params):
        entry = {"action": action, "target": target, "params": params}
        return entry | {"policy": "comfort", "t": home.now - 400, "valid_s": 600}

    upgrade(
        home,
        old("set_temperature", "t", celsius=20, people=[RESIDENT]),
        old("yield", None, device="t", sort="thermostat"),
        old("turn_on", "led", brightness=80, people=[RESIDENT]),
        old("play", "p", media="jazz", volume=20, people=[RESIDENT]),
        old("play", "p", volume=30, people=[RESIDENT]),
    )
    assert not spend(home, 195, band=IN)
    assert told([it for it in home.acts if it.policy == "comfort"]) == [80]
    assert told(spend(home, 10, band=IN)) == [20]


def test_a_malformed_report_is_refused(house):
    with pytest.raises(RefusedError, match="a level or null"):
        report(house(HEATING), "thermostat", "t", level="hot")


@pytest.mark.parametrize(
    ("room", "problem"),
    [
        ('room = "Lounge"', "a thermostat, lights or a media_player"),
        ('thermostat = "t"', "say whom it follows"),
        ('room = "Longe", lights = ["l"]', "did you mean 'Lounge'"),
        ('room = "Lounge", thermostat = "t", min_c = 25, max_c = 20', "min_c must not"),
        ('room = "Lounge", thermostat = "t", approach_m = 900', "need home"),
        ('lights = ["l"], music.Ann = "jazz"', "needs a media_player"),
    ],
)
def test_bad_settings(tmp_path, room, problem):
    text = f'plugins.presence.rooms = ["Lounge"]\nplugins.comfort.rooms.a = {{{room}}}'
    with pytest.raises(VitalgateError, match=problem):
        vitalgate_policies(config(tmp_path, text))
