"""The journal as a log of changes, read off the chain, which numbers every one of them."""

import json
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass, replace

from vitalgate.api import Audience
from vitalgate.store import Store, chain
from vitalgate.store.journal import Entry

_MARK_BYTES = 12


@dataclass(frozen=True)
class Bookmark:
    """A reader's place in the chain."""

    link: int = 0
    newest_entry: int = 0
    """Among the links so far. Entries are numbered upwards, so a higher one is a new decision."""


@dataclass(frozen=True)
class Change:
    """A new decision, or a later state of one."""

    mark: str
    """From its link's hash. After a restore numbers are used again, but these are not."""
    is_new: bool
    entry: Entry


def after_newest_of(db: sqlite3.Connection, marks: Collection[str]) -> Bookmark | None:
    (link,) = db.execute(
        "SELECT max(id) FROM chain"
        " WHERE lower(hex(substr(link, 1, ?))) IN (SELECT value FROM json_each(?))",
        (_MARK_BYTES, json.dumps(list(marks))),
    ).fetchone()
    if link is None:
        return None
    return Bookmark(
        link, db.execute("SELECT max(entry) FROM chain WHERE id <= ?", (link,)).fetchone()[0]
    )


def count_after(db: sqlite3.Connection, cursor: Bookmark) -> int:
    return int(db.execute("SELECT count(*) FROM chain WHERE id > ?", (cursor.link,)).fetchone()[0])


def read(
    store: Store, reader: Audience, cursor: Bookmark, most: int
) -> tuple[list[Change], Bookmark]:
    """Each decision, and each later state of it that still stands. What is deleted is left out."""
    query = "SELECT id, entry, digest, link FROM chain WHERE id > ? ORDER BY id LIMIT ?"
    changes = []
    for id, number, digest, link in store.db.execute(query, (cursor.link, most)).fetchall():
        is_new, stands = number > cursor.newest_entry, digest == chain.digest_of(store.db, number)
        cursor = Bookmark(id, max(number, cursor.newest_entry))
        if (is_new or stands) and (entry := store.journal.get(reader, number)):
            # An outcome that came later has a link of its own, and keeps its place in the order.
            entry = entry if stands else replace(entry, outcome=None)
            changes.append(Change(link[:_MARK_BYTES].hex(), is_new, entry))
    return changes, cursor
