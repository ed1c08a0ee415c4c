"""What retention and a person's export need of incidents, which are a feature."""

import json
import sqlite3
from typing import Any


def prune(db: sqlite3.Connection, before: float) -> None:
    with db:
        db.execute("DELETE FROM incidents WHERE closed < ?", (before,))
        db.execute("DELETE FROM casualties WHERE until < ?", (before,))


def archived_records(db: sqlite3.Connection, wearer: str) -> list[Any]:
    query = "SELECT record FROM casualties WHERE wearer = ? AND until NOT NULL ORDER BY rowid"
    return [json.loads(text) for (text,) in db.execute(query, (wearer,))]
