"""A casualty's lost sensor alerts, and stays marked until it is back."""

import pytest

SCENE = '[plugins.ranking]\ncasualties = ["*"]\ncrew = ["crew-*"]'


def losses(g):
    return [each.text for each in g.alarms() if each.key == "sensor_lost"]


@pytest.fixture
def g(gateway):
    made = gateway(SCENE, only=["ranking"], step_s=1)
    made.keep_sending("s1", hr=lambda s: 80 + s % 3, spo2=97)
    made.advance(15)
    return made


def test_neither_an_entry_nor_another_signal_nor_a_restart_hides_it(g):
    g.keep_sending("s1", spo2=97)
    g.advance(40)
    assert losses(g) == ["s1: sensor lost: no signal for pulse"]
    g.answer("acknowledge")
    g.enter("s1", "assessment", hr=84)
    g.advance(40)
    g.crash()
    g.advance(70)
    assert g.view("ranking")[0]["lost"] == ["pulse"]
    assert not losses(g)
    g.keep_sending("s1", hr=lambda s: 80 + s % 3, spo2=97)
    g.advance(15)
    assert g.view("ranking")[0]["lost"] == []


def test_a_sensor_that_does_not_return_after_a_restart_alerts(g):
    g.take_off("s1")
    g.restart()
    g.advance(50)
    assert not losses(g)
    g.advance(20)
    assert losses(g) == ["s1: sensor lost: no signal for pulse or SpO2"]


def test_a_dropout_a_cuff_and_the_crew_do_not_alert(g):
    g.send("s2", hr=90, sbp=120)
    g.keep_sending("crew-1", hr=lambda s: 80 + s % 3)
    g.take_off("s1")
    g.advance(15)
    g.take_off("crew-1")
    g.keep_sending("s1", hr=lambda s: 80 + s % 3, spo2=97)
    g.advance(60)
    assert not [each for each in g.decisions() if each.action == "sensor_lost"]
    assert {row["wearer"] for row in g.view("ranking") if row["lost"]} == {"crew-1"}
