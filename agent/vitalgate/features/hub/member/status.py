"""What the hub's console shows of this gateway at one moment."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec

from vitalgate.api import Place
from vitalgate.engine.core import Engine
from vitalgate.engine.decide.places import place_of
from vitalgate.features.hub.member.subjects import Subjects
from vitalgate.features.hub.messages import SentAlarm, Status
from vitalgate.features.hub.wire import MAX_ITEM_BYTES
from vitalgate.runtime.gateway import LiveGateway

_PROBLEMS = 5
_STAYS_HERE = ("values",)
_version = cache(version)


async def status_of(gateway: LiveGateway, in_incident: bool) -> Status:
    status = await gateway.host.call(lambda engine: _of_engine(engine, in_incident))
    status.label, status.version = gateway.settings.name, _version("vitalgate")
    status.broker = gateway.bus.connected.is_set()
    status.problems = gateway.health.problems()[:_PROBLEMS]
    lists: list[list[Any]] = [status.alerts, status.silent_alerts, *status.views.values()]
    if any(lists):
        subjects = await gateway.storage.call(Subjects)
        for alarm in status.alarms("responders"):
            alarm.about = subjects.of(msgspec.structs.asdict(alarm))
        for row in (row for rows in status.views.values() for row in rows):
            row["about"] = subjects.of(row)
    while len(msgspec.json.encode(status)) > MAX_ITEM_BYTES:  # Each list has the worst first.
        longest = max(lists, key=lambda rows: len(msgspec.json.encode(rows)))
        status.left_out += len(longest) - len(longest) // 2
        del longest[len(longest) // 2 :]
    return status


def _of_engine(engine: Engine, in_incident: bool) -> Status:
    status = Status(t=engine.clock.now, wearers=len(engine.wearers.views))
    cabs = [
        {**row, "place": _place_of_cab(engine, row)}
        for row in engine.decider.view("vehicle")
        if row.get("row") == "cab"
    ]
    # A driver's band seldom knows where it is, and their vehicle does.
    vehicles = {each["wearer"]: each["place"] for each in cabs}
    # The hub would refuse the whole status over one plugin's alert of the wrong types.
    for each in engine.decider.shown_alarms("responders"):
        (status.silent_alerts if each.audience == "responders" else status.alerts).append(
            SentAlarm(
                text=str(each.text),
                since=each.since,
                wearer=each.wearer,
                urgent=bool(each.urgent),
                answered=str(each.answered) if each.answered else None,
                policy=each.policy,
                severity=each.severity,
                id=str(each.id),
                turn=each.turn,
                commands={str(name): str(label) for name, label in each.commands.items()},
                place=each.place or vehicles.get(each.wearer),
            )
        )
    # Of all that policies show, only casualties and drivers leave the gateway. The ranking lists
    # every wearer, but outside an incident most of them are no casualty.
    ranked = engine.decider.view("ranking")
    status.views = {
        "ranking": [
            {name: value for name, value in row.items() if name not in _STAYS_HERE}
            for row in ranked
            if (in_incident or row.get("triage") == "immediate") and row.get("reuse") != "spare"
        ],
        "vehicle": [row for row in cabs if row.get("seated")],
    }
    return status


def _place_of_cab(engine: Engine, cab: Mapping[str, Any]) -> Place | None:
    places = (place_of(engine.wearings.open.get(id)) for id in cab.get("devices", ()))
    return next(filter(None, places), None)
