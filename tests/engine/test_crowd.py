"""A crowd's steps are spread over the seconds, and that changes no one's readings."""

from collections import Counter
from dataclasses import replace

import numpy as np

from tests.rig.client import second_of
from vitalgate.api import Detector, Finding, Frame, Kind
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.wearers import PHASES_S
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import Walker

START = 1_800_000_000
STEPPED = Kind("stepped", label="Stepped")
STEPPER = Detector(
    name="stepper",
    gives=[STEPPED],
    every_s=4,
    spots=["hr"],
    track=lambda: lambda step: [Finding(STEPPED, step.falls_on(12))],
)


def crowd(engine, wearers, seconds):
    readings = []
    for t in range(START, START + seconds):
        for number in range(wearers):
            engine.feed(Frame(f"w{number}", "hr", t, np.array([60.0])), t)
        readings += engine.advance(t).readings
    return readings


def test_a_crowd_falls_due_evenly():
    readings = crowd(Engine(Plan([replace(STEPPER, staggered=True)])), 80, 26)
    assert Counter(each.t - START for each in readings) == dict.fromkeys(range(1, 27), 20)
    for wearer in ("w0", "w79"):
        assert np.diff([r.t for r in readings if r.wearer == wearer and r.value]).tolist() == [12]


def test_a_detector_that_has_not_asked_stays_on_whole_multiples():
    readings = crowd(Engine(Plan([STEPPER])), 80, 14)
    assert Counter(each.t - START for each in readings) == {4: 80, 8: 80, 12: 80}


def test_the_place_of_someone_who_has_left_is_filled():
    engine = Engine(Plan([STEPPER]))
    crowd(engine, 41, 1)
    engine.wearers.interrupt("w25")
    engine.feed(Frame("new", "hr", START, np.array([60.0])), START)
    assert engine.wearers.timelines["new"].phase_s == 1


def test_every_built_in_detector_reads_a_staggered_wearer_as_any_other():
    plan = Plugins(ConfigFile(None)).plan
    assert all(PHASES_S % each.every_s == 0 for each in plan.detectors)
    assert all(each.staggered or each.every_s == 1 for each in plan.detectors)

    def readings(phase_s):
        engine, heart, found = Engine(plan), Heart(1), []
        engine.wearers._free_phase_s = lambda: phase_s
        for second in range(125):
            t = START + phase_s + second
            for frame in second_of("band", second, ppg=heart.ppg, accel=Walker(1).accel):
                engine.feed(replace(frame, t=t), t + 1)
            found += engine.advance(t + 1).readings
        return [(r.t - phase_s, r.kind, r.value) for r in found if not plan.kinds[r.kind].internal]

    usual = readings(0)
    assert {"steps", "hrv_rmssd", "rhythm", "heart_rate"} <= {kind for _, kind, _ in usual}
    assert readings(7) == usual
