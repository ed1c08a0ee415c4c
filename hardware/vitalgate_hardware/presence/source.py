"""Takes sightings of the listed devices from ESPresense and Theengs receivers."""

from collections.abc import Callable
from functools import partial

import msgspec
import numpy as np

from vitalgate.api import Bus, Frame, Inlet, Message, RefusedError
from vitalgate_hardware.presence.rooms import SIGHTING
from vitalgate_hardware.presence.settings import PresenceSettings, id_key, room_key
from vitalgate_hardware.third_party_json.documents import parse_json
from vitalgate_hardware.third_party_json.senders import check_may_speak
from vitalgate_hardware.third_party_json.stamps import Stamps
from vitalgate_hardware.third_party_json.topics import listen_to_all

_MAX_BYTES = 16 * 1024
_MAX_UNLISTED = 100
_MAX_DISTANCE_M = 1e6


class _Report(msgspec.Struct):
    """Only these fields are read. `irk`, a key to the device's identity, never is."""

    distance: float | None = None
    rssi: float | None = None
    presence: str | bool | None = None


class Sightings:
    def __init__(self, settings: PresenceSettings, clock: Callable[[], float]) -> None:
        self._settings = settings
        self._clock = clock
        self._stamps = Stamps()
        self._devices = {
            id_key(id): device for device, ids in settings.devices.items() for id in ids
        }
        rooms = {room: room for room in settings.rooms} | settings.nodes
        self._rooms = {room_key(node): settings.rooms.index(room) for node, room in rooms.items()}
        self._unlisted: set[str] = set()

    async def run(self, inlet: Inlet, bus: Bus) -> None:
        takers = {
            self._settings.espresense_topic: partial(self._take, inlet, id_at=-2, node_at=-1),
            self._settings.theengs_topic: partial(self._take, inlet, id_at=-1, node_at=-3),
        }
        await listen_to_all(bus, takers)

    def _take(self, inlet: Inlet, message: Message, *, id_at: int, node_at: int) -> None:
        levels = message.topic.split("/")
        device, node = self._devices.get(id_key(levels[id_at])), levels[node_at][:128]
        if device is None:  # Passers-by leave no trace.
            return
        try:
            check_may_speak(inlet, device, retained=message.retained)
            distance_m = self._distance_m(parse_json(message.payload, _Report, _MAX_BYTES))
        except RefusedError as error:
            inlet.refuse(device, error)
            return
        room = self._rooms.get(room_key(node))
        if room is None:
            self._warn_of(inlet, node)
        elif distance_m is not None:
            t = self._stamps.stamp(device, SIGHTING.name, self._clock())
            inlet.frame(Frame(device, SIGHTING.name, t, np.array([[room, distance_m]], float)))

    def _distance_m(self, report: _Report) -> float | None:
        if report.presence in ("absent", False):  # It may repeat the last strength heard.
            return None
        if report.distance is not None and 0 <= report.distance <= _MAX_DISTANCE_M:
            return report.distance
        if report.rssi is not None and -127 < report.rssi < 0:
            loss_db = self._settings.rssi_at_1m - report.rssi
            return float(10 ** (loss_db / (10 * self._settings.path_loss)))
        if report.presence is not None:
            return None
        raise RefusedError("shape", "the report has no usable distance or rssi")

    def _warn_of(self, inlet: Inlet, node: str) -> None:
        if node not in self._unlisted and len(self._unlisted) < _MAX_UNLISTED:
            self._unlisted.add(node)
            fix = "add it to plugins.presence.rooms, or give its room in plugins.presence.nodes"
            inlet.warn(node, "room", f"the receiver {node!r} is in no listed room; {fix}")
