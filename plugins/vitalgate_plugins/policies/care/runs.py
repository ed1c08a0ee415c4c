"""How long a vital sign has been beyond a limit, whether it comes each second or each hour."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from vitalgate_plugins.policies.care.rules import Bounds, Rule

_LONGEST_INTERVAL_S = 3900.0  # An hour, and some lateness.
_FORGET_AFTER_S = 300.0
_DRAIN = 2  # So a run builds up only while more than two thirds of the time is beyond the limit.
_OFTEN_S = 10.0
_SETTLED_S = 30.0
_MAX_UNKNOWNS = 10  # A watch may send some zeros before each measurement.


class Sample(NamedTuple):
    """A sample says when a value came, and how it follows the one before."""

    t: float
    """By `World.steady`."""
    valid_s: float
    after_s: float
    """Infinite for the first since the gateway started."""
    unknowns: int
    """The readings with no value in between."""


@dataclass
class Run:
    """A run is the time that a value has spent beyond one limit."""

    held_s: float = 0.0
    t: float = -math.inf
    beyond: bool = False
    stray_until: float = -math.inf
    """Until then it may be the slip of a device that reports often, as when it is taken off."""

    def add(self, sample: Sample, beyond: bool, needs_s: float) -> bool:
        """Whether it has now lasted. One stray value neither makes a run nor ends it."""
        gap_s = sample.t - self.t
        # Two values stand for the time between them, if the device had nothing else to say.
        spans = self.t >= self.stray_until and sample.unknowns <= _MAX_UNKNOWNS
        if not 0 <= gap_s <= (_LONGEST_INTERVAL_S if spans else sample.valid_s + _FORGET_AFTER_S):
            self.held_s = 0.0
        elif not beyond:
            self.held_s = max(self.held_s - _DRAIN * gap_s, 0)
        elif self.beyond:
            more_s = gap_s if spans else min(gap_s, sample.valid_s)
            self.held_s = min(self.held_s + more_s, needs_s)
        if beyond and sample.after_s <= _OFTEN_S and not self.beyond:
            self.stray_until = sample.t + _SETTLED_S
        self.t, self.beyond = sample.t, beyond
        return beyond and self.held_s >= needs_s


class Breach(NamedTuple):
    """A breach is a limit that has been passed for long enough."""

    urgent: bool
    limit: float
    held_s: float


def is_beyond(rule: Rule, value: float, limit: float | None) -> bool:
    return limit is not None and rule.sign * (value - limit) > 0


@dataclass
class Runs:
    """These are the runs towards one rule's warning, its alarm and its recovery."""

    warning: Run = field(default_factory=Run)
    alarm: Run = field(default_factory=Run)
    far: Run = field(default_factory=Run)
    recovery: Run = field(default_factory=Run)

    def add(self, rule: Rule, sample: Sample, value: float, bounds: Bounds) -> Breach | None:
        """The gravest breach."""
        warn_at, alarm_at = bounds
        far_at = None if alarm_at is None else alarm_at + rule.sign * rule.far
        breach = None
        for run, urgent, limit, needs_s in (
            (self.warning, False, warn_at, rule.hold.warning),
            (self.alarm, True, alarm_at, rule.hold.alarm),
            (self.far, True, far_at, rule.hold.alarm / 4),
        ):
            if run.add(sample, is_beyond(rule, value, limit), needs_s) and limit is not None:
                breach = Breach(urgent, limit, needs_s)
        return breach
