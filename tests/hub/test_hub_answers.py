"""Answering a gateway's alarm at the hub's console."""

import time
from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from tests.daemon.conftest import page  # noqa: F401
from tests.daemon.test_alarm_screens import COUNT_TONES
from tests.rig.fleet import Wire, eventually, member
from tests.rig.processes import wait_until
from vitalgate.api import Frame
from vitalgate.features.hub.member.answering import Answering
from vitalgate.features.hub.member.status import status_of
from vitalgate.features.hub.messages import Press


@pytest.fixture
def ward(gateway):
    g = gateway("[plugins.care]\nremind_s = 60", only=["care"], step_s=1)
    g.enroll("Ann", "band")
    g.keep_reading("band", every_s=5, glucose=45)
    g.advance(1)
    return g


def press_for(g, name="acknowledge"):
    status = g.run(status_of(g.core, False))
    it = status.alerts[0]
    seen = {"policy": it.policy, "alarm": it.id, "turn": it.turn, "since": it.since}
    return Press(id="1", name=name, by="Kim", status_t=status.t, **seen)


def refusal_of(g, press):
    answering = Answering(g.core, status_s=5)
    g.run(answering.take(press))
    return answering.receipts()[0].refusal


@pytest.mark.parametrize("later", ["it sounds again", "a new one"])
def test_an_answer_is_never_replayed_on_a_later_alarm(ward, later):
    press = press_for(ward)
    assert refusal_of(ward, press) is None
    assert ward.decisions()[-1].summary.endswith("(acknowledged by Kim at the hub)")
    if later == "a new one":
        ward.answer("close")
    ward.restart()
    ward.advance(70)
    assert "answered or replaced" in refusal_of(ward, replace(press, status_t=ward.now))
    assert ward.alarms()[0].answered is None


def test_a_late_answer_and_one_that_is_no_button_are_refused(ward):
    assert "does not apply" in refusal_of(ward, press_for(ward, "close"))
    press = press_for(ward)
    ward.advance(30)
    assert "too late" in refusal_of(ward, press)
    assert ward.alarms()[0].answered is None


def test_a_driver_is_where_their_vehicle_is(gateway):
    config = '[plugins.vehicle]\ndrivers = ["ann"]\ngps = "phone"'
    g = gateway(config, only=["vehicle", "care"], step_s=1)
    g.enroll("Ann", "band")
    g.keep_reading("phone", latitude=51.5, longitude=-0.1, ground_speed=20)
    g.keep_reading("band", glucose=45, heart_rate=70, live=True)
    g.advance(5)
    status = g.run(status_of(g.core, False))
    places = [status.alerts[0].place, status.views["vehicle"][0]["place"]]
    assert [each.position for each in places] == [(51.5, -0.1)] * 2


def test_the_console_sounds_shows_where_and_answers(hub, tmp_path, cleanup, connect, page):  # noqa: F811
    wire = cleanup.enter_context(closing(Wire(hub.leaf_port)))
    ticket = eventually(lambda: hub.admit("lodge", "reporter"), "a ticket")
    cleanup.callback(hub.on_store, lambda fleet: fleet.registry.remove("lodge"))
    urls, rest = [f"nats://127.0.0.1:{wire.port}"], 'disabled_plugins = ["ranking"]'
    lodge = member(tmp_path, ticket, urls, "status_s = 1", rest)
    cleanup.callback(lodge.start().stop)
    client = connect(lodge.mqtt_port)
    client.send(Frame("bed-1", "position", time.time(), np.array([[51.5, -0.12, 5.0]])))
    for bed in ("bed-1", "bed-2"):
        client.send(Frame(bed, "glucose", time.time(), np.array([45.0])))

    page.add_init_script(COUNT_TONES)
    page.goto(hub.cli("login", "--role", "responder", "--name", "Kim"))
    first, second = (page.locator("#standing li", has_text=it) for it in ("bed-1:", "bed-2:"))
    expect(first).to_contain_text("51.50000, -0.12000")
    assert "mlat=51.5&mlon=-0.12" in first.get_by_role("link", name="Map").get_attribute("href")
    second.click()
    wait_until(lambda: page.evaluate("tones"), "a sound")
    first.get_by_role("button", name="Acknowledge").click()
    expect(first).to_contain_text("Answered by Kim at the hub")
    assert "(acknowledged by Kim at the hub)" in str(lodge.decisions("care"))

    def answer(role):
        alerts = hub.http("GET", "/api/fleet", headers=hub.bearer())[1]["alerts"]
        row = next(each for each in alerts if each["text"].startswith("bed-2"))
        return hub.http("POST", "/api/answers", row | {"name": "acknowledge"}, hub.bearer(role))

    assert answer("viewer")[0] == 403
    wire.cut()
    status, doubt = answer("responder")
    assert status in (503, 504) and "cut off" in doubt["detail"]
    expect(second).to_contain_text("Gateway cut off")
    assert answer("responder")[0] == 503
    second.get_by_role("button", name="Silence here").click()
    expect(page.locator("body.sounding")).to_have_count(0)

    wire.mend()
    expect(second.get_by_role("button", name="Acknowledge")).to_be_visible()
    expect(second).to_contain_text("Unanswered")
    expect(page.locator("body.sounding")).to_have_count(1)
