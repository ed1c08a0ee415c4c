"""A clock that boots wrong, or is stepped, changes the length of no grant and no lockout."""

import pytest

from tests.rig.simulated import T0, problems
from vitalgate.api import Outcome, RefusedError

DAY = 86_400.0
PIN = "406193"
STEPS = pytest.mark.parametrize("step_s", [0, DAY, -DAY])
CONFIG = """
keep_days = 30
[plugins.access.doors]
front = {lock = "bolt", allow = ["Ann"], relock_s = 10}
guests = {lock = "bolt"}
staff = {lock = "bolt", hours = [{people = ["Ann"]}]}
[plugins.payment.tills.cafe]
gateway = "bank"
currency = "eur"
max_amount = 20_000
daily_limit = 30_000
"""


@pytest.fixture
def g(gateway):
    """It has no time server, as a Pi with no network."""
    targets = {
        "bolt": ["unlock", "lock"],
        "bank": ["charge", "hold", "capture", "cancel", "refund"],
    }
    made = gateway(CONFIG, only=["access", "payment"], targets=targets, step_s=0.5)
    made.clock.synchronised = False
    made.enroll("Ann", "band")
    return made


def ask(g, target="front", policy="access", trust=0.99995, **params):
    g.read("band", live=True, worn_min=5.0, trust=trust)
    return g.request(policy, target, "band", **params)[0]


def failures(decision):
    return " | ".join(reason.text for reason in decision.reasons if reason.passed is False)


@STEPS
def test_a_door_is_locked_again_after_the_same_time(g, step_s):
    ask(g)
    g.advance(3)
    g.step_clock(step_s)
    assert g.advance(6.5) == []
    assert [each.action for each in g.advance(1)] == ["lock"]
    assert g.advance(20) == []


@STEPS
def test_a_door_left_open_by_a_power_cut_is_locked_whatever_the_clock_says(g, step_s):
    g.outcomes["bolt"] = Outcome("unknown")
    ask(g)
    g.clock.wall_base += step_s
    g.crash(after_s=40)
    g.advance(11)
    assert [each.action for each in g.acts] == ["unlock", "lock"]


@STEPS
def test_the_wait_after_failed_walks_keeps_its_length(g, step_s):
    for _ in range(5):
        ask(g, trust=0.1)
    g.step_clock(step_s)
    g.advance(29)
    assert "wait 30 s" in failures(ask(g))
    g.advance(2)
    assert ask(g).granted


@STEPS
def test_a_pin_lockout_keeps_its_length(g, step_s):
    with g.store() as store:
        store.pins.set("Ann", PIN)
        store.pins.set_failures("Ann", 5)
    g.step_clock(step_s)
    g.advance(29)
    assert "locked" in failures(ask(g, pin=PIN))
    g.advance(2)
    assert ask(g, pin=PIN).granted


def test_a_request_that_is_stamped_by_the_old_clock_is_stale(g):
    g.step_clock(DAY)
    with pytest.raises(RefusedError, match="from now"):
        ask(g, t=g.now - DAY)
    assert (ask(g).granted, len(g.acts), problems(g)) == (True, 1, {("gateway", "clock")})


def test_a_boot_in_the_past_revives_no_guest_and_opens_no_hours(g):
    with g.store() as store:
        store.people.admit_guest("Ann", "guests", T0 + 60)
    assert ask(g, "guests").granted
    assert ask(g, "staff").granted
    g.advance(61)
    g.restart(clock_step_s=-DAY)
    assert "no longer a guest" in failures(ask(g, "guests"))
    assert "clock is wrong" in failures(ask(g, "staff"))
    assert ask(g).granted


@pytest.mark.parametrize("sure_of_the_time", [False, True])
def test_a_boot_in_the_future_renews_no_daily_limit(g, sure_of_the_time):
    with g.store() as store:
        store.pins.set("Ann", PIN)
    assert ask(g, "cafe", "payment", amount=20_000, pin=PIN).granted
    g.clock.synchronised = sure_of_the_time
    g.restart(clock_step_s=2 * DAY)
    assert ask(g, "cafe", "payment", amount=20_000, pin=PIN).granted == sure_of_the_time


@pytest.mark.parametrize("sure_of_the_time", [False, True])
def test_a_boot_in_the_future_prunes_nothing(g, sure_of_the_time):
    g.read("band", heart_rate=70)
    g.clock.synchronised = sure_of_the_time
    g.restart(clock_step_s=365 * DAY)
    g.advance(61)
    assert len(g.http("GET", "/api/history/ann").json()) == (not sure_of_the_time)


def test_the_time_that_has_surely_passed(gateway):
    def surely_after(seconds):
        g.advance(seconds)
        return g.core.known_time.not_before()

    g = gateway(only=[], step_s=100)
    g.clock.synchronised = False
    g.restart(clock_step_s=-DAY)
    assert surely_after(7200) == T0 + 7200
    assert "1440 min behind" in g.core.health.problems()[0].detail

    g.step_clock(3 * DAY)
    assert surely_after(100) == T0 + 7300  # Not believed at once,
    assert surely_after(3800) == g.now  # but after an hour.

    g.step_clock(T0 - g.now)
    g.clock.synchronised = True
    assert surely_after(200) == T0 + 200


@pytest.mark.parametrize("text", ["", "nan", "inf", "\0\0", "\xff"])
def test_a_damaged_clock_file_is_no_knowledge(g, text):
    g.stop()
    (g.data_dir / "clock").write_bytes(text.encode("latin-1"))
    g.restart(clock_step_s=-DAY)
    assert g.core.known_time.not_before() == g.now
