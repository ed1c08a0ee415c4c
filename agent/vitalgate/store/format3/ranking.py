"""The casualties of an incident that was open: their alerts, and where they lay."""

import json
import sqlite3
from typing import Any

from vitalgate.store.format3.old_journal import OldJournal

_SEVERITY = {"minor": 1, "delayed": 2, "immediate": 3}
_HELD = "wearing IN (SELECT id FROM wearings WHERE held)"


def carry_over(journal: OldJournal) -> None:
    db = journal.db
    db.execute("DELETE FROM memos WHERE name = 'triage_since'")
    overrides = "SELECT wearing, count(*) FROM facts WHERE form = 'override' GROUP BY 1"
    for wearing, count in db.execute(overrides).fetchall():
        journal.put_state("ranking", "attended", wearing, {"overrides": count})
    north, east = _newest(db, "latitude"), _newest(db, "longitude")
    for wearing in north.keys() & east.keys():
        (latitude, t), (longitude, _) = north[wearing], east[wearing]
        journal.put_state("ranking", "body", wearing, {"fix": [latitude, longitude, t]})

    alerts: dict[int, dict[str, Any]] = {}
    for id, wearing, text in db.execute(
        f"SELECT id, wearing, decision FROM journal WHERE policy = 'ranking' AND {_HELD} ORDER BY 1"
    ):
        decision = json.loads(text)
        if decision["action"] == "alert":
            alerts[wearing] = decision | {"id": id, "answered": False}
        elif decision["action"] == "acknowledge" and wearing in alerts:
            alerts[wearing]["answered"] = True
    for wearing, alert in alerts.items():
        severity = _SEVERITY.get(alert["params"]["automatic"], 0)
        decline = {"category": {"severity": severity}, "known_at": alert["t"]}
        journal.put_state("ranking", "decline", wearing, decline)
        if not alert["answered"]:
            journal.put_alarm(_alarm(wearing, alert))


def _newest(db: sqlite3.Connection, kind: str) -> dict[int, tuple[float, float]]:
    rows = db.execute(
        f"SELECT wearing, value, max(t) FROM history WHERE kind = ? AND value != 'null' AND {_HELD}"
        " GROUP BY 1",
        (kind,),
    )
    return {wearing: (json.loads(value), t) for wearing, value, t in rows}


def _alarm(wearing: int, alert: dict[str, Any]) -> dict[str, Any]:
    return {
        "id": f"alert-{alert['id']}",
        "policy": "ranking",
        "wearing": wearing,
        "wearer": alert["wearer"],
        "name": alert["wearer"],
        "since": alert["t"],
        "began": alert["t"],
        "alarm": {
            "key": "triage",
            "text": alert["summary"],
            "prefix": False,
            "action": "alert",
            "calls": False,
            "closes_after_s": 30.0,
            "params": alert["params"],
        },
    }
