"""Simulated input: for the bare engine, with chosen arrival times, and for the test kit."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from vitalgate.api import Actuator, Detector, Frame, Person, Policy, hookimpl, testing
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.core import Engine
from vitalgate.engine.roster import Pairing, Roster
from vitalgate_hardware.simulator.story import RATE_HZ, enrolment_walk
from vitalgate_plugins.detectors import gait

T0 = 1_800_000_000.0


@cache
def full_plan():
    return Plugins(ConfigFile(None)).plan


@cache
def resident_template():
    (detector,) = (each for each in gait.vitalgate_detectors() if each.name == "gait")
    frames = [testing.frame("accel", enrolment_walk(), RATE_HZ)]
    return detector.enroll(testing.windows(detector, frames))


def resident_roster():
    return Roster(
        devices={"band": Pairing("ann", ("Ann",), b"key")},
        templates={"gait": {"Ann": [resident_template()]}},
        people={"Ann": Person("Ann")},
    )


def stream(signal, wave, start_s, end_s, *, rate_hz=50.0, frame_s=1.0, device="band", signed=False):
    """(arrival, frame) pairs of a device whose clock is right. `wave` takes seconds from T0."""
    count = round(frame_s * rate_hz)
    arrivals = []
    for first in range(round(start_s * rate_hz), round(end_s * rate_hz), count):
        times = (first + np.arange(count)) / rate_hz
        frame = Frame(device, signal, T0 + times[0], wave(times), rate_hz, authentic=signed)
        arrivals.append((T0 + times[-1] + 0.01, frame))
    return arrivals


def restamped(arrivals, stamp):
    return [(at, replace(frame, t=stamp(frame.t))) for at, frame in arrivals]


class Run:
    def __init__(self, plan, policies=(), **options):
        self.notices, self.readings, self.decisions, self.learned = [], [], [], []
        self.engine = Engine(plan, policies, notify=self.notices.append, **options)
        self.now = None

    def play(self, *streams):
        for at, frame in sorted((each for one in streams for each in one), key=lambda it: it[0]):
            self.wait_until(at)
            self.engine.feed(frame, at)
            self._advance(at)
        return self

    def wait_until(self, t):
        while self.now is not None and self.now + 0.5 < t:
            self._advance(self.now + 0.5)
        return self

    def ask(self, request):
        self.engine.request(request)
        return self.engine.decider.take_decisions()

    def _advance(self, now):
        self.now = now
        results = self.engine.advance(now)
        self.readings += results.readings
        self.decisions += results.decisions
        self.learned += results.learned

    def series(self, kind):
        """Each value by its seconds from T0."""
        return {each.t - T0: each.value for each in self.readings if each.kind == kind}

    @property
    def causes(self):
        return [notice.cause for notice in self.notices]


def plugin(*parts):
    """A plugin that brings these detectors, policies and actuators."""
    sorts = {"detectors": Detector, "policies": Policy, "actuators": Actuator}
    hooks = {}
    for name, sort in sorts.items():
        hooks[f"vitalgate_{name}"] = _hook([each for each in parts if isinstance(each, sort)])
    return SimpleNamespace(**hooks)


def _hook(parts):
    return hookimpl(lambda: parts)


def wear(g, device, seconds, **waves):
    """Send a test kit's gateway a frame a second. Each wave takes the seconds since it started."""
    for _ in range(seconds):
        times = round(g.clock.monotonic()) + np.arange(50) / 50
        g.advance(1)
        g.send(device, **{signal: wave(times) for signal, wave in waves.items()})
    g.advance(0)


def fill_disk(g, full=True):
    """Every write of a test kit's gateway fails, until its next start."""
    g.run(g.core.storage.call(lambda store: store.db.execute(f"PRAGMA query_only = {full}")))


def refused(g, cause):
    return g.core.health.registry.get_sample_value("vitalgate_refused_total", {"cause": cause}) or 0


def problems(g):
    return {(each.sender, each.cause) for each in g.core.health.problems()}
