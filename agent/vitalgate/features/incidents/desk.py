"""Opens and closes incidents, keeps their casualties on the board, and archives who leaves."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from vitalgate.api import VitalgateError
from vitalgate.engine.core import Engine
from vitalgate.features.incidents import board
from vitalgate.features.incidents.courier import Courier
from vitalgate.features.incidents.records import Record, records_of
from vitalgate.runtime.gateway import Gateway
from vitalgate.store import Store
from vitalgate.store.incidents import Casualty, Incident

_EVERY_S = 1.0
_TIME_TO_TAKE_OFF_S = 60.0
_JUST_FREED_S = 300.0


class IncidentDesk:
    def __init__(
        self,
        gateway: Gateway,
    ) -> None:
        settings = gateway.settings
        self.gateway, self._clock = gateway, gateway.clock
        self._host, self._storage, self._facts = gateway.host, gateway.storage, gateway.facts
        self.courier = Courier(gateway.plugins.actuators, gateway.storage, gateway.dispatcher)
        self.ranks = any(policy.name == board.RANKING for policy in gateway.plugins.policies)
        """Without the ranking there is no board, and no incident opens by itself."""
        self.kit = "*" in settings.plugins.get(board.RANKING, {}).get("casualties", ())
        """In a kit, a new sensor opens an incident. Elsewhere it takes an entry to."""
        self._zone = settings.time_zone
        self.current: Incident | None = None
        self.present: dict[str, Casualty] = {}
        """By wearer."""
        self.attached: dict[str, str] = {}
        self.revision = 0
        self._in_turn = asyncio.Lock()
        self._facts_seen = -1
        self._freed_at: dict[str, float] = {}
        self._left_on: dict[str, float] = {}
        """Sensors that have sent ever since an incident closed, and so start no other."""

    async def recover(self) -> None:
        await self._load()

    def is_under_way(self) -> bool:
        return self.kit or self.current is not None

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY_S)
            entered = self.ranks and self._facts_seen != self._facts.revision
            if self.current or self.kit or entered:
                async with self._in_turn:
                    rows = await self._gather()
                    await self.courier.send_waiting()
                    await self.courier.plot(self.present, rows)

    async def open(self, name: str) -> Incident:
        """Start an incident, or rename the one that is open."""
        async with self._turn():
            incident = await self._storage.call(
                lambda s: s.incidents.open(name, self._clock.time())
            )
            await self._gather()
        return incident

    async def close(self, id: int, by: str) -> None:
        async with self._turn():
            if self.current is None or self.current.id != id:
                raise VitalgateError(f"incident {id} is not open")
            rows = await self._gather()
            leaving = list(self.present.values())
            sensors = self._sensors_of(leaving)
            await self._archive(leaving, rows, by, closing=True)
            self._left_on = dict.fromkeys(sensors, self._clock.monotonic())

    async def casualty_on(self, wearer: str) -> Casualty:
        """Someone on the board. If no incident is open, one opens."""
        async with self._turn():
            await self._gather(also=wearer)
            if wearer not in self.present:
                raise VitalgateError(f"{wearer[:64]!r} is not on the board")
            return self.present[wearer]

    async def hand_over(self, id: str, to: str | None, by: str, *, send: bool) -> None:
        """With None for `to`, they are only taken off the board."""
        async with self._turn():
            casualty = await self._storage.call(lambda store: store.incidents.casualty(id))
            if casualty.until is not None:
                raise VitalgateError("this casualty has already left the board")
            sensors = self._sensors_of([casualty])
            await self._archive([casualty], await self._host.call(board.rows), by, to, send=send)
            if casualty.wearer not in self._enrolled():  # Else the sensor stays their own.
                self._freed_at |= dict.fromkeys(sensors, self._clock.monotonic())
            await self.courier.send_waiting()

    def just_freed(self) -> list[str]:
        """Sensors that, if they are sending, may still be on the casualty who has left."""
        since = self._clock.monotonic() - _JUST_FREED_S
        self._freed_at = {id: at for id, at in self._freed_at.items() if at > since}
        return list(self._freed_at)

    async def attach(self, device: str, wearer: str | None) -> None:
        """Count a further sensor as a casualty's. With no `wearer`, take it off again."""
        if wearer:
            await self.casualty_on(wearer)
        async with self._turn():
            if wearer:
                await self._check_free(device, wearer)
                own = self.present.get(device)
                if own and not await self._host.call(partial(_is_on_its_body, device)):
                    await self._archive([own], await self._host.call(board.rows), "", put_on=wearer)
                await self.gateway.change(
                    lambda e: e.wearings.attach(device, e.wearings.of(wearer))
                )
            else:
                await self.gateway.change(lambda engine: engine.wearings.detach(device))
            await self._load()

    async def records(self, choose: Callable[[Store], Sequence[Casualty]]) -> list[Record]:
        async with self._turn():
            rows = await self._gather()
            await self._storage.flush()
            return await self._storage.read(lambda store: records_of(store, choose(store), rows))

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        async with self._in_turn:
            try:
                yield
            except sqlite3.Error as error:
                raise VitalgateError(f"it could not be stored: {error}") from None

    def _enrolled(self) -> set[str]:
        roster = self._host.roster
        return {*roster.names, *roster.devices, *(each.wearer for each in roster.devices.values())}

    def _sensors_of(self, casualties: Sequence[Casualty]) -> set[str]:
        wearers = {each.wearer for each in casualties}
        return wearers | {device for device, on in self.attached.items() if on in wearers}

    async def _check_free(self, device: str, wearer: str) -> None:
        if not self._enrolled().isdisjoint((device, wearer)):
            raise VitalgateError("an enrolled person's sensors are set by pairing, under People")
        if device == wearer or self.attached.get(device, wearer) != wearer:
            raise VitalgateError(f"{device} is already on {self.attached.get(device, wearer)}")
        if device in self.attached.values() or device in await self._host.call(board.attended):
            raise VitalgateError(f"{device} is a casualty with entries; hand them over first")

    async def _load(self) -> None:
        def read(store: Store) -> tuple[Incident | None, dict[str, Casualty], list[int]]:
            store.incidents.follow_wearings()
            present = {each.wearer: each for each in store.incidents.present()}
            return store.incidents.current(), present, store.incidents.left_but_open()

        def tell(engine: Engine) -> dict[str, str]:
            for wearing in left:
                engine.wearings.hand_over(wearing)
            engine.wearings.hold({each.wearing for each in present.values()})
            return dict(engine.wearings.attached)

        current, present, left = await self._storage.call(read)
        found = current, present, await self.gateway.change(tell)
        if found != (self.current, self.present, self.attached):
            self.current, self.present, self.attached = found
            self.revision += 1

    async def _gather(self, also: str | None = None) -> dict[str, dict[str, Any]]:
        """Bring everyone on the board into the incident, and give the board's rows."""
        self._facts_seen = self._facts.revision
        await self._load()  # Someone may have been erased.
        enrolled = self._enrolled()

        def look(engine: Engine) -> tuple[dict[str, dict[str, Any]], set[str], dict[int, float]]:
            rows, attended = board.rows(engine), board.attended(engine) - enrolled
            new = [id for id in (*rows, *attended) if id not in self.present]
            since = {}
            for id in new:
                engine.wearings.keep(wearing := engine.wearings.of(id))
                since[wearing.id] = board.first_seen(engine, id, enrolled=id in enrolled)
            return rows, attended, since

        rows, attended, since = await self.gateway.change(look)
        if self.current or attended or also in rows or self._is_new_sensor(rows, enrolled):
            if since:
                await self._storage.call(
                    partial(
                        _join,
                        since=since,
                        now=datetime.fromtimestamp(self._clock.time(), self._zone),
                    )
                )
                await self._load()
            for wearing in since:
                self.gateway.recorder.keep(wearing, "incident")
        return rows

    def _is_new_sensor(self, rows: dict[str, dict[str, Any]], enrolled: set[str]) -> bool:
        sending = {id for id, row in rows.items() if not row["stale"]} - enrolled
        now = self._clock.monotonic()
        self._left_on = {
            id: now if id in sending else at
            for id, at in self._left_on.items()
            if id in sending or now - at < _TIME_TO_TAKE_OFF_S
        }
        return self.kit and bool(sending - self._left_on.keys())

    async def _archive(
        self,
        leaving: Sequence[Casualty],
        rows: dict[str, dict[str, Any]],
        by: str,
        to: str | None = None,
        *,
        send: bool = False,
        closing: bool = False,
        put_on: str | None = None,
    ) -> None:
        def keep(store: Store) -> None:
            now = self._clock.time()
            with store.db:
                for record in records_of(store, leaving, rows):
                    final = replace(record, until=now, handed_to=to, left_by=by, put_on=put_on)
                    store.incidents.archive(final.as_json(), to_send=send)
                if closing:
                    store.incidents.close(now)

        wearers = {each.wearer for each in leaving}
        await self._storage.flush()
        # From here on, a form that another tablet still has open is refused.
        self.present = {id: each for id, each in self.present.items() if id not in wearers}
        async with self._facts.in_turn:
            try:
                await self._storage.call(keep)
            finally:
                await self._load()
                self.revision += 1
                self._facts.revision += 1


def _is_on_its_body(device: str, engine: Engine) -> bool:
    return engine.wearings.is_on_its_body(engine.wearings.of(device))


def _join(store: Store, since: dict[int, float], now: datetime) -> None:
    incident = store.incidents.current() or store.incidents.open(
        f"Incident of {now:%d %b %H:%M}", now.timestamp()
    )
    store.incidents.join(incident.id, since)
