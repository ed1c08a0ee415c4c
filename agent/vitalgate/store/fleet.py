"""What a gateway keeps of its fleet: who is shared, and when it last heard from the hub."""

import hashlib
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Annotated

import msgspec

from vitalgate.api import Person, VitalgateError
from vitalgate.store.people import EnrolledPerson, People, clean_name


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def key_of_person(person: EnrolledPerson) -> str:
    """What the hub files someone under while they are not shared."""
    return digest(f"person {person.id} {person.consented_at}".encode())


def key_of_wearer(id: str) -> str:
    return digest(f"wearer {id}".encode())


@cache
def _boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return secrets.token_hex(16)


def since_boot_s() -> float:
    """No one can set this clock, and it runs on through a suspend."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Reach(IntEnum):
    """How far an erasure goes. Gateways store these numbers."""

    EVERYWHERE = 0
    ALL_BUT_HOME = 1
    OWN_RECORDS = 2


class Place(msgspec.Struct, frozen=True):
    """How far a gateway has followed the hub's changes to people."""

    epoch: str = ""
    """It differs if the hub has lost its store."""
    revision: Annotated[int, msgspec.Meta(ge=0, le=2**53)] = 0
    stored_at: float = 0.0
    """Of the last of those changes. After a snapshot is restored, revisions are used again."""


@dataclass
class Share:
    """A shared person, as the hub last had them. Whatever differs here is still to be sent."""

    key: str
    home: str | None
    """The gateway that enrolled them, if it is another."""
    consent: str
    consented_at: float
    version: int = 0
    earlier_version: int = 0
    """What that was when they were shared again, which sets it to 0."""
    mark: str = ""
    """The profile's fingerprint. `sent` has those that may have reached the hub since."""
    sent: list[str] = field(default_factory=list)
    bands: dict[str, str] = field(default_factory=dict)
    """The digest of each one's key."""
    dropped: list[str] = field(default_factory=list)
    """Those of bands that were unpaired, in case the hub forgets."""
    revoked: bool = False
    revoking: bool = False
    """Revoked here anew. It is sent even if they were already, since that may have been undone."""
    revocations: int = 0
    failures: int = 0
    ended: bool = False
    """The hub has them no longer, and they are being erased here."""


class FleetState:
    """A gateway's shared people, its place in the hub's changes, and the erasures still to send.

    Methods that do not say `with self._db` belong in the caller's transaction.
    """

    def __init__(self, db: sqlite3.Connection, people: People, now: Callable[[], float]) -> None:
        self._now = now
        self._db = db
        self._people = people

    def join(self, patience_s: float) -> None:
        with self._db:
            self._db.execute(
                "INSERT INTO fleet (id, patience_s) VALUES (1, ?1)"
                " ON CONFLICT DO UPDATE SET patience_s = ?1 WHERE patience_s != ?1",
                (patience_s,),
            )

    def place(self) -> Place:
        return Place(*self._db.execute("SELECT epoch, revision, stored_at FROM fleet").fetchone())

    def move(self, place: Place) -> None:
        self._db.execute(
            "UPDATE fleet SET epoch = ?, revision = ?, stored_at = ?",
            (place.epoch, place.revision, place.stored_at),
        )

    def rewind(self) -> bool:
        """Go back to the start, if an erasure asked for that.

        Call it only once the hub has seen the place, which is what shows a restored snapshot.
        """
        change = "UPDATE fleet SET revision = 0, rewind_due = 0 WHERE rewind_due"
        with self._db:
            return self._db.execute(change).rowcount > 0

    def heard(self, at_s: float) -> None:
        """All that the hub knew at this time since boot is known here. It is seldom written."""
        with self._db:
            self._db.execute(
                "UPDATE fleet SET boot = ?1, heard_s = ?2"
                " WHERE boot != ?1 OR ?2 - heard_s > min(600, patience_s / 4)",
                (_boot(), at_s),
            )

    def is_cut_off(self) -> bool:
        """Time spent switched off cannot be known, so after a reboot it counts as too long."""
        query = "SELECT 1 FROM fleet WHERE boot != ? OR ? - heard_s NOT BETWEEN 0 AND patience_s"
        return self._db.execute(query, (_boot(), since_boot_s())).fetchone() is not None

    def restrict(self, standing: dict[str, Person]) -> dict[str, Person]:
        """A shared person stays revoked until the hub agrees that they are not."""
        shares, cut_off = self.shares(), self.is_cut_off()
        for person in self._people.all() if shares else ():
            if share := shares.get(person.id):
                revoked = person.revoked or share.revoked
                standing[person.name] = replace(
                    standing[person.name],
                    revoked=revoked,
                    cut_off=cut_off,
                    visiting=share.home is not None,
                )
        return standing

    def shares(self) -> dict[str, Share]:
        """By the person's id."""
        rows = self._db.execute("SELECT person, share FROM shares")
        return {id: msgspec.json.decode(text, type=Share) for id, text in rows}

    def share_of(self, person: EnrolledPerson) -> Share | None:
        row = self._db.execute("SELECT share FROM shares WHERE person = ?", (person.id,)).fetchone()
        return msgspec.json.decode(row[0], type=Share) if row else None

    def person_under(self, key: str) -> EnrolledPerson | None:
        query = "SELECT name FROM shares JOIN people ON id = person WHERE key = ?"
        row = self._db.execute(query, (key,)).fetchone()
        return self._people.find(row[0]) if row else None

    def keep(self, person: EnrolledPerson, share: Share) -> None:
        row = (person.id, share.key, share.home, msgspec.json.encode(share).decode())
        self._db.execute("INSERT OR REPLACE INTO shares VALUES (?, ?, ?, ?)", row)

    def drop(self, person: EnrolledPerson) -> None:
        self._db.execute("DELETE FROM shares WHERE person = ?", (person.id,))

    def share(self, name: str, witness: str) -> None:
        person, witness = self._people.own(name), clean_name(witness)
        if not self._has_joined():
            raise VitalgateError("this gateway is in no fleet; run it with [hub] first")
        with self._db:
            before = self.share_of(person)
            share = before or Share(secrets.token_hex(16), None, witness, self._now())
            share.earlier_version = share.version or share.earlier_version
            self.keep(person, replace(share, version=0, mark="", sent=[*share.sent, share.mark]))

    def unshare(self, name: str) -> None:
        person = self._people.own(name)
        if (share := self.share_of(person)) is None:
            raise VitalgateError(f"{person.name} is not shared")
        with self._db:
            self._note({share.key: Reach.ALL_BUT_HOME})
            self.drop(person)

    def note_erasure(self, person: EnrolledPerson, wearers: Iterable[str]) -> None:
        """Leave word for the hub, in a form that names no one."""
        if not self._has_joined():
            return
        # The daemon erases a second time, and by then a namesake may have come under the same id.
        here = self._people.find(person.name)
        is_same = here is not None and here.uid == person.uid
        if share := self.share_of(person) if is_same else None:
            self._note({share.key: Reach.OWN_RECORDS if share.ended else Reach.EVERYWHERE})
        keys = (key_of_person(person), *map(key_of_wearer, wearers))
        self._note(dict.fromkeys(keys, Reach.OWN_RECORDS))
        # Someone whom the hub does not list may have kept a namesake out, so ask for all again.
        if here and not (share and share.version):
            self._db.execute("UPDATE fleet SET rewind_due = 1")

    def unforgotten(self) -> dict[str, Reach]:
        """What the hub is still to be told to forget."""
        rows = self._db.execute("SELECT key, reach FROM unforgotten ORDER BY rowid")
        return {key: Reach(reach) for key, reach in rows}

    def casualties_under(self, key: str) -> list[int]:
        """The wearings that were casualties on the sensor that a key stands for."""
        rows = self._db.execute(
            "SELECT own.id, own.wearer, body.wearer FROM wearings own JOIN wearings body"
            " ON body.id = coalesce(own.merged_into, own.id)"
            " WHERE body.held OR body.cause = 'handed_over'"
        )
        return [id for id, *labels in rows if key in map(key_of_wearer, labels)]

    def forgotten(self, key: str) -> None:
        with self._db:
            self._db.execute("DELETE FROM unforgotten WHERE key = ?", (key,))

    def _note(self, erasures: dict[str, Reach]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO unforgotten VALUES (?, ?)", erasures.items())

    def _has_joined(self) -> bool:
        return self._db.execute("SELECT 1 FROM fleet").fetchone() is not None
