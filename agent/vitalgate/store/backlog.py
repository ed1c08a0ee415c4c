"""Frames of the past that wait to be read. Each hangs from a wearing, and is erased with it."""

import sqlite3
from collections.abc import Collection, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from vitalgate.api import Frame
from vitalgate.store.wearings import StoredWearings


class Waiting(NamedTuple):
    """These are the frames that one device has sent for one body."""

    wearing: int
    wearer: str
    people: frozenset[str]
    """By lasting id."""
    rows: list[int]
    frames: list[Frame]

    @property
    def owner(self) -> object:
        """A person may have several wearings, of which some are only for the past."""
        return self.wearer, self.people or self.wearing


def pack(frame: Frame) -> bytes:
    samples = frame.samples.astype("<f8").tobytes()
    offsets = None if frame.offsets_s is None else frame.offsets_s.astype("<f8").tobytes()
    rate_hz = frame.rate_hz and float(frame.rate_hz)
    fields = frame.signal, float(frame.t), rate_hz, frame.samples.shape, samples, offsets
    return msgspec.msgpack.encode(fields)


def _unpack(device: str, packed: bytes) -> list[Frame]:
    return [
        Frame(
            device,
            signal,
            t,
            np.frombuffer(samples, "<f8").reshape(shape).copy(),
            rate_hz,
            offsets and np.frombuffer(offsets, "<f8").copy(),
            stored=True,
        )
        for signal, t, rate_hz, shape, samples, offsets in msgspec.msgpack.decode(packed)
    ]


class StoredBacklog:
    """The table of frames that have been acknowledged and are not yet in the history."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(
        self, device: str, wearer: str, people: Collection[str], t: float, packed: Sequence[bytes]
    ) -> None:
        """Nothing is kept if one of the `people`, by lasting id, has been erased meanwhile."""
        db, known = self._db, "SELECT 1 FROM people WHERE uid = ?"
        with db:
            db.execute("BEGIN IMMEDIATE")
            if all(db.execute(known, (each,)).fetchone() for each in people):
                frames = msgspec.msgpack.encode([msgspec.Raw(each) for each in packed])
                row = StoredWearings(db).at(wearer, t), device, frames
                db.execute("INSERT INTO backlog VALUES (NULL, ?, ?, ?)", row)

    def sizes(self) -> dict[str, int]:
        return dict(self._db.execute("SELECT device, sum(length(frames)) FROM backlog GROUP BY 1"))

    def of(self, device: str) -> list[Waiting]:
        found: dict[object, Waiting] = {}
        for id, wearing, wearer, packed in self._db.execute(
            "SELECT b.id, wearing, wearer, frames FROM backlog b JOIN wearings w ON w.id = wearing"
            " WHERE device = ? ORDER BY b.id",
            (device,),
        ):
            query = "SELECT person FROM wearing_people WHERE wearing = ?"
            people = frozenset(each for (each,) in self._db.execute(query, (wearing,)))
            new = Waiting(wearing, wearer, people, [], [])
            waiting = found.setdefault(new.owner, new)
            waiting.rows.append(id)
            waiting.frames.extend(_unpack(device, packed))
        return list(found.values())

    def remove(self, rows: Sequence[int]) -> None:
        with self._db:
            self._db.executemany("DELETE FROM backlog WHERE id = ?", [(id,) for id in rows])
