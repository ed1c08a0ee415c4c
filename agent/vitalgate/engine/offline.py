"""Drives the engine through a recording."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from vitalgate.api import Detector, Estimates, Frame, Reading, Windows
from vitalgate.engine.core import Engine, Results
from vitalgate.engine.detect.plan import MAX_BRIDGE_S, Plan
from vitalgate.engine.intake.buffer import EPSILON_S
from vitalgate.engine.notices import Notify
from vitalgate.engine.quarantine import Runner, run_directly
from vitalgate.engine.roster import Roster
from vitalgate.engine.wearings import FORGET_AFTER_S

_STRIDE_S = 256.0  # Enough windows for a stack to pay, and few enough to stay in the cache.
_LAST_SAMPLE_S = 0.11  # The last sample stands for its whole period, which is at most this.


def play(engine: Engine, frames: Iterable[Frame], owner: str | None = None) -> Iterator[Results]:
    """The engine's results for one wearer's frames, which come in the order that they start."""
    done, end = math.nan, -math.inf

    def advance_to(t: float) -> Iterator[Results]:
        nonlocal done
        while done < t:
            done = min(done + _STRIDE_S, t)
            yield engine.advance(done)

    for frame in frames:
        if frame.t - end > FORGET_AFTER_S:
            yield from advance_to(end)
            done = frame.t
        elif frame.t - done >= _STRIDE_S:
            yield from advance_to(frame.t - MAX_BRIDGE_S)  # This frame may close a gap.
        engine.feed_recorded(frame, owner)
        end = max(end, _needed_until(engine.plan, frame))
    yield from advance_to(end)


def _needed_until(plan: Plan, frame: Frame) -> float:
    """How far to run for the frame's last sample to count. A spot sample needs the next step."""
    last = float(frame.times()[-1])
    periods_s = (each.every_s for each in plan.detectors if frame.signal in each.spots)
    next_steps = (((last + EPSILON_S) // every_s + 1) * every_s for every_s in periods_s)
    return max([last + _LAST_SAMPLE_S, *next_steps])


def analyze(
    plan: Plan,
    frames: Iterable[Frame],
    *,
    roster: Roster | None = None,
    owner: str | None = None,
    notify: Notify | None = None,
    runner: Runner = run_directly,
) -> Iterator[Reading]:
    engine = Engine(plan, roster=roster, notify=notify, runner=runner)
    for results in play(engine, frames, owner):
        yield from results.readings


def windows_of(plan: Plan, detector: Detector, frames: Iterable[Frame]) -> list[Windows]:
    """The stacks that the detector's `measure` would be given."""
    stacks: list[Windows] = []

    def collect(windows: Windows) -> Estimates:
        stacks.append(windows)
        return Estimates()

    collector = replace(
        detector,
        measure=collect,
        measure_if=None,
        track=None,
        gives=(),
        reads=(),
        spots=(),
        forms=(),
    )
    for _ in analyze(Plan([collector], plan.extra_signals), frames):
        pass
    return stacks
