"""Rules without code, on a whole gateway with simulated readings."""

import random
from itertools import pairwise
from types import SimpleNamespace

import pytest

from tests.actuators.parts import config
from tests.plugins.home import AFTER_FORMAT_2, LED, NOON, SWITCH, moved_in, spend, toml, upgrade
from vitalgate.api import (
    Detector,
    Kind,
    Reading,
    RefusedError,
    VitalgateError,
    hookimpl,
)
from vitalgate.config.plugins import Plugins
from vitalgate_hardware.simulator.story import RESIDENT
from vitalgate_plugins.policies.rules.conditions import Condition

FAST = [{"kind": "heart_rate", "above": 100}]
HIGH, LOW = {"heart_rate": 120}, {"heart_rate": 60}
TELL = {"action": "notify", "target": "family"}
CARERS = 'plugins.care.contacts = [{target = "carer"}, {target = "manager"}]'
TARGETS = {"fan": SWITCH, **{each: ["notify"] for each in ("family", "carer", "manager")}}
KINDS = [Kind("k", label="Anything"), Kind("sneeze", label="Sneeze", event=True)]
OUTSIDER = Detector(
    name="outsider", gives=KINDS, reads=["steps"], every_s=60, track=lambda: lambda _: []
)
PLUGINS = {"outsider": SimpleNamespace(vitalgate_detectors=hookimpl(lambda: [OUTSIDER]))}


def switches(target):
    on, off = ([{"action": action, "target": target}] for action in SWITCH)
    return {"do": on, "on_end": off}


@pytest.fixture
def house(gateway):
    def make(when=FAST, now=NOON, more="", also=(), **rule):
        rule = toml({"when": when, **switches("fan"), **rule})
        text = f'time_zone = "Europe/Berlin"\nplugins.rules.r = {rule}\n{LED}{more}'
        only = ["rule_r", "rule_other", *also]
        return moved_in(gateway, text, start_at=now, only=only, targets=TARGETS, plugins=PLUGINS)

    return make


def actions(decisions):
    return [each.action for each in decisions]


def texts(home):
    return [each.text for each in home.alarms()]


def sent(home, target):
    return [each for each in home.acts if each.target == target]


@pytest.mark.parametrize(
    ("comparison", "met", "unmet"),
    [
        ({"above": 5}, [5.1, 9], [5, True, "9"]),
        ({"below": 5}, [0, -1], [5, False, ""]),
        ({"above": 1, "below": 3}, [2], [1, 3]),
        ({"equals": False}, [False], [True, 0]),
        ({"equals": 1}, [1, 1.0], [True, "1"]),
        ({"one_of": ["Hall", "Den"]}, ["hall", "Den"], ["Lounge", 1]),
        ({"happens": True}, [True, 0, "x"], [False]),
    ],
)
def test_comparisons_and_that_unknown_meets_none(comparison, met, unmet):
    condition = Condition(kind="k", min_confidence=0.5, **comparison)

    def holds(value, **more):
        return condition.holds(Reading(wearer="ann", kind="k", value=value, t=0, expires=1, **more))

    assert all(holds(value) for value in met)
    assert not any(holds(value) for value in [*unmet, None])
    assert not holds(met[0], confidence=0.4)


def test_it_starts_once_all_has_held_and_ends_with_its_reasons(house):
    home = house([*FAST, {"kind": "activity", "equals": "still"}], for_s=30)
    resting = {**HIGH, "activity": "still"}
    for interruption in ({"heart_rate": None}, {"activity": "running"}):
        assert not spend(home, 25, Ann=resting) + spend(home, 10, Ann=resting | interruption)
    start, order = spend(home, 100, Ann=resting)
    assert (start.action, order.action, order.wearer) == ("start", "turn_on", "ann")
    reasons = ["heart_rate is 120, above 100", "activity is still", "for 30 s"]
    assert [each.text for each in order.reasons] == reasons
    end, order = spend(home, 20, Ann=resting | LOW)
    assert (end.reasons[0].text, order.action) == ("heart_rate is 60, not above 100", "turn_off")
    assert {each.category for each in home.decisions()} == {"routine"}
    assert not home.alarms()


@pytest.mark.parametrize(
    ("rule", "wearers"),
    [
        ({}, {"ann", "bob"}),
        ({"people": ["B*"]}, {"bob"}),
        ({"signed": True}, {"ann"}),
        ({"unpaired": True}, {"ann", "bob", "strap"}),
    ],
)
def test_whom_it_is_for(house, rule, wearers):
    made = spend(house(**rule), 10, Ann=HIGH, Bob={**HIGH, "proven": False}, strap=HIGH)
    assert {each.wearer for each in made} == wearers


def test_a_night_belongs_to_the_local_day_on_which_it_begins(house):
    home = house(hours=["22:00", "07:00"], days=["mon"], cooldown_s=0, end_after_s=0)
    for hours_on, starts in [(8.9, False), (9, True), (17.9, True), (18, False), (33, False)]:
        home.step_clock(NOON + 3600 * hours_on - home.now)
        assert bool(spend(home, 5, Ann=HIGH) + spend(home, 5, Ann=LOW)) == starts


@pytest.mark.parametrize(
    "event",
    [
        {"kind": "tap", "happens": True},
        {"kind": "sneeze", "equals": True},
        {"kind": "impact", "above": 2},
    ],
)
def test_each_event_counts_once_and_none_is_kept_for_after_the_cool_down(house, event):
    home = house([event], cooldown_s=6, on_end=[])
    for _ in range(3):
        home.read("Ann-band", **{event["kind"]: 3 if "above" in event else True})
        home.advance(4)
    home.advance(60)
    assert [each.t - NOON for each in home.acts] == [0, 8]


def test_a_shared_device_is_turned_off_by_the_last_to_need_it(house):
    home = house()
    spend(home, 10, Ann=HIGH, Bob=HIGH)
    assert actions(spend(home, 30, Ann=LOW, Bob=HIGH)) == ["end"]
    assert actions(spend(home, 30, Ann=LOW, Bob=LOW)) == ["end", "turn_off"]


def test_a_lost_sensor_is_never_reported_as_all_well(house):
    fine = TELL | {"params": {"message": "{person} is fine"}}
    home = house(on_end=[fine], alert="{person}: {heart_rate}")
    spend(home, 60, Ann=HIGH)
    _, message = spend(home, 40)
    assert (message.summary, "message" in message.params) == ("r can no longer tell for Ann", False)
    assert texts(home) == ["Ann: 120"]
    (start,) = spend(home, 10, Ann=HIGH)[:1]
    end, message = spend(home, 20, Ann=LOW)
    assert (start.category, start.params["person"]) == ("warning", "Ann")
    assert (end.action, end.category, end.summary) == ("end", "answer", "r ended for Ann")
    assert (end.params["cleared"], end.params["lost"]) == (True, False)
    assert message.params["message"] == "Ann is fine"
    assert not home.alarms()


def test_text_stays_text(house):
    home = house([{"kind": "k", "happens": True}], alert="{k} {person.__class__} %s {}")
    home.read("Ann-band", k="<b>{person}\\1")
    assert texts(home) == ["<b>{person}\\1 {person.__class__} %s {}"]


def test_an_urgent_alert_outlasts_its_cause_a_restart_and_a_crash_until_it_is_answered(house):
    home = house(alert="Fast pulse", urgent=True)
    start, _ = spend(home, 10, Ann=HIGH)
    assert (start.action, start.category, start.summary) == ("start", "alarm", "Fast pulse")
    home.crash()
    assert actions(spend(home, 60, Ann=LOW)) == ["end", "turn_off"]
    home.restart(600)
    (alert,) = home.alarms()
    assert (alert.text, alert.urgent, alert.wearer) == ("Fast pulse", True, "ann")
    with pytest.raises(RefusedError, match="only a responder"):
        home.answer("acknowledge", own=True)
    assert actions(home.answer("acknowledge")) == ["acknowledge"]
    with pytest.raises(RefusedError, match="no such alarm"):
        home.command("rule_r", "acknowledge", "ann", alert=alert.id)
    home.crash()
    assert not home.alarms()


def test_the_wearer_may_acknowledge_an_alert_that_is_not_urgent(house):
    home = house(alert="Fast pulse", more=CARERS, also=["care"])
    spend(home, 10, Ann=HIGH)
    home.answer("acknowledge", own=True)
    spend(home, 20, Ann=LOW)
    made = actions(home.decisions("rule_r"))
    assert made == ["start", "turn_on", "acknowledge", "end", "turn_off"]


def test_an_urgent_rule_calls_the_contacts_unless_it_sends_its_own_message(house):
    home = house(alert="Fast pulse", urgent=True, cooldown_s=0, more=CARERS, also=["care"])
    for _ in range(2):  # Starting again must not keep the chain at its first contact.
        spend(home, 10, Ann=HIGH)
        spend(home, 20, Ann=LOW)
    assert [each.target for each in home.acts if each.action == "notify"] == ["carer", "manager"]
    home = house(alert="Fast pulse", urgent=True, do=[TELL], more=CARERS, also=["care"])
    spend(home, 10, Ann=HIGH)
    assert [(each.target, each.category) for each in home.acts] == [("family", "follow_up")]


def test_a_dry_run_shows_no_alert(house):
    home = house(alert="!", urgent=True, dry_run=True)
    assert actions(spend(home, 10, Ann=HIGH)) == ["start", "turn_on"]
    assert (home.alarms(), home.acts) == ([], [])


def test_a_comparison_that_turns_out_not_to_fit_is_shown(house):
    home = house([{"kind": "k", "above": 3}])
    assert not spend(home, 10, Ann={"k": "calm"})
    assert texts(home) == ["The rule r cannot work: k is text, not a number"]


def test_an_alert_stays_under_a_casualty_who_is_handed_over(house):
    home = house(unpaired=True, alert="Fast pulse", urgent=True, cooldown_s=3600, also=["ranking"])
    home.run(home.features["incidents"].part.open("Drill"))
    spend(home, 10, strap=HIGH | {"triage": "minor"})
    (first,) = home.alarms()
    home.hand_over("strap")
    spend(home, 30, strap=LOW)
    home.restart()
    (kept,) = home.alarms()
    assert (kept.id, kept.wearer) == (first.id, f"strap@{first.wearing}")
    made = [(each.action, each.wearing) for each in home.decisions("rule_r")]
    assert made[2:] == [("end", first.wearing), ("turn_off", None)]
    assert "start" in actions(spend(home, 10, strap=HIGH))  # No cool-down either.
    assert sorted(each.wearer for each in home.alarms()) == ["strap", kept.wearer]


@pytest.mark.parametrize("own_band", [{}, {"Ann": HIGH}])
def test_pairing_passes_a_run_on_and_leaves_the_fan_running(house, own_band):
    home = house(unpaired=True, alert="Fast pulse")
    spend(home, 10, strap=HIGH, **own_band)
    before = len(home.acts)
    home.pair("strap", "Ann")
    spend(home, 30, **own_band)  # The strap's detectors start afresh.
    spend(home, 30, strap=HIGH)
    assert (home.acts[before:], [each.wearer for each in home.alarms()]) == ([], ["ann"])
    end, order = spend(home, 20, strap=LOW)
    assert (end.summary, order.action, home.alarms()) == ("r ended for Ann", "turn_off", [])


@pytest.mark.parametrize("while_off", [False, True])
def test_an_erasure_ends_the_run_without_a_name_and_a_namesake_inherits_nothing(house, while_off):
    ends = [*switches("led")["on_end"], TELL]
    rule = {"do": switches("led")["do"], "on_end": ends, "cooldown_s": 3600}
    home = house(alert="{person}!", urgent=True, **rule)
    spend(home, 10, Ann=HIGH)
    home.acts.clear()
    if while_off:
        home.stop()
    home.erase("Ann")
    home.enroll("Ann", "Ann-band")
    if while_off:
        home.start()
    spend(home, 20, Ann=LOW)
    assert [each.summary for each in sent(home, "family")] == ["r can no longer tell for someone"]
    assert (sent(home, "led")[-1].action, home.alarms()) == ("turn_off", [])
    assert "ann" not in str([home.acts, home.decisions()]).lower()
    assert actions(spend(home, 10, Ann=HIGH)) == ["start", "turn_on"]


def test_erasing_one_of_a_shared_bands_people_leaves_the_fan_on_for_the_other(house):
    home = house()
    home.pair("shared", "Ann", "Bob")
    spend(home, 10, shared=HIGH | {"identity": "Bob"})
    home.erase("Ann")
    spend(home, 30, shared=HIGH)
    assert "turn_off" not in actions(home.acts)
    assert actions(spend(home, 20, shared=LOW)) == ["end", "turn_off"]


def test_an_erasure_does_not_turn_the_fan_off_on_someone_else(house):
    home = house()
    spend(home, 10, Ann=HIGH, Bob=HIGH)
    home.erase("Ann")
    assert actions(spend(home, 30, Bob=HIGH)) == ["end"]
    assert actions(spend(home, 30, Bob=LOW)) == ["end", "turn_off"]


@pytest.mark.parametrize("how", ["restart", "crash"])
def test_an_output_is_on_again_after_a_stop_but_not_once_the_rule_has_ended(house, how):
    brief = {"action": "turn_on", "target": "pulse", "params": {"seconds": 600}}
    do = [*switches("led")["do"], *switches("fan")["do"], brief]
    more = "plugins.gpio.leds.pulse.pin = 22\nplugins.gpio.buzzers.buzzer.pin = 23\n"
    do.append({"action": "sound", "target": "buzzer"})
    home = house(do=do, on_end=switches("led")["on_end"], more=more)
    spend(home, 10, Ann=HIGH)
    for _ in range(2):
        home.acts.clear()
        getattr(home, how)(30)
        spend(home, 60)  # Readings take a while to return.
        spend(home, 10, Ann=HIGH)
        assert [(each.action, each.target) for each in home.acts] == [("turn_on", "led")]
    spend(home, 20, Ann=LOW)
    home.acts.clear()
    getattr(home, how)()
    spend(home, 5)
    assert not home.acts


def test_an_output_that_another_rule_turned_off_stays_off(house):
    other = {"when": [{"kind": "tap", "happens": True}], "do": switches("led")["on_end"]}
    home = house(**switches("led"), more=f"plugins.rules.other = {toml(other)}")
    spend(home, 10, Ann=HIGH)
    home.read("Ann-band", tap=True)
    home.crash()
    spend(home, 10, Ann=HIGH)
    assert actions(home.acts) == ["turn_on", "turn_off"]


@pytest.mark.parametrize("step_s", [5000, -5000])
def test_a_step_of_the_clock_changes_no_wait(house, step_s):
    home = house(for_s=30, end_after_s=20, cooldown_s=300)
    for seconds, reading, due in [(30, HIGH, "start"), (20, LOW, "end"), (270, HIGH, "start")]:
        assert not spend(home, 10, Ann=reading)
        home.step_clock(step_s)
        assert not spend(home, 3) + spend(home, seconds - 15, Ann=reading)
        assert actions(spend(home, 7, Ann=reading))[:1] == [due]


def test_time_switched_off_does_not_count_towards_for_s(house):
    home = house(for_s=30)
    spend(home, 20, Ann=HIGH)
    home.restart(600)
    assert not spend(home, 40) + spend(home, 25, Ann=HIGH)
    assert spend(home, 10, Ann=HIGH)


@pytest.mark.parametrize("seed", range(4))
def test_whatever_happens_it_starts_only_when_met_and_ends_once_for_each_start(house, seed):
    rng, home, rates, starts = random.Random(seed), house(for_s=20, cooldown_s=90), [], []
    for _ in range(60):
        chance = rng.random()
        if chance < 0.04:
            home.restart(clock_step_s=rng.choice([0, -5000]))
        elif chance < 0.08:
            home.crash()
        elif chance < 0.14:
            home.step_clock(rng.choice([5000, -5000]))
        rate, seconds = rng.choice([120, 120, 60, None]), rng.choice([10, 20, 60])
        began = home.now - len(rates)
        rates += [rate] * seconds
        made = spend(home, seconds, Ann={"heart_rate": rate})
        starts += [round(each.t - began) for each in made if each.action == "start"]
    spend(home, 200, Ann={"heart_rate": None})
    assert len(starts) > 3
    assert actions(home.decisions()) == ["start", "turn_on", "end", "turn_off"] * len(starts)
    assert all(set(rates[at - 20 : at]) == {120} for at in starts)
    assert all(later - at >= 90 for at, later in pairwise(starts))


def test_what_format_2_had_under_way_is_carried_over(house):
    rule = {"alert": "Fast pulse", "urgent": True, "cooldown_s": 600, "unpaired": True}
    home = house(now=AFTER_FORMAT_2, **switches("led"), **rule)

    def old(ago_s, action, wearer="simulated-resident", summary="Fast pulse", **more):
        params = {"person": RESIDENT if "resident" in wearer else None}
        entry = {"action": action, "wearer": wearer, "summary": summary, "params": params}
        return entry | {"policy": "rule_r", "t": home.now - ago_s, **more}

    on = {"target": "led", "params": {"event": {"rule": "r", "action": "start"}}}
    answered = [old(90, "start", "strap"), old(80, "end", "strap"), old(70, "acknowledge", "strap")]
    upgrade(home, *answered, old(60, "start"), old(60, "turn_on", **on))
    assert [(each.wearer, each.urgent) for each in home.alarms()] == [("simulated-resident", True)]
    assert not spend(home, 30, band=HIGH, strap=HIGH)
    end, _ = spend(home, 20, band=LOW)
    assert (end.summary, actions(sent(home, "led"))) == (f"r ended for {RESIDENT}", SWITCH)
    assert actions(home.answer("acknowledge")) == ["acknowledge"]


def load(folder, when='kind = "fall", happens = true', do="turn_on hall", more=""):
    action, target = do.split()
    text = f"""
        plugins.presence = {{rooms = ["Lounge"], devices.watch = ["watch:ann"]}}
        plugins.zigbee2mqtt = {{lights.hall.topic = "z/hall", locks.front.topic = "z/front"}}
        [plugins.rules.mine]
        when = [{{{when}}}]
        do = [{{action = "{action}", target = "{target}"}}]
        {more}"""
    return Plugins(config(folder, text))


@pytest.mark.parametrize(
    ("mistake", "problem"),
    [
        ({"when": 'kind = "hart_rate", above = 1'}, "did you mean 'heart_rate'"),
        ({"when": 'kind = "r_peaks", above = 1'}, "no plugin gives the kind"),
        ({"when": 'kind = "spo2", bellow = 90'}, "did you mean 'below'"),
        ({"when": 'kind = "spo2", equals = "90"'}, "spo2 is a number, not text"),
        ({"when": 'kind = "spo2", above = 95, below = 90'}, "write two rules"),
        ({"when": 'kind = "spo2"'}, "give above"),
        ({"when": 'kind = "live", above = 0'}, "use equals = true"),
        ({"when": 'kind = "live", happens = true'}, "a state, not an event"),
        ({"when": 'kind = "fall", equals = false'}, "absence proves nothing"),
        ({"when": 'kind = "drowsiness", above = 70'}, "runs from 0 to 1"),
        ({"when": 'kind = "triage", equals = "imediate"'}, "did you mean 'immediate'"),
        ({"when": 'kind = "room", one_of = ["longe"]'}, "did you mean 'Lounge'"),
        ({"do": "turnon hall"}, "did you mean 'turn_on'"),
        ({"do": "turn_on hal"}, "did you mean 'hall'"),
        ({"do": "unlock front"}, "checks who is asking"),
        ({"do": "refund till"}, "checks who is asking"),
        ({"do": "inhibit_start van"}, "checks who is asking"),
        ({"more": 'on_end = [{action = "unlock", target = "front"}]'}, "checks who is asking"),
        ({"do": "send van", "more": '[plugins.vehicle]\nlimiter = "van"'}, "the vehicle's speed"),
        ({"more": "for_s = 5"}, "an event does not last"),
        ({"more": 'alert = "{persn} fell"'}, "did you mean 'person'"),
        ({"more": "[plugins.rules.Bad-Name]"}, "lower-case"),
        ({"more": "[plugins.rules.copy]"}, "reserved"),
    ],
)
def test_a_mistake_is_refused_at_start_up(tmp_path, mistake, problem):
    with pytest.raises(VitalgateError, match=rf"plugins\.rules.*{problem}"):
        load(tmp_path, **mistake)


def test_a_dry_run_covers_one_rule_or_all(tmp_path):
    other = '[plugins.rules.other]\nwhen = [{kind = "tap", happens = true}]\nalert = "Tap"\n'
    assert load(tmp_path, more=f"dry_run = true\n{other}").dry_run == {"rule_mine"}
    everything = load(tmp_path, more=f"{other}[plugins.rules]\ndry_run = true")
    assert everything.dry_run == {"rule_mine", "rule_other"}
