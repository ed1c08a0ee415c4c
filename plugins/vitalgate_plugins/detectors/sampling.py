"""How hard a wearer's sensors should work. See docs/devices.md."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from vitalgate.api import (
    Combine,
    Config,
    Detector,
    Estimates,
    Finding,
    Kind,
    Sampling,
    Settings,
    Step,
    Windows,
    hookimpl,
)

SAMPLING = Kind(
    "sampling",
    label="Sampling",
    valid_s=15,
    internal=True,
    role="sets_pace",
    combine=Combine(order=("asleep", "slow", "fast")),
)

_EVERY_S = 4.0
_MOVING_G = 0.04
_PROBE_S = 24.0  # Long enough for a pulse to be confirmed.
# A change of rate interrupts a stream, so a jolt alone changes nothing: it may be a fall.
_ACTIVE_AFTER_S = 12.0
_EVENT_HOLDS_S = 300.0
_EVENTS = {
    "fall": True,
    "pulse_lost": True,
    "duress": True,
    "triage": "immediate",
    "rhythm": "irregular",
}

Seconds = Annotated[float, Field(ge=30, le=3600)]


class SamplingSettings(Settings):
    """This is the table `[plugins.sampling]`."""

    slow_after_s: Seconds = 120
    asleep_after_s: Seconds = 60
    wake_every_s: Seconds = 120


def _measure(windows: Windows) -> Estimates:
    return Estimates(moving=np.linalg.norm(windows["accel"].std(axis=1), axis=1) > _MOVING_G)


class _Tracker:
    def __init__(self, settings: SamplingSettings) -> None:
        self._settings = settings
        self._event_at = -math.inf
        self._active_at: float | None = None
        self._moving_since: float | None = None
        self._off_since: float | None = None

    def __call__(self, step: Step) -> Iterator[Finding]:
        self._follow(step)
        yield Finding(SAMPLING, self._choose(step.t))

    def _follow(self, step: Step) -> None:
        if any(r.value == value for kind, value in _EVENTS.items() for r in step.new(kind)):
            self._event_at = step.t
        moving = bool(step.measured and step.measured["moving"])
        self._moving_since = (self._moving_since or step.t) if moving else None
        sustained = self._moving_since and step.t - self._moving_since >= _ACTIVE_AFTER_S
        if self._active_at is None or sustained:
            self._active_at = step.t
        # While it sleeps there are no verdicts, and it stays off. Any doubt wakes it.
        verdicts = [each.value for each in step.new("live")]
        if moving or step.value("heart_rate") or any(each is not False for each in verdicts):
            self._off_since = None
        elif verdicts and self._off_since is None:
            self._off_since = step.t

    def _choose(self, t: float) -> Sampling:
        settings = self._settings
        if t - self._event_at < _EVENT_HOLDS_S:
            return "fast"
        if self._off_since is not None and (
            (asleep_s := t - self._off_since - settings.asleep_after_s) >= 0
        ):
            probing = asleep_s % (settings.wake_every_s + _PROBE_S) >= settings.wake_every_s
            return "slow" if probing else "asleep"
        return "slow" if t - (self._active_at or t) >= settings.slow_after_s else "fast"


def sampling(settings: SamplingSettings) -> Detector:
    return Detector(
        name="sampling",
        gives=[SAMPLING],
        every_s=_EVERY_S,
        staggered=True,
        window_s=_EVERY_S,
        needs={"accel": 10},
        reads=["live", "heart_rate", *_EVENTS],
        measure=_measure,
        track=partial(_Tracker, settings),
    )


@hookimpl
def vitalgate_detectors(config: Config) -> list[Detector]:
    return [sampling(config.settings("sampling", SamplingSettings))]
