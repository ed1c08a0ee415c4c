"""A hash chain over every change to the journal, so that an edit from outside shows.

An entry may rightly change (its outcome, an erasure, its age), so the chain is a log beside the
journal: each link holds the digest of one entry as it then stood, or none once it has gone.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass, field

_ROW = "SELECT id, t, policy, key, decision, outcome, id IN outbox FROM journal"


def _digest(row: tuple[object, ...]) -> bytes:
    return hashlib.sha256(json.dumps(row, default=repr).encode()).digest()


def _link(previous: object, entry: object, digest: object) -> bytes:
    return _digest(tuple(e.hex() if isinstance(e, bytes) else e for e in (previous, entry, digest)))


def digest_of(db: sqlite3.Connection, entry: int) -> bytes | None:
    row = db.execute(f"{_ROW} WHERE id = ?", (entry,)).fetchone()
    return _digest(row) if row else None


def extend(db: sqlite3.Connection, entries: Iterable[int]) -> None:
    """Vouch for these entries as they now stand, inside the transaction that changed them."""
    (link,) = db.execute("SELECT link FROM chain ORDER BY id DESC LIMIT 1").fetchone() or (None,)
    for entry in entries:
        digest = digest_of(db, entry)
        link = _link(link, entry, digest)
        db.execute("INSERT INTO chain VALUES (NULL, ?, ?, ?)", (entry, digest, link))


def shorten(db: sqlite3.Connection) -> None:
    """Drop the oldest links, as far as they vouch for nothing that is left."""
    db.execute(
        "DELETE FROM chain WHERE id < coalesce("
        " (SELECT id - 1 FROM chain WHERE entry IN (SELECT id FROM journal) ORDER BY id LIMIT 1),"
        " (SELECT max(id) FROM chain))"
    )


@dataclass
class Verdict:
    """What a check of the chain against the journal has found."""

    entries: int = 0
    head: str = ""
    """The newest link. Kept elsewhere, it shows later whether the chain was cut or rebuilt."""
    faults: list[str] = field(default_factory=list)


def verify(db: sqlite3.Connection, known_head: str | None = None) -> Verdict:
    verdict, digests, previous, head_found = Verdict(), {}, None, not known_head
    with db:
        db.execute("BEGIN")  # One view of both tables, while a gateway writes.
        for id, entry, digest, link in db.execute("SELECT * FROM chain ORDER BY id"):
            if (previous or id == 1) and link != _link(previous, entry, digest):
                verdict.faults.append(f"the chain is broken at entry {entry}")
            previous, digests[entry] = link, digest
            verdict.head = link.hex() if isinstance(link, bytes) else ""
            head_found |= verdict.head == known_head
        for row in db.execute(_ROW):
            verdict.entries += 1
            if (vouched := digests.pop(row[0], None)) != _digest(row):
                verdict.faults.append(f"entry {row[0]} was {'changed' if vouched else 'added'}")
    verdict.faults += [f"entry {id} was removed" for id, digest in digests.items() if digest]
    if not head_found:
        verdict.faults.append("that head is not in the chain: it was cut, rebuilt, or has aged out")
    return verdict
