"""How far a device is from the gateway, from its signal strength. See docs/presence.md."""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Self

from pydantic import Field, model_validator

from vitalgate.api import Combine, Config, Detector, Finding, Kind, Settings, Step, hookimpl

DISTANCE = Kind(
    "distance_m", label="Distance", unit="m", valid_s=10, digits=1, device_class="distance"
)
NEAR = Kind(
    "near",
    label="Near the gateway",
    valid_s=15,
    device_class="presence",
    combine=Combine(order=(False, True)),
)

# Fading moves single packets by 10 dB and more, which a median ignores.
_SMOOTHED_OVER = 7
_MIN_SAMPLES = 3
_RECENT_S = 10.0

Dbm = Annotated[float, Field(ge=-110, le=-10)]
Metres = Annotated[float, Field(gt=0, le=100)]


class ProximitySettings(Settings):
    """This is the table `[plugins.proximity]`."""

    rssi_at_1m: Dbm = -59
    devices: dict[str, Dbm] = {}
    """`rssi_at_1m` for each device that differs."""
    path_loss: Annotated[float, Field(ge=1, le=6)] = 2.5
    """The exponent: 2 in free space, and up to 4 through walls."""
    near_m: Metres = 3
    far_m: Metres = 6
    expiry_s: Annotated[float, Field(ge=10, le=1800)] = 30

    @model_validator(mode="after")
    def _leaves_a_band(self) -> Self:
        if self.far_m <= self.near_m:
            raise ValueError(f"far_m, now {self.far_m:g}, must be more than near_m")
        return self


class _Tracker:
    def __init__(self, settings: ProximitySettings) -> None:
        self._settings = settings
        self._recent: deque[tuple[float, float]] = deque(maxlen=_SMOOTHED_OVER)
        self._device, self._proven = "", False
        self._near: bool | None = None
        self._measured_at = -math.inf

    def __call__(self, step: Step) -> Iterator[Finding]:
        if (distance_m := self._measure(step)) is not None:
            limit_m = self._settings.far_m if self._near else self._settings.near_m
            self._near, self._measured_at = distance_m <= limit_m, step.t
            yield Finding(DISTANCE, distance_m, len(self._recent) / _SMOOTHED_OVER)
        if self._near is None:
            return
        if step.t - self._measured_at > self._settings.expiry_s:
            self._near = False
            yield Finding(NEAR, False, notes=("not heard lately",))
        else:
            yield Finding(NEAR, self._near)

    def _measure(self, step: Step) -> float | None:
        device = step.devices.get("rssi", "")
        # A proven reading must rest on nothing unproven, nor one device's on another's.
        if device != self._device or step.proven > self._proven:
            self._near = None
            self._recent.clear()
        self._device, self._proven = device, step.proven
        times, strengths = step.samples("rssi")
        # Adapters send 0 and ±127 for "unknown".
        new = [(t, dbm) for t, dbm in zip(times, strengths, strict=True) if -127 < dbm < 0]
        self._recent.extend(new)
        while self._recent and step.t - self._recent[0][0] > self._kept_s():
            self._recent.popleft()
        if not new or len(self._recent) < _MIN_SAMPLES:
            return None
        at_1m = self._settings.devices.get(device, self._settings.rssi_at_1m)
        loss_db = at_1m - statistics.median(dbm for _, dbm in self._recent)
        return float(10 ** (loss_db / (10 * self._settings.path_loss)))

    def _kept_s(self) -> float:
        """A watch that is asleep advertises rarely, so its last few packets are kept longer."""
        return _RECENT_S if len(self._recent) > _MIN_SAMPLES else self._settings.expiry_s


def proximity(settings: ProximitySettings) -> Detector:
    track = partial(_Tracker, settings)
    return Detector(
        name="proximity", gives=[DISTANCE, NEAR], every_s=1, spots=["rssi"], track=track
    )


@hookimpl
def vitalgate_detectors(config: Config) -> list[Detector]:
    return [proximity(config.settings("proximity", ProximitySettings))]
