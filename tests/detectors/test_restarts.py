"""What the trackers keep in memos, through a restart, a crash and a step of the clock."""

import numpy as np
import pytest

from tests.simulators import machines
from vitalgate.api.testing import Gateway
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import Walker

RATE_HZ, FRAME_S = 50, 10
HOUR_S = 3600
NOON = 1_799_971_200.0 + 12 * HOUR_S
CONFIG = 'time_zone = "UTC"\nplugins.activity.totals_for = "paired"'
TOTALS = ("steps_today", "distance_today", "calories_today", "active_min_today", "goal_percent")
EVENTS = {
    "restart": lambda gateway: gateway.restart(5),
    "crash": lambda gateway: gateway.crash(5),
    "clock set back": lambda gateway: gateway.step_clock(-2 * HOUR_S),
    "clock set forward": lambda gateway: gateway.step_clock(2 * HOUR_S),
}


@pytest.fixture
def gateway(tmp_path):
    with Gateway(tmp_path, CONFIG, only=(), start_at=NOON, step_s=2) as gateway:
        gateway.enroll("ann", "band")
        yield gateway


@pytest.fixture(params=EVENTS)
def event(request):
    return EVENTS[request.param]


def times(seconds):
    return np.arange(seconds * RATE_HZ) / RATE_HZ


def play(gateway, signal, samples):
    """Gives the readings that the samples led to."""
    first = len(gateway.readings)
    for start in range(0, len(samples), FRAME_S * RATE_HZ):
        gateway.advance(FRAME_S - 2)
        gateway.send("band", **{signal: samples[start : start + FRAME_S * RATE_HZ]})
        gateway.advance(2)
    return gateway.readings[first:]


def values(readings, kind):
    return [each.value for each in readings if each.kind == kind]


def test_no_total_of_the_day_goes_back(gateway, event):
    before = play(gateway, "accel", Walker(1).accel(times(110)))
    event(gateway)
    after = play(gateway, "accel", Walker(2).accel(times(20)))
    assert values(before, "steps_today")[-1] > 50
    for kind in TOTALS:
        assert values(after, kind)[0] >= values(before, kind)[-1], kind


def test_a_walk_gives_two_totals_a_minute_since_each_costs_a_write(gateway):
    shown = values(play(gateway, "accel", Walker(1).accel(times(180))), "steps_today")
    assert 5 <= len(set(shown)) <= 7


def test_hours_of_sleep_never_go_back(gateway):
    t = times(4800)
    breath = 0.005 * np.sin(2 * np.pi * 0.23 * t)[:, None]
    night = np.random.default_rng(0).normal((0.5, 0.3, 0.81), 0.004, (len(t), 3)) + breath
    gateway.advance(20)  # So that no summary falls on the save of each minute.
    # The crash comes straight after the hours are first shown.
    hours = (values(play(gateway, "accel", each), "sleep_h") for each in np.split(night, 480))
    (shown,) = next(filter(None, hours))
    for name in ("crash", "restart", "clock set back", "clock set forward"):
        EVENTS[name](gateway)
        after = play(gateway, "accel", night[: 20 * RATE_HZ])
        assert values(after, "sleep_h")[0] >= shown >= 1, name
        assert values(after, "sleep_score"), name


def test_a_named_activity_is_known_afterwards(gateway, event):
    play(gateway, "accel", Walker(1).accel(times(40)))
    gateway.enter("ann", "activity_name", name="marching")
    taught = play(gateway, "accel", Walker(1).accel(40 + times(10)))
    assert values(taught, "activity")[-1] == "marching"
    event(gateway)
    assert "marching" in values(play(gateway, "accel", Walker(1).accel(50 + times(20))), "activity")


def test_a_replayed_walk_is_known_afterwards(gateway, event):
    walk = Walker(1).accel(times(60))
    assert not any(values(play(gateway, "accel", walk), "fake_motion"))
    gateway.advance(60)
    event(gateway)
    assert not any(values(play(gateway, "accel", Walker(2).accel(times(20))), "fake_motion"))
    replayed = play(gateway, "accel", machines.replayed(walk)[: 30 * RATE_HZ])
    last = [each for each in replayed if each.kind == "fake_motion"][-1]
    assert last.value and "a replay" in last.notes[0]


def test_a_replayed_pulse_is_known_afterwards(gateway, event):
    pulse = Heart(3).ppg(times(80))
    assert False not in values(play(gateway, "ppg", pulse[: 40 * RATE_HZ]), "live")
    gateway.advance(60)
    event(gateway)
    assert set(values(play(gateway, "ppg", pulse[40 * RATE_HZ :]), "live")) == {True}
    gateway.advance(20)
    replayed = play(gateway, "ppg", pulse[: 30 * RATE_HZ])
    last = [each for each in replayed if each.kind == "live"][-1]
    assert last.value is False and "repeats" in last.notes[0]
