"""Each gateway's newest status.

Every node hears them all. The store has a copy of what the console shows, so that a gateway which
is cut off is not forgotten at a restart. A silent gateway is shown from that copy, which is how an
erasure reaches every node.
"""

import re
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from vitalgate.config.hub import Ticket
from vitalgate.features.hub.messages import SentAlarm, Status, ViewRow, Voucher
from vitalgate.features.hub.node.streams import EncryptedStream, OvertakenError, StreamItem
from vitalgate.store.fleet import digest

_VOUCHER_S = 60.0
# The last that was known of a casualty is worth showing, as stale, but not for ever.
_ROWS_S = 3600.0
_SAVE_EVERY_S = 600.0
_NODES_AGREE_S = 10.0
"""By then every node has heard of a new ticket."""
# A change in one of these is stored at once. A pulse or a speed waits.
_NEWS_IN_A_ROW = ("wearer", "about", "triage", "emergency", "rung")


class LastStatus(msgspec.Struct):
    """The part of a gateway's status that the hub stores, with when it was heard."""

    status: Status
    heard_at: float
    ticket: str
    """A digest of the key that it came under."""
    holds_people: bool


class Heard(NamedTuple):
    """A gateway's status as the console shows it."""

    status: Status
    silent_s: float
    online: bool


class _Live(NamedTuple):
    last: LastStatus
    at: float
    """By the monotonic clock."""

    @property
    def online(self) -> bool:
        return time.monotonic() - self.at < 3 * self.last.status.every_s + 2


@dataclass(frozen=True)
class StatusStore:
    """The stream that holds the last status of each gateway."""

    stream: EncryptedStream[LastStatus]
    erased_among: Callable[[Iterable[str]], Awaitable[set[str]]]

    async def save(self, gateway: str, last: LastStatus) -> None:
        """It is left alone if another node has stored a later one."""
        item = await self.stream.last(gateway)
        if item and item.value.ticket == last.ticket and item.value.heard_at >= last.heard_at:
            return
        keys = {key for row in _rows(last.status) for key in _about(row) or () if last.holds_people}
        # Problems are left out, since nothing says whom they are about.
        status = replace(last.status, problems=[], vouchers=[], receipts=[])
        status = _without(status, await self.erased_among(keys))
        await self.stream.put(
            gateway, replace(last, status=status), after=item.sequence if item else 0
        )
        for key in await self.erased_among(keys):  # An erasure may have run meanwhile.
            await self.forget(key, gateway)

    async def forget(self, key: str, gateway: str = "*", name: str | None = None) -> None:
        """`name` finds a shared person in rows that do not say whom they are about."""
        async for item in self.stream.scan(gateway):
            last = item.value
            status = _without(last.status, {key}, name if last.holds_people else None)
            if status != last.status:
                with suppress(OvertakenError):  # The scan comes to the newer one too.
                    await self.stream.put(
                        item.subject, replace(last, status=status), after=item.sequence
                    )


class Statuses:
    """What one node knows of how every gateway stands."""

    def __init__(self, keep_s: float) -> None:
        self._keep_s = keep_s
        self.members: Mapping[str, Ticket] = {}
        self._live: dict[str, _Live] = {}
        self._unchecked: set[str] = set()
        self._stored: dict[str, StreamItem[LastStatus]] = {}
        self._read = ("", 0)
        self._vouching: dict[str, _Live] = {}

    def hear(self, sender: Ticket, status: Status) -> None:
        last = LastStatus(status, time.time(), digest(sender.key), sender.role != "reporter")
        self._live[sender.name] = live = _Live(last, time.monotonic())
        self._unchecked.add(sender.name)
        if status.vouchers and last.holds_people:
            self._vouching[sender.name] = live
        else:
            self._vouching.pop(sender.name, None)

    def of(self, gateway: str) -> Heard | None:
        """An unanswered alarm stays for as long as any record would, and its rows with it."""
        if live := self._live.get(gateway):
            return Heard(live.last.status, time.monotonic() - live.at, live.online)
        if (last := self._last(gateway)) is None:
            return None
        status, silent_s = last.status, max(time.time() - last.heard_at, 0)
        waiting = any(each.urgent and not each.answered for each in status.alarms("responders"))
        if silent_s > (self._keep_s if waiting else _ROWS_S):
            status = replace(status, alerts=[], silent_alerts=[], views={})
        return Heard(status, silent_s, online=False)

    def admit(self, members: Mapping[str, Ticket]) -> None:
        """What was said under a ticket ends with it, even if its name is given another."""
        same = {name for name, ticket in members.items() if ticket == self.members.get(name)}
        self.members = members
        self._live = {name: each for name, each in self._live.items() if name in same}
        self._vouching = {name: each for name, each in self._vouching.items() if name in same}

    def vouchers(self, people: Iterable[str], *, besides: str) -> list[Voucher]:
        wanted = set(people)
        return [
            voucher
            for name, live in self._vouching.items()
            if name != besides and time.monotonic() - live.at < _VOUCHER_S
            for voucher in live.last.status.vouchers
            if voucher.person in wanted
        ]

    async def synchronise(self, store: StatusStore) -> None:
        """Store what is news, and take up what other nodes and erasures have written."""
        await self._follow(store)
        silent = {name: live for name, live in self._live.items() if not live.online}
        for name in [*self._unchecked, *silent.keys() - self._unchecked]:
            self._unchecked.discard(name)
            live = self._live.get(name)
            if live and (name in silent or self._is_news(name, live.last)):
                with suppress(OvertakenError):
                    await store.save(name, live.last)
        await self._follow(store)
        for name, live in silent.items():
            if self._live.get(name) is live:
                del self._live[name]
        for name, item in list(self._stored.items()):
            if not self._last(name) and time.time() - item.stored_at > _NODES_AGREE_S:
                await store.stream.delete(item.sequence)
                del self._stored[name]

    async def _follow(self, store: StatusStore) -> None:
        epoch, end = await store.stream.head()
        if epoch != self._read[0] or end < self._read[1]:
            self._stored, self._read = {}, (epoch, 0)
        if end > self._read[1]:
            async for item in store.stream.scan(after=self._read[1]):
                self._stored[item.subject], self._read = item, (epoch, item.sequence)

    def _last(self, gateway: str) -> LastStatus | None:
        item, ticket = self._stored.get(gateway), self.members.get(gateway)
        return item.value if item and ticket and item.value.ticket == digest(ticket.key) else None

    def _is_news(self, gateway: str, new: LastStatus) -> bool:
        old = self._last(gateway)
        is_recent = old and new.heard_at - old.heard_at < _SAVE_EVERY_S
        return not (old and is_recent and _gist(old.status) == _gist(new.status))


def _rows(status: Status) -> list[SentAlarm | ViewRow]:
    return [*status.alarms("responders"), *(row for rows in status.views.values() for row in rows)]


def _gist(status: Status) -> set[str]:
    return {
        repr(
            replace(row, text="", place=None)
            if isinstance(row, SentAlarm)
            else [*map(row.get, _NEWS_IN_A_ROW)]
        )
        for row in _rows(status)
    }


def _about(row: SentAlarm | ViewRow) -> list[str] | None:
    """None from a gateway that is too old to say."""
    keys = row.about if isinstance(row, SentAlarm) else row.get("about")
    if not isinstance(keys, list):
        return None
    return [key for key in keys if isinstance(key, str) and key.isalnum() and len(key) == 32]


def _without(status: Status, keys: Collection[str], name: str | None = None) -> Status:
    def stays(row: SentAlarm | ViewRow) -> bool:
        if (about := _about(row)) is not None:
            return not any(key in keys for key in about)
        written = re.escape(msgspec.json.encode(name).decode()[1:-1])
        return not (
            name and re.search(rf"(?<!\w){written}(?!\w)", msgspec.json.encode(row).decode())
        )

    return replace(
        status,
        alerts=list(filter(stays, status.alerts)),
        silent_alerts=list(filter(stays, status.silent_alerts)),
        views={view: list(filter(stays, rows)) for view, rows in status.views.items()},
    )
