"""Counts steps as cadence times the seconds on foot, once a bout of walking is confirmed."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vitalgate.api import Detector, Estimates, Finding, Step, Windows
from vitalgate_plugins.detectors.activity import model
from vitalgate_plugins.detectors.activity.kinds import STEPS, STRIDE, Throttle
from vitalgate_plugins.detectors.activity.model import RATE_HZ, SAMPLES, SPAN_S, Floats, describe

# Gait and fake motion cut the same windows, so the engine cuts them once for all.
_WINDOW_S = 10
EVERY_S = 2.0

_MOVING_G = 0.04  # RMS. A resting wrist gives about 0.01, and a slow walk over 0.1.
_VIOLENT_G = 5.0  # Beyond a sprinter's arm, and beyond all that the model has seen.
_SECOND = round(RATE_HZ)
_AXIS_MEANS = np.tile(np.eye(3), (_SECOND, 1)) / _SECOND


class Motion(NamedTuple):
    """A motion describes the last `SPAN_S` of a window in which the sensor mostly moved."""

    movements: list[float]
    """The probability of each of `MOVEMENTS`."""
    on_foot: float
    places: list[float]
    step_hz: float
    strength_g: float
    busy: list[float]
    """For each second of the whole window, from 0 to 1, how fully it shares in this movement."""
    style: Floats


def measure(windows: Windows, network: model.MovementModel | None = None) -> Estimates:
    accel = windows["accel"]
    seconds = accel.reshape(-1, 3 * _SECOND)
    means = seconds @ _AXIS_MEANS
    power = np.einsum("ni,ni->n", seconds, seconds) / _SECOND - np.einsum("na,na->n", means, means)
    rms_g = np.sqrt(np.maximum(power, 0)).reshape(-1, _WINDOW_S)
    strength_g = np.sort(rms_g[:, -SPAN_S:], axis=1)[:, SPAN_S // 2]
    moving = np.flatnonzero(strength_g > _MOVING_G)
    motions: list[Motion | None] = [None] * len(windows)
    if len(moving):
        recent = np.ascontiguousarray(accel[moving, -SAMPLES:].transpose(0, 2, 1), np.float32)
        verdicts = (network or model.load_model()).judge(describe(recent))
        busy = np.clip((rms_g[moving] / strength_g[moving, None] - 0.25) / 0.35, 0, 1)
        on_foot = verdicts.movements[:, : len(model.ON_FOOT)].sum(axis=1)
        on_foot *= strength_g[moving] < _VIOLENT_G
        columns = verdicts.movements, on_foot, verdicts.places, verdicts.step_hz, strength_g[moving]
        rows = zip(*(each.tolist() for each in (*columns, busy)), verdicts.style, strict=True)
        for place, row in zip(moving.tolist(), rows, strict=True):
            motions[place] = Motion(*row)
    return Estimates(motion=motions)


# In natural log odds of being on foot, summed over windows.
_BOUT_AT = 6.0
_MOST_EVIDENCE = 12.0
_AGAINST_STILL, _AGAINST_MOVING = -7.0, -2.0
_BENEFIT = 0.5  # Walks at home are less tidy than those that the model learned from.
_STARTS_AT, _GOES_ON_AT = 0.4, 0.1  # The probability at which a window's steps count.


class Stride(NamedTuple):
    """A stride is what the step counter passes on to the activity tracker for one window."""

    motion: Motion | None
    """None while still."""
    on_foot: bool
    steps: int
    """Newly counted. A bout's first few come together, when it is confirmed."""


_STILL = Finding(STRIDE, Stride(None, False, 0))


class StepCounter:
    """This tracker counts one wearer's steps. It holds them back until a bout is confirmed."""

    def __init__(self) -> None:
        self._throttle = Throttle()
        self._count = self._unconfirmed = self._evidence = 0.0
        self._in_bout = False
        self._counted_until = self._seen_at = -math.inf

    def __call__(self, step: Step) -> Iterator[Finding]:
        if step.measured is None:
            self._end_bout()
            return
        motion: Motion | None = step.measured["motion"]
        before = round(self._count)
        if motion is None:
            self._weigh(_AGAINST_STILL)
            yield _STILL
        else:
            on_foot = self._follow(motion, step.t)
            yield Finding(STRIDE, Stride(motion, on_foot, round(self._count) - before))
        self._seen_at = step.t
        if self._throttle.is_due(STEPS, count := round(self._count), step.t):
            yield Finding(STEPS, count)

    def _follow(self, motion: Motion, t: float) -> bool:
        log_odds = math.log((motion.on_foot + 1e-4) / (1 + 1e-4 - min(motion.on_foot, 1)))
        self._weigh(max(log_odds + _BENEFIT, _AGAINST_MOVING))
        resumed = self._in_bout and t - self._counted_until <= _WINDOW_S and not self._unconfirmed
        if motion.on_foot < (_GOES_ON_AT if self._in_bout else _STARTS_AT):
            return False
        # The verdict is on the last 6 s. It also speaks for a turn or a gesture within a bout, and
        # for the start of a stream, which no other will.
        reach_s = _WINDOW_S if resumed or t - self._seen_at >= _WINDOW_S else SPAN_S
        seconds = round(min(reach_s, t - self._counted_until))
        self._unconfirmed += motion.step_hz * sum(motion.busy[-seconds:])
        self._counted_until = t
        if self._in_bout:
            self._count, self._unconfirmed = self._count + self._unconfirmed, 0.0
        return self._in_bout

    def _weigh(self, log_odds: float) -> None:
        self._evidence = min(self._evidence + log_odds, _MOST_EVIDENCE)
        if self._evidence <= 0:
            self._end_bout()
        elif self._evidence >= _BOUT_AT:
            self._in_bout = True

    def _end_bout(self) -> None:
        self._in_bout, self._evidence, self._unconfirmed = False, 0.0, 0.0


STEP_DETECTOR = Detector(
    name="steps",
    catches_up=True,
    gives=[STEPS, STRIDE],
    window_s=_WINDOW_S,
    every_s=EVERY_S,
    staggered=True,
    needs={"accel": RATE_HZ},
    measure=measure,
    track=StepCounter,
)
