"""Each wearer's past days in brief, so that a month need not be read minute by minute.

They only repeat the history: whatever changes it deletes those that it touches.
"""

import json
import sqlite3
from collections.abc import Collection, Mapping

LEAD_S = 900.0
"""A day also rests on the readings this long before it, which may still hold at midnight."""
# This wearer's row says that the day is done for everyone or, with no summary, that it is begun.
_EVERYONE = ""
_NOTHING = "{}"

Span = tuple[float, float]


class Summaries:
    """The table of days in brief, by wearer id."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def get(self, wearer: str, day: Span) -> str | None:
        """Its JSON, or None if it has still to be worked out."""
        row = self._db.execute(
            "SELECT summary FROM summaries WHERE since = ? AND until = ? AND wearer IN (?, ?)"
            " ORDER BY wearer DESC",
            (*day, wearer, _EVERYONE),
        ).fetchone()
        return row[0] if row else None

    def wearers(self) -> set[str]:
        query = "SELECT DISTINCT wearer FROM summaries WHERE wearer != ?"
        return {wearer for (wearer,) in self._db.execute(query, (_EVERYONE,))}

    def begin(self, day: Span) -> bool:
        """Call before reading the day's history. False if there is nothing to do."""
        query = "SELECT 1 FROM history WHERE t >= ? AND t < ? LIMIT 1"
        if self.get(_EVERYONE, day) or not self._db.execute(query, day).fetchone():
            return False
        with self._db:
            self._db.execute("REPLACE INTO summaries VALUES (?, ?, ?, NULL)", (*day, _EVERYONE))
        return True

    def finish(self, day: Span, summaries: Mapping[str, str]) -> None:
        """Keep them, unless the day's history has changed since `begin`."""
        with self._db:
            if self._db.execute(
                "UPDATE summaries SET summary = ? WHERE since = ? AND until = ? AND wearer = ?",
                (_NOTHING, *day, _EVERYONE),
            ).rowcount:
                rows = ((*day, wearer, summary) for wearer, summary in summaries.items())
                self._db.executemany("INSERT OR IGNORE INTO summaries VALUES (?, ?, ?, ?)", rows)

    # The rest are called inside the transaction that changes the history.

    def outdate(self, wearer: str, first: float, last: float) -> None:
        self._db.execute(
            "DELETE FROM summaries WHERE until > ? AND since <= ? AND wearer IN (?, ?)",
            (first, last + LEAD_S, wearer, _EVERYONE),
        )

    def prune(self, before: float) -> None:
        self._db.execute("DELETE FROM summaries WHERE since < ?", (before,))

    def erase(self, wearers: Collection[str], name: str) -> None:
        """Their days are worked out again, since a sensor of theirs may have been on others too."""
        self._db.execute("DELETE FROM summaries WHERE summary IS NULL")
        for wearer, since in self._db.execute(
            "SELECT wearer, since FROM summaries"
            " WHERE instr(summary, ?) OR wearer IN (SELECT value FROM json_each(?))",
            (json.dumps(name, ensure_ascii=False), json.dumps(list(wearers))),
        ).fetchall():
            self.outdate(wearer, since, since)
