"""Whether the wearer is outdoors. Darkness proves nothing: a sleeve or the night looks the same."""

import math
from collections.abc import Iterator

import numpy as np

from vitalgate.api import Detector, Finding, Signal, Step
from vitalgate_plugins.detectors.activity.kinds import OUTDOORS, Throttle
from vitalgate_plugins.values import number

UV = Signal(name="uv", unit="", label="UV index", waveform=False)
LIGHT = Signal(name="light", unit="lx", label="Light", waveform=False)

_UV_INDEX = 1.0  # Lamps give next to none, and glass stops most of it.
_DAYLIGHT_LX = 3000.0  # Rooms are lit to some hundreds.
_OPEN_SKY_M = 8.0
_HOLDS_S = 60.0


class _Tracker:
    def __init__(self) -> None:
        self._throttle = Throttle()
        self._finding: Finding | None = None
        self._until = -math.inf

    def __call__(self, step: Step) -> Iterator[Finding]:
        fresh, held = _evidence(step), self._finding if step.t < self._until else None
        if fresh and (held is None or fresh.confidence >= held.confidence):
            self._finding, self._until = fresh, step.t + _HOLDS_S
        elif held is None and self._finding:
            self._finding = None
            self._throttle.is_due(OUTDOORS, None, step.t)
            yield Finding(OUTDOORS, None, notes=("no sign of daylight, sky or a room",))
        if self._finding and self._throttle.is_due(OUTDOORS, self._finding.value, step.t):
            yield self._finding


def _evidence(step: Step) -> Finding | None:
    """The strongest sign since the last step."""
    (_, uv), (_, light), (_, fixes) = map(step.samples, (UV.name, LIGHT.name, "position"))
    if len(uv) and np.median(uv) >= _UV_INDEX:
        return Finding(OUTDOORS, True, 0.9, notes=("ultraviolet light",))
    if room := step.value("room"):  # Before daylight, which also comes through a window.
        return Finding(OUTDOORS, False, 0.8, notes=(f"in the room {room}",))
    if len(light) and np.median(light) >= _DAYLIGHT_LX:
        return Finding(OUTDOORS, True, 0.7, notes=("as bright as daylight",))
    # A phone indoors can claim a good fix too, but not while covering ground on foot.
    open_sky = len(fixes) and 0 < np.median(fixes[:, 2]) <= _OPEN_SKY_M
    moving = (number(step.value("ground_speed")) or 0) > 0.5
    if open_sky and moving and step.value("activity") in ("walking", "running", "cycling"):
        return Finding(OUTDOORS, True, 0.6, notes=("moving under a clear satellite fix",))
    return None


OUTDOORS_DETECTOR = Detector(
    name="outdoors",
    scope="wearer",
    gives=[OUTDOORS],
    every_s=20,
    staggered=True,
    spots=[UV.name, LIGHT.name, "position"],
    reads=["room", "ground_speed", "activity"],
    track=_Tracker,
)
