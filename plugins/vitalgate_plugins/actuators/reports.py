"""Tells the comfort policy what its devices report, so that it can yield to a manual change."""

import time
import uuid
from typing import Literal

from pydantic import ConfigDict

from vitalgate.api import Config, Inlet, Request, Settings, VitalgateError

DeviceType = Literal["thermostat", "light", "player"]
Report = tuple[bool, float | None]
"""Whether it is on, and its setpoint in °C or its level in per cent."""


class _Room(Settings):
    model_config = ConfigDict(extra="ignore")

    thermostat: str | None = None
    lights: list[str] = []
    media_player: str | None = None


class _Comfort(Settings):
    model_config = ConfigDict(extra="ignore")

    rooms: dict[str, _Room] = {}


def comfort_devices(config: Config) -> set[tuple[DeviceType, str | None]]:
    """The devices that comfort drives."""
    try:
        rooms = config.settings("comfort", _Comfort).rooms.values()
    except VitalgateError:  # The policy says what is wrong with its table, unless it is disabled.
        return set()
    devices: set[tuple[DeviceType, str | None]] = set()
    for room in rooms:
        devices.update([("thermostat", room.thermostat), ("player", room.media_player)])
        devices.update(("light", each) for each in room.lights)
    return devices


class Reporter:
    """A reporter passes one device's state to the comfort policy whenever it changes.

    A thermostat repeats its setpoint with every temperature, and those repeats are dropped.
    """

    def __init__(self, inlet: Inlet, sort: DeviceType, target: str) -> None:
        self._inlet, self._sort, self._target = inlet, sort, target
        self._last: Report | None = None

    def tell(self, report: Report | None) -> None:
        if report is None or report == self._last:
            return
        self._last = on, level = report
        params = {"sort": self._sort, "on": on, "level": level}
        id = uuid.uuid4().hex
        self._inlet.request(
            Request(policy="comfort", id=id, t=time.time(), target=self._target, params=params)
        )
