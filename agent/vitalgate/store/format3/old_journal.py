"""The journal of formats 1 and 2, and the rows of format 3 that are made from it."""

import json
import sqlite3
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import msgspec

from vitalgate.api import Decision
from vitalgate.store.journal import Journal


class OldJournal:
    """The journal as a migration reads it. The steady clock starts at its wall-clock times."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    def carried_out(self, policy_glob: str) -> Iterator[dict[str, Any]]:
        """Oldest first, without dry runs. Each has its `wearing` and its `outcome` too."""
        rows = self.db.execute(
            "SELECT decision, outcome, wearing FROM journal WHERE policy GLOB ?"
            " AND json_extract(outcome, '$.state') != 'dry_run' ORDER BY id",
            (policy_glob,),
        )
        for decision, outcome, wearing in rows:
            yield json.loads(decision) | {"outcome": json.loads(outcome), "wearing": wearing}

    def person_id(self, name: str) -> str | None:
        row = self.db.execute("SELECT uid FROM people WHERE name = ?", (name,)).fetchone()
        return row[0] if row else None

    def person_ids(self) -> dict[str, str]:
        """Everyone's lasting id, by name."""
        return dict(self.db.execute("SELECT name, uid FROM people"))

    def is_open(self, wearing: int | None) -> bool:
        query = "SELECT 1 FROM wearings WHERE id = ? AND cause IS NULL"
        return self.db.execute(query, (wearing,)).fetchone() is not None

    def put_standing_orders(self, policies: Collection[str]) -> None:
        """For each target whose newest order came from one of these, and turned it on for good."""
        for (text,) in self.db.execute(
            "SELECT decision FROM journal WHERE id IN (SELECT max(id) FROM journal"
            " WHERE json_extract(outcome, '$.state') != 'dry_run'"
            " GROUP BY json_extract(decision, '$.target'))"
        ).fetchall():
            order = msgspec.json.decode(text, type=Decision)
            lasts = order.action == "turn_on" and order.params.get("seconds") is None
            if lasts and order.policy in policies:
                Journal(self.db).replace_standing_order(replace(order, standing=True))

    def put_state(self, policy: str, name: str, owner: int | str | None, value: object) -> None:
        """`owner` is a wearing or a person's lasting id. A timer is "timer:NAME" and its end."""
        owners = (owner if isinstance(owner, sort) else None for sort in (int, str))
        row = (policy, name, *owners, msgspec.msgpack.encode(value))
        self.db.execute("REPLACE INTO state VALUES (?, ?, ?, ?, ?)", row)

    def put_alarm(self, alarm: dict[str, Any]) -> None:
        """With the fields of an `OpenAlarm`."""
        row = (alarm["policy"], alarm["id"], alarm["wearing"], json.dumps(alarm))
        self.db.execute("REPLACE INTO alarms VALUES (?, ?, ?, ?)", row)
