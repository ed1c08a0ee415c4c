"""Sends a log to the hub. The hub says where it ends, so the gateway writes nothing for it."""

from collections.abc import Iterator
from typing import Protocol

import msgspec

from vitalgate.features.hub.member.link import Link
from vitalgate.features.hub.messages import Append, Log, Record
from vitalgate.features.hub.wire import MAX_ITEM_BYTES, fits

_MAX_RECORDS = 100
_ESSENTIALS = ("id", "t", "policy", "action", "granted", "wearer", "summary")


class Feed(Protocol):
    log: Log

    async def resume(self, position: str) -> None:
        """Go on after this record, or from the start if it is empty."""

    async def take(self) -> list[Record]:
        """The next records, once there are any. Asking means that the last ones have arrived."""


async def forward(feed: Feed, link: Link) -> None:
    position = await link.call(Append(feed.log, None, []), str)
    await feed.resume(position)
    while True:
        records = await feed.take()
        erasures = link.erasures
        for batch in _batches(records):
            async with link.appending[feed.log]:
                before, is_current = position, link.erasures == erasures
                if is_current:
                    position = await link.call(Append(feed.log, position, batch), str)
            # It stays where it was if all were about someone who has been erased.
            if not is_current or position not in (before, batch[-1].position):
                await feed.resume(position)
                break


def _batches(records: list[Record]) -> Iterator[list[Record]]:
    batch, size = list[Record](), 0
    for record in records:
        if not fits(record):  # It must not hold up the rest.
            kept = {name: record.body.get(name) for name in _ESSENTIALS}
            record.body = {k: v[:500] if isinstance(v, str) else v for k, v in kept.items()}
            record.body["shortened"] = True
        cost = len(msgspec.json.encode(record))
        if batch and (len(batch) == _MAX_RECORDS or size + cost > MAX_ITEM_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(record)
        size += cost
    if batch:
        yield batch
