"""Reads the past on a connection of its own, so that the store's thread stays free for doors."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from vitalgate.api import Kind, VitalgateError
from vitalgate.features.reports.catalogue import UNCHARTED
from vitalgate.features.reports.days import HOUR_S, Day
from vitalgate.features.reports.digest import Digest, Digester
from vitalgate.store.database import connect
from vitalgate.store.history import History, Row
from vitalgate.store.summaries import LEAD_S, Span

_KEPT_EVERY_S = 60.0  # So a stored reading stands for those of the next minute too.
_READ_AT_ONCE_S = 900
_DIGEST = msgspec.json.Decoder(Digest)


def pieces(since: float, until: float) -> Iterator[Span]:
    """Short reads hold little memory, and never keep an erasure waiting."""
    for start in range(int(since), int(until), _READ_AT_ONCE_S):
        yield start, min(start + _READ_AT_ONCE_S, until)


def value_of(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # Infinity
        return None


class DayReader:
    """Digests a day's rows, for each wearer in them."""

    def __init__(self, day: Day, slot_s: float, kinds: Mapping[str, Kind]) -> None:
        since, until = day.span
        self.pieces = pieces(since - LEAD_S, until)
        holds_s = defaultdict(
            lambda: 2 * _KEPT_EVERY_S,
            {name: kind.valid_s + _KEPT_EVERY_S for name, kind in kinds.items()},
        )
        self.wearers = defaultdict[str, Digester](
            lambda: Digester(since, until, slot_s, holds_s.__getitem__)
        )

    def add(self, rows: list[Row]) -> None:
        for t, wearer, kind, text, _ in rows:
            if kind not in UNCHARTED:
                self.wearers[wearer].add(t, kind, value_of(text))


class Archive:
    def __init__(self, data_dir: Path, kinds: Mapping[str, Kind]) -> None:
        self._data_dir = data_dir
        self.kinds = kinds

    @contextmanager
    def opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(connect(self._data_dir, read_only=True)) as db:
                yield db
        except sqlite3.Error as error:
            raise VitalgateError(f"the history could not be read: {error}") from None

    def rows(self, span: Span, wearer: str | None = None) -> list[Row]:
        with self.opened() as db:
            return History(db).between(*span, wearer)

    def day(self, wearer: str, day: Day, slot_s: float, now: float) -> Digest:
        reader = DayReader(day, slot_s, self.kinds)
        with self.opened() as db:
            for piece in reader.pieces:
                reader.add(History(db).between(*piece, wearer))
        return reader.wearers[wearer].finish(now)

    def hours(self, wearer: str, days: list[Day], now: float) -> list[Digest]:
        """Each day by the hour, from its summary where it has one."""
        with self.opened() as db:
            stored = [History(db).summaries.get(wearer, day.span) for day in days]
        return [
            _DIGEST.decode(text) if text else self.day(wearer, day, HOUR_S, now)
            for day, text in zip(days, stored, strict=True)
        ]
