"""What the dashboard shows of the engine at one moment."""

import math
from typing import Any

import numpy as np

from vitalgate.api import Audience
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.learning import Enrolment
from vitalgate.engine.detect.timeline import SHOWN_S, Timeline
from vitalgate.engine.intake.buffer import Buffer
from vitalgate.features.incidents.board import position

_WEARERS_WITH_WAVES = 24
_WAVES_EACH = 2
_POINTS = 300
_OF_THE_CREW = ("strain", "core_temp")


def snapshot(
    engine: Engine, reader: Audience, only: str | None = None, *, board: bool = False
) -> dict[str, Any]:
    now = engine.clock.now
    timelines = sorted(
        (each for id, each in engine.wearers.timelines.items() if only in (None, id)),
        key=lambda each: (now - each.last_heard > 60, not each.wearer.people, each.wearer.id),
    )
    return {
        "now": now,
        "kinds": {
            name: {"label": kind.label, "unit": kind.unit}
            for name, kind in engine.plan.kinds.items()
            if not kind.internal
        },
        "wearers": [
            _on_board(engine, timeline, now)
            if board
            else _wearer(timeline, now, waves=index < _WEARERS_WITH_WAVES)
            for index, timeline in enumerate(timelines)
        ],
        "alerts": [
            vars(alert)
            for alert in engine.decider.shown_alarms(reader)
            if only in (None, alert.wearer)
        ],
        "views": {
            policy: [row for row in rows if only in (None, row.get("wearer"))]
            for policy, rows in engine.decider.views().items()
        },
        "enrolment": None if only else _enrolment(engine.learner.enrolment),
        "quarantined": [
            {"plugin": fault.plugin, "wearer": fault.wearer, "detail": fault.detail}
            for fault in engine.quarantine.faults.values()
            if now < fault.until and not only
        ],
    }


def _enrolment(enrolment: Enrolment | None) -> dict[str, Any] | None:
    if enrolment is None:
        return None
    complete = len(enrolment.templates)
    return {
        "person": enrolment.person,
        "state": enrolment.state,
        "message": enrolment.message,
        "stages": [
            {"prompt": stage.prompt, "done": 1.0 if index < complete else min(stage.done, 0.99)}
            for index, stage in enumerate(enrolment.stages)
        ],
    }


def _on_board(engine: Engine, timeline: Timeline, now: float) -> dict[str, Any]:
    """What the board shows besides the ranking's row."""
    readings = (timeline.latest.get(kind) for kind in _OF_THE_CREW)
    fix = timeline.latest.get("latitude")
    return {
        "id": timeline.wearer.id,
        "paired": bool(timeline.wearer.people),
        "sensor": bool(timeline.buffers),
        "position": position(engine, timeline.wearer.id),
        "position_t": fix and fix.t,
        "values": {each.kind: each.value for each in readings if each and each.expires > now},
    }


def _wearer(timeline: Timeline, now: float, *, waves: bool) -> dict[str, Any]:
    silent_s = now - timeline.last_heard
    return {
        "id": timeline.wearer.id,
        "name": timeline.wearer.name,
        "paired": bool(timeline.wearer.people),
        "shared": len(timeline.wearer.people) > 1,
        "silent_s": round(silent_s, 1) if math.isfinite(silent_s) else None,
        "readings": {
            kind: {name: getattr(each, name) for name in ("value", "confidence", "notes", "person")}
            for kind, each in timeline.latest.items()
            if each.expires > now
        },
        "waves": [_wave(each, timeline.time(now)) for each in _shown(timeline)] if waves else [],
    }


def _shown(timeline: Timeline) -> list[Buffer]:
    """One of each family (ppg, ppg_red...), heart signals first."""
    families = {
        name.split("_")[0]: buffer
        for name, buffer in sorted(timeline.buffers.items(), reverse=True)
        if buffer.signal.waveform
    }
    return list(families.values())[:_WAVES_EACH]


def _wave(buffer: Buffer, now: float) -> dict[str, Any]:
    start = int(np.searchsorted(buffer.times, now - SHOWN_S))
    every = max(1, (len(buffer.times) - start) // _POINTS)
    values = buffer.values[start::every]
    if values.ndim > 1:
        values = np.linalg.norm(values, axis=1)
    return {
        "signal": buffer.signal.name,
        "label": buffer.signal.label,
        "age_s": np.round(now - buffer.times[start::every], 3).tolist(),
        "values": [float(f"{value:.7g}") for value in values.tolist()],
    }
