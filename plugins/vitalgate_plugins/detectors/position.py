"""Publishes where a wearer is and how fast they move, once a fix proves possible."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from vitalgate.api import Chart, Detector, Finding, Kind, Step, hookimpl
from vitalgate_plugins.values import distance_m

LATITUDE = Kind(
    "latitude",
    label="Latitude",
    unit="°",
    role="gives_latitude",
    valid_s=60,
    digits=6,
    chart=Chart(hidden=True),
)
LONGITUDE = Kind(
    "longitude",
    label="Longitude",
    unit="°",
    role="gives_longitude",
    valid_s=60,
    digits=6,
    chart=Chart(hidden=True),
)
GROUND_SPEED = Kind("ground_speed", label="Speed", unit="m/s", digits=2, device_class="speed")

_FASTEST_M_S = 350.0  # An airliner with the wind behind it.
_SLACK_M = 100.0
_HALF_CONFIDENT_M = 50.0


class _Fix(NamedTuple):
    t: float
    latitude: float
    longitude: float
    accuracy_m: float

    def could_follow(self, earlier: "_Fix") -> bool:
        apart_m = distance_m((self.latitude, self.longitude), (earlier.latitude, earlier.longitude))
        doubt_m = _SLACK_M + 3 * (self.accuracy_m + earlier.accuracy_m)
        return apart_m <= _FASTEST_M_S * (self.t - earlier.t) + doubt_m


class _Tracker:
    def __init__(self) -> None:
        # Two, so that neither a stray fix nor a wrong first one discredits those that follow.
        self._earlier: deque[_Fix] = deque(maxlen=2)

    def __call__(self, step: Step) -> Iterator[Finding]:
        times, places = step.samples("position")
        fixes = [_Fix(t, *place) for t, place in zip(times.tolist(), places.tolist(), strict=True)]
        faults = [self._fault(fix) for fix in fixes]
        if fixes:
            yield from _place(fixes[-1], faults[-1])
        _, speeds = step.samples("speed")
        if len(speeds):
            yield Finding(GROUND_SPEED, speeds[-1] if 0 <= speeds[-1] <= _FASTEST_M_S else None)

    def _fault(self, fix: _Fix) -> str | None:
        if fix.latitude == fix.longitude == 0 or fix.accuracy_m < 0:
            return "the receiver has no fix"
        if abs(fix.latitude) > 90 or abs(fix.longitude) > 180:
            return "there is no such place"
        reachable = not self._earlier or any(map(fix.could_follow, self._earlier))
        self._earlier.append(fix)
        return None if reachable else "it is too far from the last fix"


def _place(fix: _Fix, fault: str | None) -> list[Finding]:
    if fault:
        return [Finding(kind, None, notes=(fault,)) for kind in (LATITUDE, LONGITUDE)]
    notes = (f"within {math.ceil(fix.accuracy_m)} m" if fix.accuracy_m else "accuracy unknown",)
    confidence = 1 / (1 + fix.accuracy_m / _HALF_CONFIDENT_M) if fix.accuracy_m else 0.5
    return [
        Finding(LATITUDE, fix.latitude, confidence, notes=notes),
        Finding(LONGITUDE, fix.longitude, confidence, notes=notes),
    ]


position = Detector(
    name="position",
    gives=[LATITUDE, LONGITUDE, GROUND_SPEED],
    every_s=1,
    spots=["position", "speed"],
    track=_Tracker,
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [position]
