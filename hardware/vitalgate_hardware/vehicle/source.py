"""Reads the bus through python-can."""

import asyncio
import itertools
import math
import time
from contextlib import suppress
from typing import Any, Literal

import can
import numpy as np

from vitalgate.api import Frame, Inlet, Link, RefusedError
from vitalgate_hardware.third_party_json import ArrivalTimes
from vitalgate_hardware.vehicle.protocols import OBD_ASK_ID, OBD_QUESTIONS, WANTED_IDS, decode
from vitalgate_hardware.vehicle.readings import BUS, UNKNOWN
from vitalgate_hardware.vehicle.settings import CanSettings
from vitalgate_hardware.vehicle.wheels import Wheels

_LOOK_EVERY_S = 0.1
_SAMPLE_EVERY_S = 0.5
_ASK_EVERY_S = 0.15
_ASK_ASLEEP_EVERY_S = 1.0
_MOST_AT_A_LOOK = 1000  # More than a full bus carries between looks.


class CanReader:
    """A reader of the CAN bus, which keeps `Wheels` up to date and sends samples to the gateway."""

    def __init__(self, settings: CanSettings, wheels: Wheels, inlet: Inlet, opened: float) -> None:
        assert settings.device
        self._settings, self._device = settings, settings.device
        self._wheels, self._inlet = wheels, inlet
        self._emptied_at = opened
        self._sampled_at = self._asked_at = -math.inf
        self._peaks = {"kph": 0.0, "rpm": 0.0}
        self._questions = itertools.cycle(OBD_QUESTIONS)
        self._stamps = ArrivalTimes()
        self._awake: bool | None = None

    def look(self, bus: can.BusABC, now: float, unix_now: float) -> None:
        """Take in what has come since the last look. It never waits."""
        self._drain(bus, now)
        if now - self._sampled_at >= _SAMPLE_EVERY_S:
            self._sampled_at = now
            self._sample(now, unix_now)
        wait_s = _ASK_EVERY_S if self._awake else _ASK_ASLEEP_EVERY_S
        if self._settings.poll and now - self._asked_at >= wait_s:
            self._asked_at, id = now, OBD_ASK_ID[self._settings.poll]
            question = next(self._questions)
            with suppress(can.CanError):  # A sleeping bus acknowledges nothing.
                bus.send(
                    can.Message(arbitration_id=id, is_extended_id=id > 0x7FF, data=question), 0
                )

    def _drain(self, bus: can.BusABC, now: float) -> None:
        # A frame counts as sent when the queue was last empty. So a standstill that waited
        # through a stall of the daemon is known to be old, whatever the adapter's clock says.
        for _ in range(_MOST_AT_A_LOOK):
            if (message := bus.recv(0)) is None:
                self._emptied_at = now
                return
            if message.is_error_frame or message.is_remote_frame:
                continue
            id, data = message.arbitration_id, bytes(message.data)
            try:
                for report in decode(self._settings.protocol, id, message.is_extended_id, data):
                    self._wheels.hear(report, self._emptied_at)
                    peak = self._peaks[report.quantity]
                    self._peaks[report.quantity] = max(peak, report.value or 0.0)
            except RefusedError as error:
                self._inlet.refuse(self._device, error)

    def _sample(self, now: float, unix_now: float) -> None:
        kph = self._peaks["kph"] or self._wheels.value("kph", now)
        rpm = self._peaks["rpm"] or self._wheels.value("rpm", now)
        self._peaks = dict.fromkeys(self._peaks, 0.0)
        awake = kph is not None or rpm is not None
        if awake:
            sample = [UNKNOWN if kph is None else kph / 3.6, UNKNOWN if rpm is None else rpm]
            t = self._stamps.stamp(self._device, BUS.name, unix_now)
            self._inlet.frame(Frame(self._device, BUS.name, t, np.array([sample]), authentic=True))
        if awake != self._awake:
            self._awake = awake
            unasked = self._settings.protocol == "obd2" and not self._settings.poll
            cause = "OBD-II only answers, so set poll" if unasked else "check the bitrate"
            detail = "" if awake else f"no speed on the bus; if the ignition is on, {cause}"
            _show(self._inlet, self._device, "up" if awake else "silent", detail)


def _show(inlet: Inlet, device: str, state: Literal["up", "silent", "down"], detail: str) -> None:
    inlet.link(Link(device=device, transport="can", state=state, detail=detail))


def _open(settings: CanSettings) -> can.BusABC:
    options: dict[str, Any] = {"bitrate": settings.bitrate} if settings.bitrate else {}
    # Only in the kernel: python-can's own filter would make a busy queue look empty.
    if settings.interface == "socketcan":
        keys = ("can_id", "can_mask", "extended")
        wanted = WANTED_IDS[settings.protocol]
        options["can_filters"] = [dict(zip(keys, each, strict=True)) for each in wanted]
    return can.Bus(settings.channel, settings.interface, ignore_config=True, **options)


async def read(settings: CanSettings, wheels: Wheels, inlet: Inlet) -> None:
    """Until cancelled, or the bus fails."""
    assert settings.device
    reader = CanReader(settings, wheels, inlet, time.monotonic())
    try:
        with await asyncio.to_thread(_open, settings) as bus:
            while True:
                reader.look(bus, time.monotonic(), time.time())
                await asyncio.sleep(_LOOK_EVERY_S)
    except (can.CanError, OSError) as error:
        trouble = f"cannot read {settings.channel}: {error}; is it there, and up?"
        _show(inlet, settings.device, "down", trouble)
        raise ConnectionError(trouble) from None
