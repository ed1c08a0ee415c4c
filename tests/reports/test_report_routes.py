"""Reports on a whole gateway: what plugins declare reaches them, and nothing else does."""

import re
from types import SimpleNamespace

import pytest

from vitalgate.api import Alarm, Chart, Detector, Kind, Policy, Reason, hookimpl

CONFIG = 'time_zone = "UTC"\n'
GRIP = Kind("grip", label="Grip", unit="kg", chart=Chart(section="movement", headline=True))
SWAY = Kind("sway", label="Sway")
CHOKE = Kind("choke", label="Choke", chart=Chart(as_event="Choking was heard"))
FILES = ("care", "charts", "days.csv", "readings.csv")


def stranger(**alarm):
    """An outside plugin with three kinds, and an alarm for a weak grip."""

    def on_reading(world, wearer):
        if world.value(wearer, "grip") < 10:
            raised = Alarm(key="grip", text="weak grip", **alarm)
            world.alarms.raise_(raised, wearer, Reason("under 10 kg", True))

    detector = Detector(
        name="grip",
        every_s=1,
        reads=["heart_rate"],
        gives=[GRIP, SWAY, CHOKE],
        track=lambda: lambda step: (),
    )
    policy = Policy(name="grip", reads=["grip"], on_reading=on_reading)
    return {
        "stranger": SimpleNamespace(
            vitalgate_detectors=hookimpl(lambda: [detector]),
            vitalgate_policies=hookimpl(lambda: [policy]),
        )
    }


def report(g, wearer, file="care", days=1, **login):
    answer = g.http("GET", f"/api/reports/{wearer}/{file}?days={days}", **login)
    assert answer.status == 200, answer.text
    return " ".join(re.sub("<[^>]+>", " ", answer.text).split())


@pytest.fixture
def with_ann(gateway):
    def make(config="", only=("grip",), **alarm):
        g = gateway(CONFIG + config, plugins=stranger(**alarm), only=only)
        g.enroll("Ann", "band")
        return g

    return make


@pytest.mark.parametrize("days", [1, 7])
def test_an_outside_plugins_kinds_and_alarm_are_in_the_care_report(with_ann, days):
    g = with_ann()
    g.read("band", grip=5, sway=0.25, choke=True)
    g.advance(5)
    g.answer("acknowledge")
    care = report(g, "ann", days=days)
    assert "Activity Grip 5 kg" in care and "Sway" not in care
    assert re.search("Warning Choking was heard.* Alarm Weak grip.* Follow-up Weak grip", care)
    assert "Other readings (1) Sway 0.25" in report(g, "ann", "charts", days)


@pytest.mark.parametrize(("urgent", "sort"), [("true", "Alarm"), ("false", "Warning")])
def test_a_rules_alert_is_in_the_care_report(with_ann, urgent, sort):
    rule = f"""[plugins.rules.low]
when = [{{ kind = "spo2", below = 92 }}]
alert = "oxygen is low"
urgent = {urgent}"""
    g = with_ann(rule, only=["rule_low"])
    g.keep_reading("band", spo2=88)
    g.advance(3)
    assert len(re.findall(f"\\d {sort} Oxygen is low", report(g, "ann"))) == 1


@pytest.mark.parametrize(
    ("audience", "staff", "own"),
    [("everyone", True, True), ("staff", True, False), ("responders", False, False)],
)
def test_an_alarm_is_reported_only_to_its_audience_and_a_silent_one_never(
    with_ann, audience, staff, own
):
    g = with_ann(audience=audience)
    g.read("band", grip=5)
    g.advance(1)
    assert len(g.alarms()) == 1
    g.answer("acknowledge")
    for file in ("care", "charts"):
        assert ("Weak grip" in report(g, "ann", file)) == staff
        assert ("Weak grip" in report(g, "ann", file, person="ann")) == own


def test_a_marked_interval_is_told_in_its_forms_words(with_ann):
    g = with_ann()
    g.enter("ann", "marker", what="medicine", label="tablets", ago_min=20)
    assert "07:40 Entered Medicine: tablets (30 min)" in report(g, "ann")


@pytest.mark.parametrize("summed_up", [False, True])
def test_a_reused_sensors_report_has_nothing_of_the_casualty_who_left(gateway, summed_up):
    midnight = 1_800_057_600
    g = gateway(
        CONFIG, plugins=stranger(), only=["grip", "ranking"], step_s=5, start_at=midnight - 20
    )
    g.read("tag-1", grip=7.5, heart_rate=133, fall=True)
    g.enter("tag-1", "note", text="crushed leg")
    wearing = g.alarms()[0].wearing
    if summed_up:
        g.advance(10)
        g.restart(after_s=300)
        g.advance(30)
        with g.store() as store:
            assert store.history.summaries.wearers() == {"tag-1"}
    g.advance(5)
    g.hand_over("tag-1")
    g.advance(60)
    g.read("tag-1", heart_rate=71)
    g.advance(5)

    def everything(wearer):
        return " ".join(report(g, wearer, file, days) for file in FILES for days in (1, 2)).lower()

    second, first = everything("tag-1"), everything(f"tag-1@{wearing}")
    assert "71/min" in second and "71/min" not in first
    for trace in ("133/min", "7.5 kg", "weak grip", "a fall was", "crushed leg"):
        assert trace in first and trace not in second


def test_a_person_reaches_only_their_own_reports(with_ann):
    g = with_ann()
    g.enroll("Bob")

    def status(path):
        return g.http("GET", f"/api/reports/{path}", person="ann").status

    assert {status(f"{id}/{file}") for file in FILES for id in ("bob", "ann@1")} == {403}
    assert {status(f"ann/{file}") for file in FILES} == {200}
    assert {status(f"ann/care?{q}") for q in ("days=0", "last=x", "last=9999-12-31")} == {400}
    assert "Bob" not in g.http("GET", "/api/reports", person="ann").text
