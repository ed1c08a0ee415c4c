"""An outside plugin may give a kind of a built-in's name, with values of any type."""

from dataclasses import replace

import numpy as np
import pytest

from tests.rig.client import second_of
from vitalgate.api import Finding, Frame
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import Walker, resting

START = 1_800_000_000
SPOTS = {"hr": 80, "body_temp": 37, "sbp": 120, "dbp": 80, "glucose": 100, "position": [50, 8, 5]}


def giving(value, detector):
    """It still reads the others' kinds, but gives this value for its own."""

    def track():
        tracker = detector.track()

        def step_through(step):
            list(tracker(step))
            return [Finding(kind, value) for kind in detector.gives if not kind.internal]

        return step_through

    shares_work = any(kind.internal for kind in detector.gives)
    return replace(detector, track=track) if detector.track and not shares_work else detector


@pytest.mark.parametrize("value", ["high", 2.5, True])
def test_no_built_in_fails_on_them(value):
    plugins = Plugins(ConfigFile(None))
    detectors = [d if d.essential else giving(value, d) for d in plugins.plan.detectors]
    engine = Engine(Plan(detectors, plugins.plan.extra_signals), plugins.policies)  # It raises.
    heart, given = Heart(1), set()
    for second in range(130):
        t, motion = START + second, Walker(1).accel if second < 40 else resting
        for frame in second_of("band", second, ppg=heart.ppg, accel=motion):
            engine.feed(replace(frame, t=t), t + 1)
        for signal, spot in SPOTS.items():
            engine.feed(Frame("band", signal, t, np.array([spot], float)), t + 1)
        given |= {each.kind for each in engine.advance(t + 1).readings if each.value == value}
    assert given >= {"stress", "core_temp", "ground_speed", "effort", "sleep_h"}
