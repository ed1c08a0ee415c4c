"""The question after a fall, the chain of contacts, and lying still. All simulated."""

import re
from datetime import datetime
from pathlib import Path
from random import Random

import pytest
from pydantic import ValidationError

from tests.plugins.bedside import CHAIN, ward_fixture  # noqa: F401
from vitalgate.api import Outcome, RefusedError, VitalgateError
from vitalgate.config.file import ConfigFile
from vitalgate_plugins.policies.care import vitalgate_policies
from vitalgate_plugins.policies.care.settings import CareSettings


def fallen(ward, **settings):
    ward = ward(**{"contacts": CHAIN} | settings)
    ward.read(fall=True, room="Hall")
    return ward


def test_a_fall_asks_on_the_screen_and_the_buzzer(ward):
    prompts = [
        {"target": "bell", "params": {"seconds": 9}},
        {"target": "son", "do": "notify", "wearers": ["bob"]},
    ]
    ward = fallen(ward, prompts=prompts)
    ward.spend(5, heart_rate=80)  # The fall's reading still stands, and is not a second fall.
    assert ward.actions == ["ask", "bell"]
    assert (ward.journal[1].params, ward.journal[1].durable) == ({"seconds": 9}, False)
    (alert,) = ward.alerts
    assert alert.text == "ann: a fall in Hall. Are you all right?"
    ward.press("ok", own=True)
    ward.spend(600)
    assert (ward.actions[2:], ward.alerts) == (["close"], [])


@pytest.mark.parametrize(
    ("values", "after_s", "cause"),
    [
        ({}, 60, "no answer in 60 s"),
        ({"still_s": 0}, 60, "no answer in 60 s"),
        ({"still_s": None}, 60, "no answer in 60 s"),
        ({"still_s": 9999}, 30, "no movement for 30 s"),
    ],
)
def test_stillness_or_silence_raises_the_alarm(ward, values, after_s, cause):
    ward = fallen(ward)
    ward.spend(after_s - 5, **values)
    assert ward.actions == ["ask"]
    ward.spend(5, **values)
    assert ward.actions == ["ask", "alarm", "carer"]
    assert {(d.summary, d.wearer) for d in ward.journal[1:]} == {
        (f"ann: a fall in Hall, {cause}", "ann")
    }


@pytest.mark.parametrize(
    ("after_s", "answers", "last"),
    [(10, True, "close"), (1, True, "ask"), (10, False, "ask"), (70, True, "carer")],
)
def test_a_tap_answers_only_the_question(ward, after_s, answers, last):
    ward = fallen(ward, tap_answers=answers, step_s=1)
    ward.spend(after_s)
    ward.read(tap=True)
    ward.spend(10, heart_rate=70)
    assert ward.actions[-1] == last


def test_the_chain_goes_round_until_someone_acknowledges(ward):
    ward = fallen(ward, contacts=[*CHAIN, {"target": "son", "wearers": ["bob"]}])
    ward.press("help", own=True)
    start = ward.gateway.now
    told = [(each.t - start, each.target) for each in ward.gateway.advance(1000)]
    assert told == [(100, "desk"), (300, "carer"), (500, "desk"), (900, "carer")]

    before = len(ward.journal)
    ward.press("acknowledge")
    ward.press("acknowledge")  # From a second tablet.
    ward.spend(2000)
    assert ward.actions[before:] == ["acknowledge", "carer", "desk"]
    assert ward.journal[-1].summary.endswith("asks for help (acknowledged by Kim)")
    assert ward.alerts[0].answered == "Kim"
    ward.read(fall=True)
    assert ward.actions[-1] == "ask"


def test_falling_again_ends_the_question(ward):
    ward = fallen(ward)
    ward.spend(20)
    ward.read(fall=True, tap=True)  # A body that lands can look like a tap.
    assert ward.actions == ["ask", "alarm", "carer"]
    assert ward.journal[-1].summary == "ann: a fall in Hall, fell again"


def test_falling_again_is_added_to_the_alarm_and_the_chain_keeps_its_place(ward):
    ward = fallen(ward)
    ward.press("help")
    for _ in range(2):
        ward.spend(20)
        ward.read(fall=True)
    ward.gateway.restart()
    ward.spend(60)
    assert ward.actions == ["ask", "alarm", "carer", "remind", "remind", "desk"]
    assert ward.journal[-1].summary == "ann: a fall in Hall, needs help, fell again"


def test_a_fall_whose_sensor_has_died_says_so(ward):
    ward = fallen(ward)
    ward.spend(60, still_s=0)
    assert "no signal" not in ward.alerts[0].text
    ward.spend(30)
    assert ward.alerts[0].text.endswith("no answer in 60 s · no signal")


def test_a_message_that_was_superseded_is_no_contact_out_of_reach(ward):
    ward = fallen(ward)
    ward.gateway.outcomes["carer"] = Outcome("superseded")
    ward.press("help")
    ward.spend(10)
    assert (ward.actions[-1], ward.journal[-1].params["thread"]) == ("carer", "fall")
    assert "could not reach" not in ward.alerts[0].text


def test_a_contact_out_of_reach_is_passed_over_but_the_chain_does_not_spin(ward):
    ward = fallen(ward)
    ward.gateway.outcomes |= dict.fromkeys(["carer", "desk"], Outcome("unreachable", retry=True))
    ward.press("help")
    ward.spend(50)
    assert ward.actions == ["ask", "alarm", "carer", "desk"]
    assert ward.alerts[0].text.endswith("could not reach carer · could not reach desk")


@pytest.mark.parametrize("step_s", [-86_400, 86_400])
def test_a_step_of_the_clock_changes_no_wait(ward, step_s):
    ward = fallen(ward)
    ward.spend(30)
    ward.gateway.step_clock(step_s)
    ward.spend(25)
    assert ward.actions == ["ask"]
    ward.spend(5)
    assert ward.actions == ["ask", "alarm", "carer"]


@pytest.mark.parametrize(
    ("down_s", "clock_step_s", "then_s"), [(20, 0, 80), (86_400, 0, 10), (0, -86_400, 100)]
)
def test_the_chain_carries_on_after_a_restart(ward, down_s, clock_step_s, then_s):
    ward = fallen(ward)
    ward.spend(60)
    ward.gateway.restart(down_s, clock_step_s=clock_step_s)
    ward.spend(then_s - 5)
    assert ward.actions == ["ask", "alarm", "carer"]
    ward.spend(5)
    assert ward.actions[3:] == ["desk"]


def test_a_late_outcome_does_not_bring_an_alarm_back(ward):
    ward = fallen(ward, contacts=CHAIN[:1])
    ward.gateway.outcomes["carer"] = Outcome("unreachable", retry=True)
    ward.spend(60)
    ward.press("ok", own=True)
    ward.spend(120)
    ward.gateway.outcomes.clear()
    ward.spend(400)
    assert ward.gateway.journal("care")[-1].outcome.ok
    assert (ward.actions, ward.alerts) == (["ask", "alarm", "carer", "close", "carer"], [])


def test_an_erased_person_is_written_about_no_more(ward):
    ward = fallen(ward)
    ward.gateway.erase("ann")
    ward.spend(120)
    assert (ward.actions, ward.alerts, ward.gateway.acts) == ([], [], [])


@pytest.mark.parametrize("mishap", ["nothing", "restart", "crash"])
def test_a_fall_stays_under_the_casualty_who_was_handed_over(ward, mishap):
    ward = ward(contacts=[CHAIN[0], {**CHAIN[1], "wearers": ["kit-1"]}], also=["ranking"])
    gateway = ward.gateway
    gateway.read("kit-1", fall=True, triage="minor")
    ward.press("help")
    ward.spend(5)
    first = ward.alerts[0].wearing
    gateway.hand_over("kit-1")
    getattr(gateway, mishap, lambda: None)()
    ward.spend(100)
    assert (ward.actions[-1], ward.journal[-1].wearer) == ("desk", f"kit-1@{first}")
    assert ward.journal[-1].reasons[-1].text == "has left the board"

    gateway.read("kit-1", fall=True)
    old, new = ward.alerts
    assert (old.wearing, old.text) == (first, "kit-1: a fall, needs help · has left the board")
    assert (new.wearer, new.text) == ("kit-1", "kit-1: a fall. Are you all right?")
    assert new.wearing != first
    ward.press("acknowledge", old)
    ward.press("close", old)
    assert ward.alerts == [new]
    assert {each.wearing for each in ward.journal if each.action != "ask"} == {first}


@pytest.mark.parametrize("reading", [{"fall": True}, {"glucose": 45}])
def test_pairing_during_an_alarm_leaves_one_that_goes_with_the_person(ward, reading):
    ward = ward(contacts=CHAIN, answer_s=5)
    gateway = ward.gateway
    gateway.read("band-7", **reading)
    ward.spend(10)
    (before,) = ward.alerts
    gateway.enroll("Bob", "band-7")
    gateway.read("band-7", **reading)
    ward.spend(100)
    (after,) = ward.alerts
    assert (after.id, after.wearer, after.text[:5]) == (before.id, "bob", "Bob: ")
    assert [each.target for each in gateway.acts] == ["carer", "desk"]

    gateway.erase("Bob")
    assert ward.alerts == []
    gateway.crash()
    ward.spend(400)
    assert (ward.alerts, ward.journal, len(gateway.acts)) == ([], [], 2)


def test_a_head_impact_needs_a_responder(ward):
    ward = ward(contacts=CHAIN)
    ward.read(head_impact=62.4)
    assert ward.actions == ["alarm", "carer"]
    assert ward.alerts[0].text == "ann: a head impact of 62 g"
    for name in ("ok", "acknowledge", "snooze", "close"):
        with pytest.raises(RefusedError, match=r"does not apply|only a responder"):
            ward.press(name, own=True)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"name": "hush"}, "no command 'hush'"),
        ({"params": {}}, "params.alert"),
        ({"params": {"alert": ["x"]}}, "params.alert"),
        ({"params": {"alert": "x"}}, "no such alarm"),
        ({"wearer": "bob", "own": True}, "no such alarm"),
        ({"name": "snooze"}, "this alarm is asking"),
    ],
)
def test_bad_commands(ward, fields, problem):
    ward = fallen(ward)
    command = {"name": "ok", "params": {"alert": ward.alerts[0].id}} | fields
    params = command.pop("params")
    with pytest.raises(RefusedError, match=problem):
        ward.gateway.command("care", **command, **params)
    assert ward.alerts[0].commands.keys() == {"ok", "help"}


@pytest.mark.parametrize(
    ("values", "asks"),
    [
        ({"room": "Hall", "lying": True}, True),
        ({"room": "Hall", "lying": None, "live": True}, True),
        ({"room": "Hall", "lying": None, "live": False}, False),
        ({"room": "Hall", "lying": False, "live": True}, False),
        ({"room": "Bedroom", "lying": True}, False),
        ({"room": None, "lying": True}, False),
    ],
)
def test_lying_still_in_an_odd_place(ward, values, asks):
    ward = ward(lying=[{"rooms": ["hall"]}])
    ward.spend(295, still_s=lambda spent: spent, **values)
    assert ward.actions == []
    ward.spend(100, still_s=lambda spent: 295 + spent, **values)
    assert ward.actions == (["ask", "alarm"] if asks else [])


@pytest.mark.parametrize("how", ["gets up", "answers"])
def test_someone_who_gets_up_or_answers_is_left_in_peace(ward, how):
    ward = ward(lying=[{"rooms": ["Hall"]}])
    there = {"room": "Hall", "lying": True, "still_s": 400}
    ward.read(**there)
    ward.read(lying=False) if how == "gets up" else ward.press("ok", own=True)
    ward.gateway.restart()
    ward.spend(1740, every_s=60, **there)
    assert ward.actions == ["ask", "close"]
    ward.spend(60, every_s=60, **there)
    assert ward.actions[2:] == ["ask"]


@pytest.mark.parametrize(
    ("utc", "odd"),
    [
        ("2026-03-28T21:30", False),
        ("2026-03-28T22:00", True),
        ("2026-03-29T05:59", True),  # The clocks went forward at 01:00.
        ("2026-03-29T06:00", False),
        ("2026-03-29T21:30", True),
        ("2026-10-25T06:30", True),  # And back.
        ("2026-10-25T07:00", False),
    ],
)
def test_odd_hours_follow_the_clocks(ward, utc, odd):
    now = datetime.fromisoformat(f"{utc}Z").timestamp()
    ward = ward(now, time_zone="Europe/London", lying=[{"hours": ["22:00", "07:00"]}])
    ward.read(lying=True, still_s=400)
    assert bool(ward.alerts) == odd


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"lying": [{"hours": ["07:00", "07:00"]}]}, "different times"),
        ({"lying": [{"hours": ["07:00Z", "09:00"]}]}, "no offset"),
        ({"contacts": [{"target": "x", "policies": ["alarm"]}]}, "add silent = true"),
        ({"lying": [{}]}, "rooms, hours or both"),
        ({"limits": {"spo2_low": 85, "spo2_very_low": 90}}, "must not be above spo2_low"),
        ({"limits": {"glucose_low": 3.9}}, "glucose_low"),
    ],
)
def test_bad_settings(settings, problem):
    with pytest.raises(ValidationError, match=problem):
        CareSettings.model_validate(settings)


def test_the_manuals_settings_load_and_a_misspelt_room_is_refused(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "alarms.md").read_text()
    text, path = "".join(re.findall(r"```toml\n(.*?)```", manual, re.S)), tmp_path / "config.toml"
    path.write_text(text + '[plugins.presence]\nrooms = ["Hall", "Bathroom", "Lounge"]')
    (policy,) = vitalgate_policies(ConfigFile(path))
    assert policy.commands == [
        ("notify", "family"),
        ("send", "care-desk"),
        ("notify", "security"),
        ("notify", "night-phone"),
        ("sound", "buzzer"),
    ]
    path.write_text(text + '[plugins.presence]\nrooms = ["Hallway", "Bathroom", "Lounge"]')
    with pytest.raises(VitalgateError, match="no room 'Hall'; did you mean 'Hallway'"):
        vitalgate_policies(ConfigFile(path))


_VALUES = [
    *({"fall": True}, {"head_impact": 50}, {"tap": True}, {"still_s": 400, "lying": True}),
    *({"lying": False}, *({"glucose": each} for each in (None, 45, 45, 65, 75, 120))),
]


@pytest.mark.parametrize("seed", range(4))
def test_whatever_happens(ward, seed):
    ward = ward(contacts=CHAIN, lying=[{"rooms": ["Hall"]}], step_s=20)
    gateway, random = ward.gateway, Random(seed)

    def shown():
        return {a.id: (a.urgent, a.answered, a.commands) for a in ward.alerts}

    def sounding():
        return {a.id for a in ward.alerts if a.urgent and not a.answered}

    moves = {"read": 10, "press": 8, "wait": 6, "step": 2, "restart": 1}
    for move in random.choices(list(moves), list(moves.values()), k=120):
        before, loud = shown(), sounding()
        if move == "read":
            ward.read(room="Hall", **random.choice(_VALUES))
        elif move == "press" and before:
            alert, own = random.choice(ward.alerts), random.random() < 0.25
            if names := list(alert.own_commands if own else alert.commands):
                ward.press(random.choice(names), alert, own=own)
        elif move == "wait":
            decided = gateway.advance(seconds := random.choice([20, 60, 400, 1620]))
            # Time alone, with every sensor silent, clears nothing and never leaves a chain idle.
            assert shown().keys() >= before.keys()
            assert sounding() >= loud
            called = {each.params["alarm"]["id"] for each in decided if each.target}
            assert called <= sounding()
            assert seconds < 1600 or called >= loud
        elif move in ("restart", "step"):
            count, step_s = len(ward.journal), random.choice([-86_400, 20, 86_400])
            if move == "step":
                gateway.step_clock(step_s)
            else:
                gateway.restart(clock_step_s=min(step_s, 0))
            assert (shown(), len(ward.journal)) == (before, count)

    raised = [each.params["alarm"]["id"] for each in ward.journal if each.action == "alarm"]
    assert len(set(raised)) == len(raised) > 0
    assert all(each.durable for each in ward.journal)
