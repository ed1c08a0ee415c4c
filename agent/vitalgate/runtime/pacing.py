"""Passes each wearer's `sampling` reading on to their devices."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import get_args

import msgspec

from vitalgate.api import Bus, Reading, Sampling
from vitalgate.runtime.clock import Clock
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.sensors import Sensor, Sensors

_EVERY_S = 1.0
_WANTED_FOR_S = 15.0
_REPEAT_S = 60.0
_COMMAND_HOLDS_S = 150  # Then a device that has lost the gateway goes back to full rate.


class _Command(msgspec.Struct):
    sampling: Sampling
    valid_s: int


class Pacing:
    def __init__(
        self, sensors: Sensors, host: EngineHost, bus: Bus, clock: Clock, kind: str | None
    ) -> None:
        """`kind` is that of the readings that say how hard to sample."""
        self._clock = clock
        self._kind = kind
        self._sensors = sensors
        self._host = host
        self._bus = bus
        self._wanted: dict[str, tuple[Sampling, float]] = {}

    def follow(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            if reading.kind == self._kind and reading.value in get_args(Sampling):
                self._wanted[reading.wearer] = (
                    reading.value,
                    self._clock.monotonic() + _WANTED_FOR_S,
                )

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY_S)
            now = self._clock.monotonic()
            self._wanted = {id: each for id, each in self._wanted.items() if now < each[1]}
            self._sensors.forget_stale()
            for sensor in list(self._sensors.all.values()):
                with suppress(ConnectionError):
                    await self._pace(sensor, now)

    async def _pace(self, sensor: Sensor, now: float) -> None:
        pairing = self._host.roster.devices.get(sensor.id)
        wanted = self._wanted.get(pairing.wearer if pairing else sensor.id)
        sampling = wanted[0] if wanted else "fast"
        due = sampling != "fast" and now - sensor.commanded_at > _REPEAT_S
        if sampling != sensor.sampling or due:
            sensor.sampling, sensor.commanded_at = sampling, now
            command = _Command(sampling, _COMMAND_HOLDS_S)
            await self._bus.publish(f"vitalgate/command/{sensor.id}", msgspec.json.encode(command))
