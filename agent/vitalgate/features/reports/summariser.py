"""Sums each day up once it is over, and again if a backlog has added to it."""

import asyncio
from collections.abc import Mapping

import msgspec

from vitalgate.api import Kind
from vitalgate.config.settings import GatewaySettings
from vitalgate.features.reports.archive import Archive, DayReader
from vitalgate.features.reports.days import HOUR_S, Day
from vitalgate.runtime.storage import Storage
from vitalgate.store import space
from vitalgate.store.summaries import Span

_FIRST_LOOK_S = 20.0
_LOOK_EVERY_S = 900.0
_SETTLED_S = 120.0  # The day's last readings are written up to a minute late.
_MAX_DAYS = 366


class Summariser:
    def __init__(
        self, settings: GatewaySettings, kinds: Mapping[str, Kind], storage: Storage
    ) -> None:
        self._zone = settings.time_zone
        self._archive = Archive(settings.data_dir, kinds)
        self._storage = storage

    async def run(self) -> None:
        await asyncio.sleep(_FIRST_LOOK_S)
        while True:
            await self.catch_up(self._storage.clock.time())
            await asyncio.sleep(_LOOK_EVERY_S)

    async def catch_up(self, now: float) -> None:
        yesterday = Day.at(now - _SETTLED_S, self._zone).plus(-1)
        for day in reversed(yesterday.back(_MAX_DAYS)):
            if day.span[0] < now - self._storage.keep_s:
                return
            await self._sum_up(day)

    async def _sum_up(self, day: Day) -> None:
        if not await self._storage.call(
            lambda store: not space.is_disk_full(store) and store.history.summaries.begin(day.span)
        ):
            return
        reader = DayReader(day, HOUR_S, self._archive.kinds)

        def read(piece: Span) -> None:
            reader.add(self._archive.rows(piece))

        def encode() -> dict[str, str]:
            digests = {wearer: each.finish() for wearer, each in reader.wearers.items()}
            return {id: msgspec.json.encode(each).decode() for id, each in digests.items() if each}

        for piece in reader.pieces:
            await asyncio.to_thread(read, piece)
        summaries = await asyncio.to_thread(encode)
        await self._storage.call(lambda store: store.history.summaries.finish(day.span, summaries))
