"""What is known of each device itself: its link, its battery, and how hard it should sample."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import get_args

import msgspec

from vitalgate.api import Bus, Frame, Link, Reading, Sampling
from vitalgate.engine.intake.checks import DEVICE_ID
from vitalgate.runtime.clock import Clock
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.queues import SheddingQueue
from vitalgate.runtime.supervision.health import Health

LOW_BATTERY = 15
_MAX_SENSORS = 2000
_MAX_SIGNALS = 32
_MAX_TAPPED = 1024
_SILENT_S = 15.0
_FORGET_SEEN_S = 120.0
_FORGET_S = 3600.0
_COMMAND_EVERY_S = 1.0
_WANTED_FOR_S = 15.0
_REPEAT_S = 60.0
_COMMAND_HOLDS_S = 150  # Then a device that has lost the gateway goes back to full rate.


@dataclass
class Sensor:
    """One device as the gateway has heard it. Its times are on the monotonic clock."""

    id: str
    clock: Clock
    touched_at: float = 0.0
    transport: str = ""
    link: Link | None = None
    heard_at: float | None = None
    battery: float | None = None
    sampling: Sampling = "fast"
    commanded_at: float = 0.0
    signals: set[str] = field(default_factory=set)

    @property
    def silent_s(self) -> float | None:
        return None if self.heard_at is None else self.clock.monotonic() - self.heard_at

    @property
    def state(self) -> str:
        """Its source's word for it. A device that only sends is judged by its frames."""
        if self.link:
            return self.link.state
        return "up" if self.silent_s is not None and self.silent_s < _SILENT_S else "silent"


class Sensors:
    """The devices that have been heard or seen lately, by id."""

    def __init__(self, health: Health, clock: Clock) -> None:
        self._clock = clock
        self._health = health
        self.all: dict[str, Sensor] = {}
        self._taps: dict[str, list[SheddingQueue[Frame]]] = {}

    @contextmanager
    def tap(self, device: str) -> Iterator[SheddingQueue[Frame]]:
        """A device's frames, for as long as the block lasts."""
        frames = SheddingQueue[Frame](
            _MAX_TAPPED, lambda _: self._health.shed(device, "recorded frames")
        )
        self._taps.setdefault(device, []).append(frames)
        try:
            yield frames
        finally:
            self._taps[device].remove(frames)
            if not self._taps[device]:
                del self._taps[device]

    def heard(self, frame: Frame, transport: str, *, known: bool) -> None:
        if (sensor := self._touch(frame.device, known=known)) is None:
            return
        sensor.transport = sensor.transport or transport
        sensor.heard_at = sensor.touched_at
        for tap in self._taps.get(frame.device, ()):
            tap.put(frame)
        if frame.signal == "battery":
            self._note_battery(sensor, frame)
        elif len(sensor.signals) < _MAX_SIGNALS:
            sensor.signals.add(frame.signal)

    def linked(self, link: Link, *, known: bool) -> None:
        if sensor := self._touch(link.device, known=known):
            sensor.link, sensor.transport = link, link.transport
        if link.state == "failing":
            self._health.warn(link.device, "link", link.detail)

    def forget_stale(self) -> None:
        now = self._clock.monotonic()
        for sensor in list(self.all.values()):
            patience_s = _FORGET_SEEN_S if sensor.state == "seen" else _FORGET_S
            held = sensor.link and sensor.state in ("up", "connecting", "silent", "failing")
            if now - sensor.touched_at > patience_s and not held:
                del self.all[sensor.id]

    def _touch(self, device: str, *, known: bool) -> Sensor | None:
        """A flood of new ids keeps out only other strangers."""
        if device not in self.all:
            if not DEVICE_ID.fullmatch(device) or (len(self.all) >= _MAX_SENSORS and not known):
                return None
            self.all[device] = Sensor(device, self._clock)
        self.all[device].touched_at = self._clock.monotonic()
        return self.all[device]

    def _note_battery(self, sensor: Sensor, frame: Frame) -> None:
        if frame.stored or frame.samples.ndim != 1 or not len(frame.samples):
            return
        if 0 <= (percent := float(frame.samples[-1])) <= 100:
            sensor.battery = percent
            if percent <= LOW_BATTERY:
                detail = f"the battery is at {percent:.0f}%"
                self._health.warn(sensor.id, "battery", detail)


class _Command(msgspec.Struct):
    sampling: Sampling
    valid_s: int


class SamplingControl:
    """The service that passes each wearer's sampling reading on to their devices."""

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
        until = self._clock.monotonic() + _WANTED_FOR_S
        for reading in readings:
            if reading.kind == self._kind and reading.value in get_args(Sampling):
                self._wanted[reading.wearer] = reading.value, until

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_COMMAND_EVERY_S)
            now = self._clock.monotonic()
            self._wanted = {id: each for id, each in self._wanted.items() if now < each[1]}
            self._sensors.forget_stale()
            for sensor in list(self._sensors.all.values()):
                with suppress(ConnectionError):
                    await self._command(sensor, now)

    async def _command(self, sensor: Sensor, now: float) -> None:
        pairing = self._host.roster.devices.get(sensor.id)
        wanted = self._wanted.get(pairing.wearer if pairing else sensor.id)
        sampling = wanted[0] if wanted else "fast"
        due = sampling != "fast" and now - sensor.commanded_at > _REPEAT_S
        if sampling != sensor.sampling or due:
            sensor.sampling, sensor.commanded_at = sampling, now
            command = _Command(sampling, _COMMAND_HOLDS_S)
            await self._bus.publish(f"vitalgate/command/{sensor.id}", msgspec.json.encode(command))
