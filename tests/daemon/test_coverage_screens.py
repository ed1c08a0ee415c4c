"""A silent resident on the Live page, and their own call for help, in Chromium."""

import time

import pytest
from playwright.sync_api import expect

from vitalgate.api.testing import Gateway


@pytest.fixture
def home(daemon):
    """Ann's band fell silent 20 minutes ago. The kit cannot run once the browser's loop does."""
    gateway = daemon('disabled_plugins = ["triage", "ranking"]')
    with Gateway(gateway.folder, only=["care"], start_at=time.time() - 1200, step_s=60) as earlier:
        earlier.enroll("Ann", "band")
        earlier.enroll("Bob", "strap")
        earlier.read("band", heart_rate=70)
        earlier.send("band", battery=18)
        earlier.advance(900)
    return gateway.start()


def test_she_marks_herself_charging_and_calls_for_help(home, page):
    token = home.cli("login", "--person", "Ann").partition("#login=")[2]
    page.goto(f"{home.url}/#login={token}")
    card, alerts = page.locator('[data-wearer="ann"]'), page.locator("#alerts")
    expect(card).to_contain_text("band is silent · band battery 18%")
    expect(alerts).to_contain_text("Ann: not monitored since")
    expect(page.locator("#no-contact")).to_contain_text("No contact is set")

    card.get_by_role("button", name="Away…").click()
    page.get_by_role("button", name="Charging").click()
    page.get_by_role("button", name="Save").click()
    expect(card).to_contain_text("Charging until")
    expect(alerts).not_to_contain_text("not monitored")

    page.get_by_role("button", name="Call for help").click()
    expect(alerts).to_contain_text("Ann: calls for help")
