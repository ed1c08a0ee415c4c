"""What the engine knows of the casualties at one moment. All of it runs on the engine's thread."""

import time
from typing import Any

from vitalgate.engine.core import Engine
from vitalgate.features.incidents.records import FORMS

RANKING = "ranking"
"""The policy whose view is the board."""
_ENROLLED_LOOK_BACK_S = 3600.0
_MAX_LOOK_BACK_S = 86_400.0


def rows(engine: Engine) -> dict[str, dict[str, Any]]:
    """By wearer, worst first, each with its last known `position`."""
    ranked = engine.decider.views(time.time()).get(RANKING, ())
    return {row["wearer"]: {**row, "position": position(engine, row["wearer"])} for row in ranked}


def position(engine: Engine, wearer: str) -> tuple[float, float] | None:
    """However old: a casualty lies where they were last found."""
    timeline = engine.wearers.timelines.get(wearer)
    north, east = (timeline and timeline.board.get(kind) for kind in ("latitude", "longitude"))
    return (north.value, east.value) if north and east and north.value is not None else None


def attended(engine: Engine) -> set[str]:
    """Those whom a responder has entered something about."""
    dossiers = engine.wearers.dossiers.by_wearer
    return {id for id, each in dossiers.items() if not each.facts.keys().isdisjoint(FORMS)}


def first_seen(engine: Engine, wearer: str, *, enrolled: bool) -> float:
    """Where their record starts, so that an incident that is opened late misses nothing."""
    now = time.time()
    if enrolled:
        return now - _ENROLLED_LOOK_BACK_S
    timeline = engine.wearers.timelines.get(wearer)
    dossier = engine.wearers.dossiers.by_wearer.get(wearer)
    entered = [facts[0].t for facts in dossier.facts.values()] if dossier else []
    # A frame's samples are a little older than its arrival.
    heard = timeline.first_heard - 2 if timeline else now
    return max(min(now, heard, *entered), now - _MAX_LOOK_BACK_S)
