"""What the engine knows of the casualties at one moment. All of it runs on the engine's thread."""

from typing import Any

from vitalgate.engine.core import Engine
from vitalgate.features.incidents.records import FORMS

RANKING = "ranking"
"""The policy whose view is the board."""
_ENROLLED_LOOK_BACK_S = 3600.0
_MAX_LOOK_BACK_S = 86_400.0


def rows(engine: Engine) -> dict[str, dict[str, Any]]:
    """By wearer, worst first, each with its last known `position`."""
    ranked = engine.decider.view(RANKING)
    return {row["wearer"]: {**row, "position": position(engine, row["wearer"])} for row in ranked}


def position(engine: Engine, wearer: str) -> tuple[float, float] | None:
    """However old: a casualty lies where they were last found."""
    timeline = engine.wearers.timelines.get(wearer)
    north, east = (timeline and timeline.latest.get(kind) for kind in ("latitude", "longitude"))
    return (north.value, east.value) if north and east and north.value is not None else None


def attended(engine: Engine) -> set[str]:
    """Those whom a responder has entered something about."""
    return {
        id for id, each in engine.wearings.open.items() if not each.facts.keys().isdisjoint(FORMS)
    }


def first_seen(engine: Engine, wearer: str, *, enrolled: bool) -> float:
    """Where their record starts, so that an incident that is opened late misses nothing."""
    now, wearing = engine.clock.now, engine.wearings.of(wearer)
    if enrolled:
        return now - _ENROLLED_LOOK_BACK_S
    # A frame's samples are a little older than its arrival.
    began = min([wearing.began - 2, *(facts[0].t for facts in wearing.facts.values())])
    return max(min(now, began), now - _MAX_LOOK_BACK_S)
