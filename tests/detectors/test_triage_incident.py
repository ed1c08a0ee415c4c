"""Entries, sensors and the ranking together, on the live engine in simulated time."""

import numpy as np
import pytest
from pydantic import ValidationError

from tests.rig.simulated import T0, Run
from vitalgate.api import Command, Fact, Frame, RefusedError
from vitalgate.api.testing import wearer, world
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.roster import Pairing, Roster
from vitalgate_plugins.detectors import pulse, triage, vitals
from vitalgate_plugins.detectors.triage import scores
from vitalgate_plugins.detectors.triage.forms import FORMS, AssessmentForm
from vitalgate_plugins.policies.ranking import RankingSettings, ranking

MODELS = {form.name: form.model for form in FORMS}


class Incident(Run):
    def __init__(self, before=None, *, kit=True, off_s=60, **settings):
        settings = {"casualties": ["*"]} | settings if kit else settings
        plugins = (pulse, vitals, triage, scores)
        plan = Plan([d for each in plugins for d in each.vitalgate_detectors()])
        dossiers = before and before.engine.wearers.dossiers
        super().__init__(plan, [ranking(RankingSettings(**settings))], dossiers=dossiers)
        self._advance(before.now + off_s if before else T0 + 0.25)

    def send(self, id, seconds, **signals):
        times = [self.now + 1 + each for each in range(seconds)]
        streams = [
            [(t, Frame(id, signal, t, np.array([float(value)]), 1.0)) for t in times]
            for signal, value in signals.items()
        ]
        return self.play(*streams)

    def enter(self, id, form="assessment", **value):
        MODELS[form].model_validate(value)
        self.engine.wearers.enter(id, Fact(form, value, self.now, "Medic"), self.now)
        return self

    def wait(self, seconds):
        return self.wait_until(self.now + seconds + 0.1)

    def rows(self):
        assert set(self.causes) <= {"gap"}
        return self.engine.decider.views(self.now)["ranking"]

    def row(self, id="a"):
        return next(each for each in self.rows() if each["wearer"] == id)

    def alerts(self):
        return [alert for _, alert in self.engine.decider.alerts(self.now)]

    def acknowledge(self, alert, **more):
        command = Command(name="acknowledge", params={"alert": alert.id}, by="Medic", **more)
        return self.engine.decider.on_command("ranking", command, self.now)

    def decided(self, action):
        return [each for each in self.decisions if each.action == action]

    def last(self, kind):
        return [each for each in self.readings if each.kind == kind][-1]


def test_a_casualty_needs_no_sensor_and_an_entry_shows_at_once():
    scene = Incident().enter("a", "casualty", tag="17", name="<b>Al</b>")
    assert [scene.row()[key] for key in ("triage", "tag", "name")] == ["unknown", "17", "<b>Al</b>"]
    scene.wait(3).enter("a", walking=True, age=7)
    row = scene.row()
    assert (row["triage"], row["child"], row["scores"]["start"]) == ("minor", True, "minor")
    assert set(row["signs"]) == {"walking", "age"}
    assert scene.wait(2).last("triage").value == "minor"
    assert not scene.alerts()


def test_the_newer_of_a_sensor_and_an_entry_counts():
    scene = Incident().send("a", 4, sbp=125).wait(2).enter("a", sbp=70)
    assert (scene.row()["triage"], scene.row()["signs"]["sbp"]["source"]) == (
        "immediate",
        "entered",
    )
    scene.send("a", 20, sbp=120)
    assert (scene.row()["triage"], scene.row()["signs"]["sbp"]["source"]) == ("delayed", "sensor")


def test_entries_age_and_their_scores_are_withdrawn_but_the_category_stays():
    scene = Incident().enter("a", hr=95, rr=22, sbp=105, spo2=97, gcs=15, temp=37).wait(6)
    assert [scene.last(kind).value for kind in ("news2", "rts", "shock_index")] == [4, 7.84, 0.9]
    assert not scene.row()["stale"]
    row = scene.wait(905).row()
    assert (row["triage"], row["stale"], row["signs"]["hr"]["lost"]) == ("delayed", True, True)
    assert row["reasons"][0] == "Assess again: the last values are 15 min old"
    assert scene.last("news2").value is None
    assert not scene.alerts()


def test_a_lost_sensor_is_stale_and_no_deterioration():
    scene = Incident().send("a", 5, hr=80, spo2=98, sbp=130).send("a", 20, hr=0, spo2=0)
    row = scene.row()
    assert (row["triage"], row["stale"], row["worsening"]) == ("delayed", True, False)
    assert (row["signs"]["hr"]["value"], row["signs"]["hr"]["lost"]) == (80, True)
    assert not scene.alerts()


def test_a_deterioration_alerts_once_and_again_when_it_goes_further():
    scene = Incident().send("a", 5, sbp=125).send("a", 30, sbp=88)
    (first,) = scene.alerts()
    assert first.text == "a has worsened to immediate: Systolic pressure 88 mmHg: under 90"
    assert [(each.wearer, each.durable) for each in scene.decided("alert")] == [("a", True)]
    assert scene.row()["worsening"]
    with pytest.raises(RefusedError, match="only a responder"):
        scene.acknowledge(first, own=True)
    assert [each.wearer for each in scene.acknowledge(first)] == ["a"]
    assert scene.acknowledge(first) == []
    assert scene.alerts()[0].answered == "Medic"
    assert not scene.send("a", 35, sbp=86).alerts()

    (second,) = scene.send("a", 3, sbp=60).alerts()
    assert second.text == "a is getting worse: Systolic pressure 60 mmHg"
    with pytest.raises(RefusedError, match="a newer one"):
        scene.acknowledge(first)
    assert scene.alerts()[0].answered is None


def test_a_sign_that_wobbles_about_a_limit_alerts_once():
    scene = Incident().send("a", 5, spo2=94)
    for _ in range(5):
        scene.send("a", 2, spo2=91).send("a", 30, spo2=94)
    assert len(scene.decided("alert")) == 1


def test_an_immediate_casualty_who_stops_breathing_alerts():
    scene = Incident().enter("a", breathing=True, obeys=False).wait(2)
    scene.enter("a", breathing=False).wait(2)
    assert [each.summary for each in scene.decided("alert")] == [
        "a is immediate: Does not obey commands",
        "a is getting worse: Not breathing",
    ]
    assert scene.last("triage").value == "immediate"


def test_an_override_wins_is_journalled_hides_no_deterioration_and_can_be_withdrawn():
    scene = Incident().send("a", 4, hr=80)
    scene.enter("a", "override", category="minor", reason="{0}; by the signs, dead")
    assert (scene.row()["triage"], scene.row()["overridden_by"]) == ("minor", "Medic")
    assert scene.send("a", 3, hr=80).row()["automatic"] == "delayed"
    row = scene.send("a", 4, hr=150).row()
    assert (row["triage"], row["automatic"], row["worsening"]) == ("minor", "immediate", True)
    assert scene.last("triage").value == "minor"
    assert scene.alerts()[0].text.startswith("a (set to minor) has worsened to immediate")

    row = scene.enter("a", "override", category="automatic").row()
    assert (row["triage"], row["overridden_by"]) == ("immediate", None)
    assert scene.send("a", 3, hr=150).last("triage").value == "immediate"
    assert [each.summary for each in scene.decided("override")] == [
        "Medic set a to minor",
        "Medic withdrew the override of a",
    ]


def test_after_a_restart_the_category_is_kept_and_marked_stale():
    first = Incident().enter("a", walking=True).send("a", 5, spo2=80)
    first.enter("b", hr=0).enter("b", "override", category="dead").wait(2)
    first.engine.wearers.dossiers.held = frozenset("ab")
    second = Incident(before=first).wait(3)
    assert (second.row()["triage"], second.row()["stale"]) == ("immediate", True)
    assert "SpO2 80%: under 92" in second.row()["reasons"]
    assert second.row()["signs"]["spo2"].items() >= {"value": 80, "lost": True}.items()
    assert [each.wearer for each in second.alerts()] == ["a"]
    assert second.decided("override")[0].key == first.decided("override")[0].key


@pytest.mark.parametrize(("off_s", "alerts"), [(3600, 1), (7 * 86_400, 0)])
def test_last_weeks_signs_raise_no_alert_when_a_paired_band_is_put_on_again(off_s, alerts):
    roster = Roster({"band": Pairing("ann", ("Ann",))})
    first = Incident()
    first.engine.wearers.set_roster(roster)
    first.enter("ann", obeys=False).send("band", 5, spo2=80).wait(2)
    second = Incident(before=first, off_s=off_s)
    second.engine.wearers.set_roster(roster)
    second.send("band", 5, hr=0).send("band", 5, hr=70)  # It takes a moment to find the pulse.
    assert len(second.alerts()) == alerts
    assert (second.row("ann")["triage"] == "immediate") == bool(alerts)


def test_a_sensor_that_goes_on_to_someone_else_takes_nothing_with_it():
    scene = Incident().send("a", 4, spo2=80)
    scene.engine.wearers.release(["a"])
    scene.engine.feed(Frame("a", "hr", scene.now, np.array([70.0]), 1.0), scene.now)
    row = scene.send("a", 3, hr=70).row()
    assert (row["triage"], set(row["signs"]), scene.alerts()) == ("delayed", {"hr"}, [])


@pytest.mark.parametrize("at_once", ["a reading", "an entry"])
def test_nor_does_one_whose_next_wearer_is_known_before_the_ranking_looks(at_once):
    scene = Incident().send("a", 4, spo2=80, sbp=70)
    scene.engine.wearers.release(["a"])
    if at_once == "an entry":
        scene.enter("a", "casualty", tag="T-2")
    else:
        frame = Frame("a", "hr", scene.now - 2, np.full(3, 70.0), 1.0)
        scene.engine.feed(frame, scene.now)
    row = scene.send("a", 3, hr=70).row()
    assert (row["triage"], set(row["signs"]), scene.alerts()) == ("delayed", {"hr"}, [])


def test_a_sensor_that_returns_after_a_long_silence_is_still_the_same_casualty():
    scene = Incident().send("a", 4, spo2=80)
    alerts = scene.alerts()
    scene.engine.feed(Frame("a", "hr", scene.now + 400, np.array([70.0]), 1.0), scene.now + 400)
    scene.now += 400
    assert scene.send("a", 3, hr=70).row()["signs"]["spo2"]["value"] == 80
    assert scene.alerts() == alerts


def test_a_sign_that_comes_a_moment_after_the_first_is_no_worsening():
    scene = Incident().send("a", 2, spo2=98).send("a", 3, hr=140)
    assert [each.text for each in scene.alerts()] == ["a is immediate: Pulse 140/min: over 120"]
    assert not scene.row()["worsening"]


def test_pasted_text_cannot_turn_the_numbers_after_it_round():
    name = "\u05e9\u05e8\u05d4 \U0001f469\u200d\U0001f692"
    entered = MODELS["casualty"](name=f"\u202e{name}\u2067 ", injuries="arm\x00\nleg")
    assert (entered.name, entered.injuries) == (name, "arm\nleg")
    with pytest.raises(ValidationError):
        MODELS["note"](text=" \u202e ")


def test_the_order_is_worst_first_and_then_the_crew():
    scene = Incident(casualties=["c*"], crew=["medic-*"])
    scene.enter("medic-1", hr=115).enter("passer-by", hr=150)
    scene.enter("c1", "override", category="dead").enter("c2", "override", category="expectant")
    scene.enter("c3", walking=True).enter("c4", hr=80).enter("c5", hr=110)
    scene.enter("c6", "note", text="By the wall").enter("c7", avpu="U")
    scene.enter("c8", "casualty", crew=True).enter("c8", hr=80).wait(2)
    order = ["c7", "c6", "c5", "c4", "c3", "c2", "c1", "medic-1", "c8"]
    assert [row["wearer"] for row in scene.rows()] == order
    assert [each["wearer"] for each in scene.decided("rank")[-1].params["order"]] == order[:-2]
    scene.enter("c8", hr=118, sbp=125, rr=28).enter("medic-1", avpu="U").wait(2)
    assert scene.rows()[0]["wearer"] == "medic-1"
    assert {each.wearer for each in scene.alerts()} == {"c7", "medic-1"}


def test_one_of_the_crew_who_falls_is_a_casualty_until_assessed():
    policy = ranking(RankingSettings(crew=["a"]))
    walker = wearer("b", triage="minor")

    def order(now, **values):
        moment = world(wearer("a", t=now, triage="delayed", **values), walker, now=now)
        said = [each.summary for each in policy.on_tick(moment) if each.action == "alert"]
        return "".join(row["wearer"] for row in policy.view(moment)), said

    assert order(0) == ("ba", [])
    assert order(1, fall=True) == ("ab", ["a has fallen"])
    assert order(2) == ("ab", [])
    assert order(3, told=[Fact("assessment", {"walking": True}, 3)]) == ("ba", [])


@pytest.mark.parametrize("signs", [{"hr": 165}, {"hr": 38}, {"hr": 60, "spo2": 90}])
def test_with_no_config_a_runner_or_a_sleeper_is_ranked_but_sounds_nothing(signs):
    home = Incident(kit=False).send("a", 10, hr=70, spo2=98).send("a", 15, **signs)
    assert home.row()["triage"] == "immediate"
    assert not home.alerts()


def test_with_no_config_signs_that_agree_sound_and_so_does_anyone_once_a_medic_is_at_work():
    home = Incident(kit=False).send("a", 10, hr=70, spo2=98).send("a", 15, hr=135, spo2=82)
    assert [each.wearer for each in home.send("b", 10, hr=140).alerts()] == ["a"]
    home.enter("a", walking=False).send("b", 3, hr=140)
    assert [each.wearer for each in home.alerts()] == ["a", "b"]


def test_work_makes_no_casualty_of_the_crew_but_the_same_pulse_at_rest_does():
    def follow(*spells):
        policy, found = ranking(RankingSettings(crew=["a"])), []
        for now, values in spells:
            moment = world(wearer("a", t=now, triage="immediate", **values), now=now)
            said = [each for each in policy.on_tick(moment) if each.action == "alert"]
            found.append((policy.view(moment)[0]["triage"], len(said)))
        return found

    well, hurt = ("delayed", 0), ("immediate", 1)
    running, still = ({"heart_rate": 160, "activity": each} for each in ("running", "still"))
    assert follow((0, running), (60, still), (700, still)) == [well, well, hurt]
    assert follow((0, running), (700, {"activity": "still"})) == [well, well]  # Taken off.
    assert follow((0, still), (60, {})) == [hurt, ("immediate", 0)]
    assert follow((0, {"heart_rate": 160}), (5, {"heart_rate": 205})) == [well, hurt]
    assert follow((0, running), (5, running | {"spo2": 85})) == [well, hurt]
    assert follow((0, running), (5, running | {"fall": True})) == [well, hurt]


def test_a_rank_that_is_ahead_of_the_triage_reading_gives_its_own_reason():
    policy = ranking(RankingSettings())
    (lagging := wearer("a", triage="delayed"))._readings.update(wearer("a", t=1, sbp=70)._readings)
    (rank,) = (each for each in policy.on_tick(world(lagging, now=1)) if each.action == "rank")
    assert rank.reasons[0].text == "1. a: immediate · Systolic pressure 70 mmHg: under 90"
    assert rank.reasons[0].reading is None


def test_two_hundred_casualties_do_not_flood_the_journal():
    policy, made = ranking(RankingSettings(casualties=["*"])), []
    for now in range(40):
        bad = 5 * now
        crowd = [
            wearer(f"c{n}", t=now, triage="immediate" if n < bad else "delayed") for n in range(200)
        ]
        moment = world(*crowd, now=now)
        made += [each for one in crowd for each in policy.on_reading(moment, one)]
        made += policy.on_tick(moment)
    assert sum(each.action == "alert" for each in made) == 195
    assert sum(each.action == "rank" for each in made) == 3


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("hr", 900),
        ("hr", True),
        ("gcs", 20),
        ("gcs", 7.5),
        ("spo2", 0),
        ("temp", 98.6),
        ("avpu", "X"),
    ],
)
def test_an_impossible_entry_is_refused_by_name(field, value):
    with pytest.raises(ValidationError) as refused:
        AssessmentForm.model_validate({field: value})
    assert refused.value.errors()[0]["loc"] == (field,)
