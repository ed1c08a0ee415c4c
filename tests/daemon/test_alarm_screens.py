"""An alarm on the real daemon, in Chromium: shown, passed along, answered and remembered."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.rig.processes import wait_until
from vitalgate.api import Frame
from vitalgate.api.testing import Gateway

CONFIG = """
disabled_plugins = ["ranking"]  # It has alerts of its own.
[plugins.care]
contacts = [
    {{ target = "carer", do = "send", wait_s = 1 }},
    {{ target = "nurse", do = "send", wait_s = 3600 }},
]
[plugins.webhook.targets]
carer = {{ url = "http://127.0.0.1:{port}/carer", secret = {{ env = "HOOK" }} }}
nurse = {{ url = "http://127.0.0.1:{port}/nurse", secret = {{ env = "HOOK" }} }}
"""
DOOR = """
[plugins.zigbee2mqtt]
locks.bolt.topic = "zigbee2mqtt/front_door"
[plugins.access.doors.front]
lock = "bolt"
allow = ["Ann"]
"""
COUNT_TONES = """
window.tones = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (when) { window.tones++; start.call(this, when); };
"""


@pytest.fixture
def contacts():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.heard.append((self.path, body["summary"]))
            self.send_response(204)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.heard = []
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def test_an_alarm_outlasts_a_restart(page, daemon, connect, contacts):
    gateway = daemon(CONFIG.format(port=contacts.server_port), env={"HOOK": "s" * 32}).start()
    page.add_init_script(COUNT_TONES)
    token = gateway.cli("login", "--name", "Kim").partition("#login=")[2]
    page.goto(f"{gateway.url}/#login={token}")
    expect(page.get_by_role("button", name="Log out")).to_be_visible()
    page.get_by_role("link", name="Live").click()  # A touch allows sound.

    client = connect(gateway.mqtt_port)
    for bed in ("bed-1", "bed-2"):
        client.send(Frame(bed, "sbp", time.time(), np.array([70.0])))
    alarms = page.locator('[data-alert^="care/"]')
    first, second = (alarms.filter(has_text=bed) for bed in ("bed-1", "bed-2"))
    expect(first).to_contain_text("bed-1: systolic pressure low, 70 mmHg")
    wait_until(lambda: page.evaluate("tones"), "a sound")
    wait_until(lambda: len(contacts.heard) == 4, "both contacts to hear of both")

    first.get_by_role("button", name="Acknowledge").click()
    expect(first).to_contain_text("answered by Kim")

    def settled():
        states = [each["outcome"]["state"] for each in gateway.decisions("care")]
        return len(contacts.heard) == 6 and "pending" not in states

    wait_until(settled, "both contacts to be stood down")
    gateway.kill()
    gateway.start()
    page.reload()
    expect(first).to_contain_text("no signal")
    expect(first).to_contain_text("answered by Kim")
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    second.get_by_role("button", name="Acknowledge").click()
    expect(page.locator("body.sounding")).to_have_count(0)
    first.get_by_role("button", name="Close").click()
    expect(alarms).to_have_count(1)

    wait_until(lambda: len(contacts.heard) >= 8, "the second to be stood down")
    for bed in ("bed-1", "bed-2"):
        title = f"{bed}: systolic pressure low, 70 mmHg"
        heard = [(path, text) for path, text in contacts.heard if text.startswith(bed)]
        assert heard[:2] == [("/carer", title), ("/nurse", title)]
        answered = f"{title} (acknowledged by Kim)"
        assert sorted(heard[2:]) == [("/carer", answered), ("/nurse", answered)]
    raised = [each["wearer"] for each in gateway.decisions("care") if each["action"] == "alarm"]
    assert sorted(raised) == ["bed-1", "bed-2"]


@pytest.fixture
def alarmed(daemon):
    """A daemon with two alarms open. The kit cannot run once the browser's event loop does."""
    gateway = daemon(DOOR)
    with Gateway(gateway.folder, DOOR, start_at=time.time() - 10) as earlier:
        earlier.read("kit-1", glucose=45, triage="minor")
        earlier.enter("kit-1", "casualty", tag="T-71")
        earlier.advance(5)
        earlier.hand_over("kit-1")
        earlier.enroll("Ann", "band", pin="406193")
        with earlier.store() as store:
            store.pins.set("Ann", "730581", duress=True)
        earlier.request("access", "front", "band", pin="730581")
    return gateway.start()


def test_a_duress_alarm_is_first_and_silent_and_one_handed_over_can_be_answered(alarmed, page):
    token = alarmed.cli("login", "--name", "Kim").partition("#login=")[2]
    page.goto(f"{alarmed.url}/#login={token}")

    left, duress = (page.locator(f'[data-alert^="{policy}/"]') for policy in ("care", "alarm"))
    expect(left).to_contain_text("T-71: glucose low, 45 mg/dL · has left the board")
    expect(page.locator("[data-alert]").first).to_contain_text("Ann is under duress at front")
    expect(duress).to_contain_text("makes no sound")
    expect(page.locator("body.sounding")).to_have_count(1)

    left.get_by_role("button", name="Acknowledge").click()
    expect(left).to_contain_text("answered by Kim")
    expect(page.locator("body.sounding")).to_have_count(0)
    duress.get_by_role("button", name="Acknowledge").click()
    expect(duress).to_contain_text("answered by Kim")
