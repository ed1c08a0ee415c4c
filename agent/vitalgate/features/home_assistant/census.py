"""Chooses the wearers to show, and gathers what each has."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from vitalgate.api import Kind, Reading
from vitalgate.config.home_assistant import HomeAssistant
from vitalgate.engine.core import Engine
from vitalgate.engine.roster import Roster
from vitalgate.features.home_assistant import entities
from vitalgate.features.home_assistant.entities import Entity, Node, digest
from vitalgate.features.home_assistant.ledger import Ledger, Traits
from vitalgate.runtime.sensors import Sensor

_STEADY_S = 2.0
_ANONYMOUS_KEPT_S = 86_400.0


@dataclass(frozen=True)
class Seen:
    board: Mapping[str, Reading]
    steady: bool
    """It has kept sending, which the ids of a flood do not."""


def look(engine: Engine) -> dict[str, Seen]:
    """Runs on the engine's thread, so it only copies."""
    return {
        id: Seen(dict(each.latest), each.last_heard - each.first_heard >= _STEADY_S)
        for id, each in engine.wearers.timelines.items()
    }


class Census:
    def __init__(
        self,
        settings: HomeAssistant,
        kinds: Mapping[str, Kind],
        ledger: Ledger,
        vehicles: Collection[str] = (),
    ) -> None:
        self._vehicles = vehicles
        self._settings = settings
        self._kinds = {name: kind for name, kind in kinds.items() if not kind.internal}
        self._ledger = ledger
        remembered = (each.anonymous for each in ledger.wearers.values() if each.anonymous)
        self._anonymous = dict.fromkeys(remembered, time.monotonic())
        """Those who hold a place, and when each was last here."""

    def nodes(
        self, roster: Roster, seen: Mapping[str, Seen], sensors: Mapping[str, Sensor]
    ) -> list[Node]:
        """Everyone to show now. The ledger forgets the rest."""
        devices = _known_devices(roster)
        vehicles = {id for id in self._vehicles if id not in roster.devices}
        self._seat_anonymous(roster, {*devices, *vehicles}, seen)
        devices = {id: own for id, own in devices.items() if id not in vehicles}
        devices |= {id: [id] for id in self._anonymous}
        nodes, kept = [], {}
        for id in filter(self._settings.shows, devices):
            node_id = f"{self._ledger.gateway}_{digest(id)}"
            traits = kept[node_id] = self._ledger.wearers.get(node_id) or Traits()
            traits.anonymous = id if id in self._anonymous else None
            pairing = roster.devices.get(devices[id][0])
            owner = pairing.people[0] if pairing and len(pairing.people) == 1 else None
            found = [
                *self._readings(traits, seen[id].board if id in seen else {}, owner),
                *_diagnostics(
                    traits, {each: _label(roster, each) for each in devices[id]}, sensors
                ),
            ]
            nodes.append(Node(node_id, owner or _label(roster, id), "Wearer", found))
        self._ledger.wearers = kept
        return nodes

    def _seat_anonymous(
        self, roster: Roster, known: Collection[str], seen: Mapping[str, Seen]
    ) -> None:
        """A place is held through a day's silence, so new ids cannot churn the registry."""

        def eligible(id: str) -> bool:
            return id not in known and roster.admitted(id) is None and self._settings.shows(id)

        now, limit = time.monotonic(), self._settings.max_anonymous
        holders = {id: now if id in seen else at for id, at in self._anonymous.items()}
        staying = [
            id for id, at in holders.items() if now - at < _ANONYMOUS_KEPT_S and eligible(id)
        ]
        self._anonymous = {id: holders[id] for id in staying[:limit]}
        for id, each in seen.items():
            if len(self._anonymous) >= limit:
                break
            if each.steady and eligible(id) and any(map(_says_something, each.board.values())):
                self._anonymous[id] = now

    def _readings(
        self, traits: Traits, board: Mapping[str, Reading], owner: str | None
    ) -> Iterator[Entity]:
        now = time.time()
        for name, kind in self._kinds.items():
            reading = board.get(name)
            if reading and reading.person not in (None, owner):
                reading = None  # On a shared band, a match is against one person and then another.
            value = reading.value if reading else None
            if shape := entities.shape_after(traits.shapes.get(name), kind, value):
                traits.shapes[name] = shape
                current = reading if reading and reading.expires > now else None
                yield entities.reading_entity(kind, shape, current)


def _says_something(reading: Reading) -> bool:
    return reading.value is not None


def _known_devices(roster: Roster) -> dict[str, list[str]]:
    """The paired and the admitted, by wearer."""
    devices = defaultdict(list)
    for device, pairing in roster.devices.items():
        devices[pairing.wearer].append(device)
    for device in roster.admissions:
        if device not in roster.devices and device not in devices and roster.admitted(device):
            devices[device].append(device)
    return dict(devices)


def _label(roster: Roster, device: str) -> str:
    admission = roster.admissions.get(device)
    return (admission.label if admission else "") or device


def _diagnostics(
    traits: Traits, labels: Mapping[str, str], sensors: Mapping[str, Sensor]
) -> Iterator[Entity]:
    had, traits.batteries = traits.batteries, []
    for device, label in labels.items():
        sensor = sensors.get(device)
        yield entities.link_entity(device, label, sensor.state if sensor else "silent")
        percent = sensor.battery if sensor else None
        if percent is not None or digest(device) in had:
            traits.batteries.append(digest(device))
            yield entities.battery_entity(device, label, percent)
