"""What the hub's console shows of this gateway at one moment."""

from dataclasses import asdict
from functools import cache
from importlib.metadata import version

import msgspec

from vitalgate.engine.core import Engine
from vitalgate.features.hub.messages import Status
from vitalgate.features.hub.wire import MAX_ITEM_BYTES
from vitalgate.runtime.gateway import Gateway

_PROBLEMS = 5
_RANKING, _VEHICLE = "ranking", "vehicle"
_version = cache(version)


async def status_of(gateway: Gateway, in_incident: bool) -> Status:
    status = await gateway.host.call(_of_engine)
    # Of all that policies show, only casualties and drivers leave the gateway. The ranking lists
    # every wearer, but outside an incident most of them are no casualty.
    ranked, cabs = (status.views.get(name, []) for name in (_RANKING, _VEHICLE))
    status.views = {
        _RANKING: [row for row in ranked if in_incident or row.get("triage") == "immediate"],
        _VEHICLE: [row for row in cabs if row.get("row") == "cab" and row.get("seated")],
    }
    status.label, status.version = gateway.settings.name, _version("vitalgate")
    status.broker = gateway.bus.connected.is_set()
    status.problems = [asdict(each) for each in gateway.health.problems()[:_PROBLEMS]]
    while len(msgspec.json.encode(status)) > MAX_ITEM_BYTES:  # Policies put the worst first.
        lists = [status.alerts, *status.views.values()]
        longest = max(lists, key=lambda rows: len(msgspec.json.encode(rows)))
        status.left_out += len(longest) - len(longest) // 2
        del longest[len(longest) // 2 :]
    return status


def _of_engine(engine: Engine) -> Status:
    now = engine.clock.now
    return Status(
        t=now,
        wearers=len(engine.wearers.views),
        alerts=[asdict(alert) for alert in engine.decider.shown_alarms("staff")],
        views={name: [dict(row) for row in rows] for name, rows in engine.decider.views().items()},
    )
