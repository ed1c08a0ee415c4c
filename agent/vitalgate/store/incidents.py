"""Incidents, who is in them, and the records of those who have left."""

import json
import sqlite3
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from vitalgate.api import VitalgateError


@dataclass(frozen=True)
class Incident:
    id: int
    name: str
    opened: float
    closed: float | None


@dataclass(frozen=True)
class Casualty:
    """One person's time on the board. A sensor's next wearer has the same `wearer`, not `id`."""

    id: str
    incident: int
    wearer: str
    since: float
    until: float | None
    wearing: int


class Incidents:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def all(self) -> list[Incident]:
        """Newest first."""
        return self._incidents("ORDER BY id DESC")

    def current(self) -> Incident | None:
        return next(iter(self._incidents("WHERE closed IS NULL")), None)

    def get(self, id: int) -> Incident:
        for found in self._incidents("WHERE id = ?", id if abs(id) < 2**63 else 0):
            return found
        raise VitalgateError(f"no incident {id}")

    def open(self, name: str, now: float) -> Incident:
        """Start one, or give this name to the one that is open."""
        with self._db:
            rename = "UPDATE incidents SET name = ? WHERE closed IS NULL"
            if not self._db.execute(rename, (name,)).rowcount:
                self._db.execute("INSERT INTO incidents VALUES (NULL, ?, ?, NULL)", (name, now))
        return self._incidents("WHERE closed IS NULL")[0]

    def close(self, now: float) -> None:
        """Inside the caller's transaction."""
        self._db.execute("UPDATE incidents SET closed = ? WHERE closed IS NULL", (now,))

    def join(self, incident: int, since: Mapping[int, float]) -> None:
        """Each wearing's record starts then, but never before its last one ended."""
        with self._db:
            self._db.executemany(
                "INSERT INTO casualties (id, incident, wearer, wearing, since) SELECT"
                " ?1, ?2, wearer,"
                " id, max(?4, (SELECT coalesce(max(until), 0) FROM casualties WHERE wearing = ?3))"
                " FROM wearings WHERE id = ?3 AND cause IS NULL",
                [(str(uuid.uuid4()), incident, wearing, t) for wearing, t in since.items()],
            )

    def follow_wearings(self) -> None:
        """A casualty who has turned out to be someone else becomes them, or their sensor alone."""
        ended = (
            "SELECT c.id, since, body, b.wearer, merged_into FROM casualties c JOIN bodies b"
            " USING (wearing)"
            " JOIN wearings w ON w.id = c.wearing WHERE until IS NULL AND cause NOT NULL"
        )
        earlier = "UPDATE casualties SET since = min(since, ?) WHERE wearing = ? AND until IS NULL"
        with self._db:
            for id, since, body, wearer, merged in self._db.execute(ended).fetchall():
                if not merged or self._db.execute(earlier, (since, body)).rowcount:
                    self._db.execute("DELETE FROM casualties WHERE id = ?", (id,))
                else:
                    move = "UPDATE casualties SET wearing = ?, wearer = ? WHERE id = ?"
                    self._db.execute(move, (body, wearer, id))

    def left_but_open(self) -> list[int]:
        """The unpaired wearings whose casualty is archived, and that the engine has still to
        end."""
        rows = self._db.execute(
            "SELECT w.id FROM casualties JOIN wearings w ON w.id = wearing WHERE until NOT NULL"
            " AND cause IS NULL AND w.id NOT IN (SELECT wearing FROM wearing_people)"
        )
        return [id for (id,) in rows]

    def present(self) -> list[Casualty]:
        return self._casualties("WHERE until IS NULL")

    def casualties(self, incident: int) -> list[Casualty]:
        return self._casualties("WHERE incident = ?", incident)

    def casualty(self, id: str) -> Casualty:
        for found in self._casualties("WHERE id = ?", id):
            return found
        raise VitalgateError(f"no casualty {id[:64]!r}")

    def of_wearer(self, wearer: str) -> list[Casualty]:
        return self._casualties("WHERE wearer = ?", wearer)

    def archive(self, record: Mapping[str, Any], *, to_send: bool) -> None:
        """Inside the caller's transaction."""
        self._db.execute(
            "UPDATE casualties SET until = ?, to_send = ?, record = ? WHERE id = ?",
            (record["until"], to_send, json.dumps(record), record["id"]),
        )

    def archived(self, id: str) -> dict[str, Any]:
        (text,) = self._db.execute("SELECT record FROM casualties WHERE id = ?", (id,)).fetchone()
        return dict(json.loads(text))

    def to_send(self) -> list[Casualty]:
        """Handed over, and not yet in the outbox."""
        return self._casualties("WHERE to_send")

    def mark_queued(self, id: str) -> None:
        with self._db:
            self._db.execute("UPDATE casualties SET to_send = 0 WHERE id = ?", (id,))

    def prune(self, before: float) -> None:
        with self._db:
            self._db.execute("DELETE FROM incidents WHERE closed < ?", (before,))
            self._db.execute("DELETE FROM casualties WHERE until < ?", (before,))

    def _incidents(self, clause: str, *arguments: object) -> list[Incident]:
        rows = self._db.execute(f"SELECT * FROM incidents {clause}", arguments)
        return [Incident(*row) for row in rows]

    def _casualties(self, clause: str, *arguments: object) -> list[Casualty]:
        columns = "id, incident, wearer, since, until, wearing"
        query = f"SELECT {columns} FROM casualties {clause} ORDER BY rowid"
        return [Casualty(*row) for row in self._db.execute(query, arguments)]
