"""Incidents, who is in them, and the records of those who have left."""

import sqlite3
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from vitalgate.api import VitalgateError

# A record reaches back, so that an incident that is opened late misses nothing. A frame's samples
# are a little older than its arrival, and an enrolled person's wearing may be years old.
_JOIN = """
    INSERT INTO casualties (id, incident, wearer, wearing, since)
    SELECT :id, :incident, wearer, id, max(
        iif(id IN (SELECT wearing FROM wearing_people), :now - 3600, min(:now, began - 2)),
        :now - 86400,
        (SELECT coalesce(max(until), 0) FROM casualties WHERE wearing = :wearing)
    ) FROM wearings WHERE id = :wearing
    AND NOT EXISTS (SELECT 1 FROM casualties WHERE wearing = :wearing AND until IS NULL)
"""


@dataclass(frozen=True)
class Incident:
    """This is one call-out. At most one is open."""

    id: int
    name: str
    opened: float
    closed: float | None


@dataclass(frozen=True)
class Casualty:
    """This is one wearing's time on the board. Its sensor's next has the same `wearer`."""

    id: str
    incident: int
    wearer: str
    since: float
    until: float | None
    wearing: int


class Incidents:
    """These are the stored incidents and casualties."""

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

    def join(self, wearings: Sequence[int], now: datetime) -> None:
        """Add them to the open incident. If there is none, one opens."""
        incident = self.current() or self.open(f"Incident of {now:%d %b %H:%M}", now.timestamp())
        common = {"incident": incident.id, "now": now.timestamp()}
        with self._db:
            self._db.executemany(
                _JOIN, [common | {"id": str(uuid.uuid4()), "wearing": each} for each in wearings]
            )

    def follow_wearings(self) -> list[tuple[Casualty, str]]:
        """A casualty who has turned out to be someone else becomes them. Gives those whose wearing
        has ended in any other way, each with the cause."""
        merged = (
            "SELECT c.id, since, body, b.wearer FROM casualties c JOIN bodies b USING (wearing)"
            " WHERE until IS NULL AND body != wearing"
        )
        earlier = "UPDATE casualties SET since = min(since, ?) WHERE wearing = ? AND until IS NULL"
        move = "UPDATE casualties SET wearing = ?, wearer = ? WHERE id = ?"
        with self._db:
            for id, since, body, wearer in self._db.execute(merged).fetchall():
                if self._db.execute(earlier, (since, body)).rowcount:
                    self._db.execute("DELETE FROM casualties WHERE id = ?", (id,))
                else:
                    self._db.execute(move, (body, wearer, id))
        ended = self._db.execute(
            "SELECT c.id, cause FROM casualties c JOIN wearings w ON w.id = wearing"
            " WHERE until IS NULL AND cause NOT NULL"
        )
        return [(self.casualty(id), cause) for id, cause in ended.fetchall()]

    def left(self) -> list[int]:
        """The unpaired wearings that are archived, and that the engine has still to end."""
        rows = self._db.execute(
            "SELECT w.id FROM casualties JOIN wearings w ON w.id = wearing WHERE until NOT NULL"
            " AND cause IS NULL AND w.id NOT IN (SELECT wearing FROM wearing_people)"
        )
        return [id for (id,) in rows]

    def present(self) -> list[Casualty]:
        return self._casualties("WHERE until IS NULL")

    def casualties(self, incident: int) -> list[Casualty]:
        return self._casualties("WHERE incident = ?", self.get(incident).id)

    def casualty(self, id: str) -> Casualty:
        for found in self._casualties("WHERE id = ?", id):
            return found
        raise VitalgateError(f"no casualty {id[:64]!r}")

    def archive(self, id: str, until: float, record: str, *, to_send: bool) -> None:
        """Inside the caller's transaction. `record` is JSON."""
        self._db.execute(
            "UPDATE casualties SET until = ?, to_send = ?, record = ? WHERE id = ?",
            (until, to_send, record, id),
        )

    def archived(self, id: str) -> str:
        (text,) = self._db.execute("SELECT record FROM casualties WHERE id = ?", (id,)).fetchone()
        return str(text)

    def to_send(self) -> list[Casualty]:
        """Handed over, and not yet in the outbox."""
        return self._casualties("WHERE to_send")

    def mark_queued(self, id: str) -> None:
        with self._db:
            self._db.execute("UPDATE casualties SET to_send = 0 WHERE id = ?", (id,))

    def _incidents(self, clause: str, *arguments: object) -> list[Incident]:
        rows = self._db.execute(f"SELECT * FROM incidents {clause}", arguments)
        return [Incident(*row) for row in rows]

    def _casualties(self, clause: str, *arguments: object) -> list[Casualty]:
        columns = "id, incident, wearer, since, until, wearing"
        query = f"SELECT {columns} FROM casualties {clause} ORDER BY rowid"
        return [Casualty(*row) for row in self._db.execute(query, arguments)]
