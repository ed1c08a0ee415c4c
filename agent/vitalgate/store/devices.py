"""Paired devices and terminals, and the keys by which they prove themselves."""

import secrets
import sqlite3
from collections.abc import Mapping, Sequence
from itertools import groupby

from vitalgate.api import Terminal, VitalgateError
from vitalgate.engine.intake.checks import check_id
from vitalgate.engine.roster import Pairing
from vitalgate.store.people import People
from vitalgate.store.vault import Vault


def _new_key(id: str) -> bytes:
    """Text, so that the key someone pastes is the very key that signs."""
    check_id(id)
    return secrets.token_hex(32).encode()


class Devices:
    """The tables of paired devices and of terminals."""

    def __init__(self, db: sqlite3.Connection, vault: Vault, people: People) -> None:
        self._db = db
        self._vault = vault
        self._people = people

    def pair(self, device: str, names: Sequence[str], *, signed: bool) -> bytes | None:
        """Give a device to a person, or to several to share. Returns the key it must sign with."""
        key, ids = _new_key(device), {self._people.get(name).id for name in names}
        if any(person.id == device for person in self._people.all()) and ids != {device}:
            raise VitalgateError(f"{device!r} is a person's id; give the device another")
        with self._db:
            sealed = self._vault.seal(key, "key", device) if signed else None
            self._db.execute("DELETE FROM devices WHERE id = ?", (device,))
            self._db.execute(
                "INSERT INTO devices VALUES (?, ?, ?, 0)", (device, sealed, len(ids) > 1)
            )
            self._db.executemany("INSERT INTO pairings VALUES (?, ?)", [(device, id) for id in ids])
            self.note_pairing(device)
        return key if signed else None

    def unpair(self, device: str) -> None:
        with self._db:
            if not self._db.execute("DELETE FROM devices WHERE id = ?", (device,)).rowcount:
                raise VitalgateError(f"no device {device!r} is paired")

    def pairings(self) -> dict[str, Pairing]:
        """A person's own devices make one wearer, under their id. A shared one is its own."""
        rows = self._db.execute(
            "SELECT d.id, iif(shared, d.id, p.id), sealed_key, name FROM devices d"
            " JOIN pairings ON device = d.id JOIN people p ON p.id = person ORDER BY d.id, name"
        )
        return {
            id: Pairing(
                wearer,
                tuple(row[-1] for row in group),
                sealed and self._vault.open(sealed, "key", id),
            )
            for (id, wearer, sealed), group in groupby(rows, key=lambda row: row[:-1])
        }

    def counters(self) -> dict[str, float]:
        return dict(self._db.execute("SELECT id, counter FROM devices"))

    def save_counters(self, counters: Mapping[str, float]) -> None:
        with self._db:
            self._db.executemany("UPDATE devices SET counter = ?2 WHERE id = ?1", counters.items())

    def add_terminal(self, id: str, policy: str, target: str) -> bytes:
        key = _new_key(id)
        with self._db:
            row = (id, policy, target, self._vault.seal(key, "terminal key", id))
            self._db.execute("INSERT OR REPLACE INTO terminals VALUES (?, ?, ?, ?)", row)
        return key

    def remove_terminal(self, id: str) -> None:
        with self._db:
            if not self._db.execute("DELETE FROM terminals WHERE id = ?", (id,)).rowcount:
                raise VitalgateError(f"there is no terminal {id!r}")

    def terminals(self) -> dict[str, Terminal]:
        return {
            id: Terminal(
                id=id, policy=policy, target=target, key=self._vault.open(key, "terminal key", id)
            )
            for id, policy, target, key in self._db.execute("SELECT * FROM terminals")
        }

    def note_pairing(self, device: str) -> None:
        """Erasing its people now erases what it measured before, unless that was of a casualty."""
        self._db.execute("INSERT OR IGNORE INTO ever_paired SELECT * FROM pairings")
        self._db.execute(
            "INSERT OR IGNORE INTO wearing_people SELECT w.id, uid FROM wearings w, pairings"
            " JOIN people p ON p.id = person WHERE wearer = ?1 AND device = ?1 AND NOT held"
            " AND coalesce(cause, 'left') IN ('left', 'removed')",
            (device,),
        )
