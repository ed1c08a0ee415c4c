"""Proximity and position, on simulated strengths and fixes."""

from itertools import groupby

import numpy as np
import pytest
from pydantic import ValidationError

from tests.rig.simulated import T0, Run
from vitalgate.api import Frame, testing
from vitalgate.engine.detect.plan import Plan
from vitalgate_plugins.detectors.position import position
from vitalgate_plugins.detectors.proximity import ProximitySettings, proximity

BERLIN = [52.52, 13.405, 5]


def dbm(metres):
    return -59 - 25 * np.log10(metres)


def listen(times, strengths, until_s=0, **settings):
    arrivals = [
        (T0 + t, Frame("band", "rssi", T0 + t, np.array([strength], float)))
        for t, strength in zip(times, np.broadcast_to(strengths, len(times)), strict=True)
    ]
    run = Run(Plan([proximity(ProximitySettings(**settings))]))
    return run.play(arrivals).wait_until(T0 + until_s)


def states(run):
    return [near for near, _ in groupby(run.series("near").values())]


@pytest.mark.parametrize(("settings", "metres"), [({}, 10), ({"devices": {"band": -84}}, 1)])
def test_strength_becomes_distance(settings, metres):
    assert set(listen(range(10), -84, **settings).series("distance_m").values()) == {metres}


def test_near_begins_closer_in_than_it_ends():
    path_m = np.concatenate([np.linspace(10, 1, 200), np.linspace(1, 10, 200)])
    run = listen(range(400), dbm(path_m))
    near = [int(t) for t, value in run.series("near").items() if value]
    assert states(run) == [False, True, False]
    assert (path_m[near[0]], path_m[near[-1]]) == pytest.approx((3, 6), abs=0.3)


def test_fading_at_the_threshold_does_not_flap():
    rng = np.random.default_rng(1)
    strengths = dbm(3) + rng.normal(0, 3, 600) - 20 * (np.arange(600) % 10 == 0)
    assert states(listen(range(600), strengths)) in ([True], [False, True])
    assert len(states(listen(range(600), strengths, far_m=3.01))) > 20


def test_a_short_silence_changes_nothing_and_a_long_one_ends_nearness():
    run = listen([*range(20), *range(45, 60)], dbm(1), until_s=120)
    assert states(run) == [True, False]
    assert [t for t, near in run.series("near").items() if near] == list(range(3, 91))


def test_a_watch_that_advertises_rarely_while_asleep_stays_near():
    assert states(listen([*range(20), *range(20, 300, 12)], dbm(1))) == [True]


@pytest.mark.parametrize("strengths", [[0] * 9, [127] * 9, [-127] * 9, [-40, 0, 0, 0, -40]])
def test_unknown_strengths_and_stray_packets_say_nothing(strengths):
    assert listen(range(len(strengths)), strengths, until_s=15).readings == []


def test_settings_without_hysteresis_are_refused():
    with pytest.raises(ValidationError, match="must be more than near_m"):
        ProximitySettings(near_m=6)


def located(*fixes, kind="latitude"):
    frame = testing.frame("position", [*fixes, fixes[-1]], t=np.arange(len(fixes) + 1) + 0.5)
    readings = testing.run([position], [frame])
    return [each for each in readings if each.kind == kind][: len(fixes)]


def test_a_fix_keeps_its_digits_and_states_its_accuracy():
    good, poor = located([52.123456, 13.4, 5], [52.123456, 13.4, 500])
    assert (good.value, good.notes) == (52.123456, ("within 5 m",))
    assert good.confidence > 0.9 > 0.1 > poor.confidence


@pytest.mark.parametrize("bad", [[0, 0, 0], [91, 13, 5], [52, 181, 5], [48.1, 11.6, 5]])
def test_an_impossible_fix_is_unknown_and_costs_only_itself(bad):
    assert [each.value for each in located(BERLIN, bad, BERLIN)] == [52.52, None, 52.52]


def test_a_wrong_first_fix_is_soon_outvoted():
    assert located([48.1, 11.6, 5], BERLIN, BERLIN)[-1].value == 52.52


def test_the_date_line_is_no_jump():
    readings = located([-17, 179.9999, 5], [-17, -179.9999, 5], kind="longitude")
    assert [each.value for each in readings] == [179.9999, -179.9999]


def test_an_impossible_speed_is_unknown():
    readings = testing.run([position], [testing.frame("speed", [1.5, -1, 390, 0], rate_hz=1)])
    assert [each.value for each in readings][:3] == [1.5, None, None]
