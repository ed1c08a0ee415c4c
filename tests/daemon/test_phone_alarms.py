"""An alarm through the real daemon, apprise and ntfy, answered as a phone answers it."""

import json
import subprocess
import time
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.rig.processes import find_program, free_port, is_listening, wait_until
from vitalgate.api import Frame

CONFIG = """
time_zone = "Asia/Tokyo"
disabled_plugins = ["ranking"]  # It has alerts of its own.
[plugins.notify]
targets.family.urls = [{ env = "NTFY" }]
[plugins.care]
contacts = [{ target = "family", name = "Zoë" }]
"""
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def ntfy(tmp_path):
    """The address of a server that keeps messages in memory, and passes them to no other."""
    if not (program := find_program("ntfy")):
        pytest.skip("needs the ntfy server, from conda-forge or Debian 13")
    address = f"127.0.0.1:{(port := free_port())}"
    (config := tmp_path / "ntfy.yml").write_text(f'listen-http: "{address}"\n')
    with subprocess.Popen([program, "serve", "-c", config], stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: is_listening(port), "ntfy")
            yield address
        finally:
            server.terminate()


def test_an_alarm_wakes_a_phone_and_is_answered_from_it(ntfy, daemon, connect, page):
    def message(number):
        def look():
            time.sleep(0.5)  # ntfy allows a visitor only 60 requests in a burst.
            with DIRECT.open(f"http://{ntfy}/family/json?poll=1") as lines:
                return list(map(json.loads, lines))[number:]

        return wait_until(look, "a message", 25)[0]

    # A priority in the URL is what people set before alarms had one of their own.
    url = f"ntfy://{ntfy}/family?mode=private&priority=high"
    gateway = daemon(CONFIG, env={"NTFY": url, "no_proxy": "*"}).start()
    client = connect(gateway.mqtt_port, "#")
    client.send(Frame("bed-1", "position", time.time(), np.array([[51.5, -0.12, 5.0]])))
    client.wait_for("vitalgate/state/bed-1/latitude")
    client.send(Frame("bed-1", "glucose", time.time(), np.array([45.0])))

    alarm = message(0)
    assert alarm["priority"] == 5 and alarm["title"].startswith("bed-1: glucose")
    where, when, link, *_ = alarm["message"].splitlines()
    assert where == "Where: 51.50000, -0.12000" and when.startswith("When: ") and "JST" in when
    (button,) = alarm["actions"]
    assert (button["action"], button["label"]) == ("http", "Acknowledge")
    assert link == f"Acknowledge: {button['url']}" and alarm["click"] == button["url"]

    page.goto(alarm["click"])
    expect(page.locator("h1")).to_have_text(alarm["title"])
    assert "acknowledge" not in [each["action"] for each in gateway.decisions("care")]
    with DIRECT.open(urllib.request.Request(button["url"], method=button["method"])) as answer:
        assert answer.status == 200
    stand_down = message(1)
    assert stand_down["title"].endswith("(acknowledged by Zoë)")
    assert stand_down.get("priority", 3) == 3 and "actions" not in stand_down
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator("h1")).to_have_text("This link no longer works")
    assert button["url"].rpartition("/")[2] not in gateway.log

    page.goto(gateway.cli("login", "--role", "responder", "--name", "Kim"))
    page.get_by_role("link", name="People").click()
    page.get_by_role("button", name="Send a test alarm").click()
    page.get_by_role("button", name="Send it").click()
    expect(page.locator("#contacts .chip")).to_have_text("Delivered")
    test = message(2)
    assert test["priority"] == 5 and test["title"].startswith("TEST ALARM")
    phone = page.context.browser.new_page()
    phone.goto(test["click"])
    phone.get_by_role("button", name="Acknowledge").click()
    expect(phone.locator("h1")).to_have_text("Acknowledged by Zoë")
    expect(page.locator("#contacts .chip")).to_have_text("Acknowledged")
