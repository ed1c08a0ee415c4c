"""Guided enrolment and lapsing trust, with every real detector and a simulated wearer."""

from dataclasses import replace

import numpy as np
import pytest

from tests.rig.simulated import T0, Run, full_plan, resident_roster, stream
from vitalgate.api import EnrolmentError
from vitalgate_hardware.simulator.pulse import Heart, unworn
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, Walker, resting

WALK, PULSE = Walker(RESIDENT_SEED).accel, Heart(1).ppg


def wearing(start_s, end_s, accel=WALK, ppg=PULSE):
    return stream("accel", accel, start_s, end_s), stream("ppg", ppg, start_s, end_s)


def enrolling():
    run = Run(full_plan()).play(*wearing(0, 2))
    run.engine.learner.begin("band", "Ann", None, run.now)
    return run, run.engine.learner.enrolment


def test_each_stage_makes_a_template():
    run, enrolment = enrolling()
    run.play(*wearing(2, 70)).play(*wearing(70, 120, accel=resting))
    (learned,) = run.learned
    assert (enrolment.state, learned.person, learned.guided) == ("done", "Ann", True)
    assert [name for name, _ in learned.templates] == ["gait", "gait", "pulse_identity"]


def test_too_little_walking_is_refused_with_what_to_do():
    run, enrolment = enrolling()
    run.play(*wearing(2, 16)).play(*wearing(16, 40, accel=resting))
    assert 0 < enrolment.stage.done < 1
    assert "nothing usable" in enrolment.message
    run.play(*wearing(40, 190, accel=resting))
    assert (enrolment.state, run.learned) == ("failed", [])
    assert "30 s of steady walking" in enrolment.message


def test_nothing_is_kept_if_the_band_comes_off_part_way():
    run, enrolment = enrolling()
    run.play(*wearing(2, 40)).play(*wearing(40, 50, accel=resting, ppg=unworn))
    assert (enrolment.state, run.learned) == ("failed", [])


def test_no_one_is_enrolled_through_anothers_band_or_an_absent_one():
    run = Run(full_plan(), roster=resident_roster()).play(*wearing(0, 2))
    for wearer, cause in (("ann", "paired with someone else"), ("other", "is sending")):
        with pytest.raises(EnrolmentError, match=cause):
            run.engine.learner.begin(wearer, "Bob", None, run.now)


@pytest.mark.parametrize("removed_at", [30, 31])
def test_trust_ends_within_5_s_of_removal(removed_at):
    run = Run(full_plan(), roster=resident_roster()).play(*wearing(0, removed_at))
    trust = run.play(*wearing(removed_at, 40, accel=resting, ppg=unworn)).series("trust")
    assert (trust[removed_at] > 0.97, trust[removed_at + 5]) == (True, 0)


def test_trust_lapses_on_a_charger_that_goes_on_repeating_the_last_heart_rate():
    run = Run(full_plan(), roster=resident_roster()).play(*wearing(0, 30))
    run.play(stream("hr", lambda t: np.full(len(t), 72.0), 30, 45, rate_hz=1))
    trust = run.engine.wearers.timelines["ann"].latest["trust"]
    assert (run.series("trust")[30] > 0.97, trust.value, trust.t > T0 + 40) == (True, 0, True)


def test_the_owners_phone_does_not_vouch_for_a_band_on_someone_else():
    roster = resident_roster()
    run = Run(
        full_plan(),
        roster=replace(roster, devices=dict.fromkeys(["band", "phone"], roster.devices["band"])),
    )
    run.play(stream("accel", WALK, 0, 70, device="phone"), stream("ppg", PULSE, 30, 70))
    trust = run.series("trust")
    assert trust[28] > 0.97
    assert {trust[t] for t in range(38, 70)} == {0}
