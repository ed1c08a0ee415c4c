"""Position and speed from gpsd, over its JSON protocol. See docs/presence.md."""

import asyncio
import math
import time
from typing import Annotated, Literal, Self

import msgspec
import numpy as np
from pydantic import Field, model_validator

from vitalgate.api import Bus, Config, Frame, Inlet, Link, RefusedError, Settings, Source, hookimpl
from vitalgate_hardware.third_party_json import (
    ArrivalTimes,
    DeviceId,
    check_unsigned_allowed,
    parse_json,
)

MAX_LINE_BYTES = 64 * 1024
_WATCH = b'?WATCH={"enable":true,"json":true};\n'
_FIX_2D = 2
_LONGEST_RETRY_S = 30.0


class GpsdSettings(Settings):
    """The table `[plugins.gpsd]`."""

    device: DeviceId | None = None
    """The id to report as."""
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 2947
    timeout_s: Annotated[float, Field(gt=0, le=600)] = 15

    @model_validator(mode="after")
    def _names_a_device(self) -> Self:
        if self.model_fields_set and self.device is None:
            raise ValueError('add device = "NAME", the id to report the position as')
        return self


class _Header(msgspec.Struct):
    kind: str = msgspec.field(name="class")


class _Fix(msgspec.Struct):
    """A TPV report. Errors are in metres, and speed is in m/s."""

    mode: int = 0
    time: str | float | None = None
    lat: float | None = None
    lon: float | None = None
    speed: float | None = None
    eph: float | None = None
    epx: float = 0.0
    epy: float = 0.0


class _Client:
    def __init__(self, settings: GpsdSettings, device: str, inlet: Inlet) -> None:
        self._settings = settings
        self._device = device
        self._inlet = inlet
        self._stamps = ArrivalTimes()
        self._epochs: dict[str, str | float | None] = {}
        self._reported = False

    async def run(self, first_retry_s: float) -> None:
        retry_s, where = first_retry_s, f"gpsd at {self._settings.host}:{self._settings.port}"
        while True:
            self._reported = False
            try:
                await self._session()
                trouble = f"{where} closed the connection"
            except TimeoutError:
                trouble = f"{where} reports nothing; check the receiver with `gpspipe -w`"
            except OSError as error:
                trouble = f"cannot reach {where}: {error.strerror or error}; is it running?"
            self._show("down", trouble)
            self._inlet.warn(self._device, "gpsd", trouble)
            retry_s = first_retry_s if self._reported else min(2 * retry_s, _LONGEST_RETRY_S)
            await asyncio.sleep(retry_s)

    async def _session(self) -> None:
        settings, loop = self._settings, asyncio.get_running_loop()
        async with asyncio.timeout(settings.timeout_s) as deadline:
            reader, writer = await asyncio.open_connection(
                settings.host, settings.port, limit=MAX_LINE_BYTES
            )
            try:
                writer.write(_WATCH)
                while not reader.at_eof():
                    try:
                        if self._take(await _read_line(reader)):
                            deadline.reschedule(loop.time() + settings.timeout_s)
                    except RefusedError as error:
                        self._inlet.refuse(self._device, error)
            finally:
                writer.close()

    def _take(self, line: bytes) -> bool:
        """True for a position report, with a fix or without."""
        if not line.strip() or parse_json(line, _Header, len(line)).kind != "TPV":
            return False
        check_unsigned_allowed(self._inlet, self._device)
        fix, self._reported = parse_json(line, _Fix, len(line)), True
        if fix.mode < _FIX_2D:
            self._show("silent", "the receiver has no fix; it needs a view of the sky")
        elif fix.lat is not None and fix.lon is not None:
            self._show("up")
            self._send("position", [fix.lat, fix.lon, fix.eph or math.hypot(fix.epx, fix.epy)], fix)
            if fix.speed is not None:
                self._send("speed", fix.speed, fix)
        return True

    def _send(self, signal: str, sample: float | list[float], fix: _Fix) -> None:
        # gpsd may report one fix several times, as the receiver's sentences come in.
        if fix.time is None or self._epochs.get(signal) != fix.time:
            self._epochs[signal] = fix.time
            # Not the fix's own time, which old receivers get wrong by 1024 weeks.
            t = self._stamps.stamp(self._device, signal, time.time())
            self._inlet.frame(Frame(self._device, signal, t, np.array([sample])))

    def _show(self, state: Literal["up", "silent", "down"], detail: str = "") -> None:
        link = Link(device=self._device, transport="gpsd", state=state, detail=detail)
        if self._inlet.device_key(self._device) is None:  # Else the link is another device's.
            self._inlet.link(link)


async def _read_line(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readline()
    except ValueError:
        raise RefusedError("oversized", f"a line is over {MAX_LINE_BYTES} bytes") from None


def gpsd(settings: GpsdSettings, first_retry_s: float = 1.0) -> Source:
    async def run(inlet: Inlet, bus: Bus) -> None:
        assert settings.device is not None
        await _Client(settings, settings.device, inlet).run(first_retry_s)

    return Source(name="gpsd", run=run)


@hookimpl
def vitalgate_sources(config: Config) -> list[Source]:
    settings = config.settings("gpsd", GpsdSettings)
    return [gpsd(settings)] if settings.device else []
