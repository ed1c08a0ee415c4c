"""The journal of formats 1 and 2, and the rows of format 3 that are made from it."""

import json
import sqlite3
from typing import Any

import msgspec


class OldJournal:
    """Its times are the wall clock's, which is where the steady clock starts."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def carried_out(self, policy_glob: str) -> list[dict[str, Any]]:
        """Oldest first, without dry runs. Each has its `wearing` and its `outcome` too."""
        rows = self._db.execute(
            "SELECT decision, outcome, wearing FROM journal WHERE policy GLOB ?"
            " AND json_extract(outcome, '$.state') != 'dry_run' ORDER BY id",
            (policy_glob,),
        )
        return [
            json.loads(decision) | {"outcome": json.loads(outcome), "wearing": wearing}
            for decision, outcome, wearing in rows
        ]

    def person_id(self, name: str) -> str | None:
        row = self._db.execute("SELECT uid FROM people WHERE name = ?", (name,)).fetchone()
        return row[0] if row else None

    def put_state(self, policy: str, name: str, owner: int | str | None, value: object) -> None:
        """`owner` is a wearing or a person's lasting id. A timer is "timer:NAME" and its end."""
        owners = (owner if isinstance(owner, sort) else None for sort in (int, str))
        row = (policy, name, *owners, msgspec.msgpack.encode(value))
        self._db.execute("REPLACE INTO state VALUES (?, ?, ?, ?, ?)", row)

    def put_alarm(self, alarm: dict[str, Any]) -> None:
        """With the fields of an `OpenAlarm`."""
        row = (alarm["policy"], alarm["id"], alarm["wearing"], json.dumps(alarm))
        self._db.execute("REPLACE INTO alarms VALUES (?, ?, ?, ?)", row)
