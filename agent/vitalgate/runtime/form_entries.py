"""Takes what people enter to the store and then the engine, and stores trackers' memos."""

import asyncio
import sqlite3
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from typing import Any

from pydantic import ValidationError

from vitalgate.api import Fact, Form, RefusedError, VitalgateError
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import suggest
from vitalgate.engine.intake.checks import DEVICE_ID, DEVICE_ID_RULE
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import Store

_SAVE_EVERY_S = 60.0
_MAX_WEARERS = 5000


class FormEntries:
    def __init__(
        self, forms: Mapping[str, Form], host: EngineHost, storage: Storage, health: Health
    ) -> None:
        self.forms = forms
        self._host = host
        self._storage = storage
        self._health = health
        self._in_turn = asyncio.Lock()  # The store and the engine must see one order.
        self.on_release: list[Callable[[Collection[str]], Awaitable[None]]] = []
        self.revision = 0
        """Rises with every change, so that each screen knows to look again."""

    async def enter(self, wearer: str, form: str, value: Mapping[str, Any], by: str) -> Fact:
        """Store a filled-in form, or raise `VitalgateError` naming the field at fault."""
        if not DEVICE_ID.fullmatch(wearer):
            raise VitalgateError(DEVICE_ID_RULE)
        fact = Fact(form, self._checked(form, value), time.time(), by)
        async with self._in_turn:
            id = await self._host.call(lambda engine: _place_for(engine, wearer))
            try:
                await self._storage.call(lambda store: store.facts.add(id, fact))
            except sqlite3.Error as error:
                raise VitalgateError(f"it could not be stored: {error}") from None
            await self._host.call(lambda engine: engine.wearers.enter(id, fact, time.time()))
        self.revision += 1
        return fact

    async def hold(self, wearers: Collection[str]) -> None:
        """These wearers, and no others, stay through any silence, and keep their memos."""
        held = self._storage.held = frozenset(wearers)
        await self._host.call(lambda engine: setattr(engine.wearers.dossiers, "held", held))

    async def attach(self, attached: Mapping[str, str]) -> None:
        """These unpaired devices, and no others, are on these wearers. It is not stored."""
        roster = self._host.roster
        paired = {*roster.names, *(each.wearer for each in roster.devices.values())}
        if not paired.isdisjoint(attached.values()):  # Its samples would count towards a door.
            raise VitalgateError("an enrolled person gets a sensor by pairing, under People")
        await self._host.call(lambda engine: engine.wearers.attach(attached))

    async def release(
        self, wearers: Collection[str], first: Callable[[Store], None] = lambda _: None
    ) -> None:
        """Delete all that was entered about them, and start them afresh.

        `first` shares the transaction, and nothing can be entered between the two.
        """

        def delete(store: Store) -> None:
            with store.db:
                first(store)
                store.facts.delete(wearers)

        async with self._in_turn:
            await self._storage.call(delete)
            await self._host.call(lambda engine: engine.wearers.release(wearers))
        self.revision += 1
        for tell in self.on_release:
            await tell(wearers)

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_SAVE_EVERY_S)
                await self._save_memos()
        finally:
            await self._save_memos()

    def _checked(self, name: str, value: Mapping[str, Any]) -> dict[str, Any]:
        if name not in self.forms:
            raise VitalgateError(f"no form {name[:64]!r}; {suggest(name[:64], self.forms)}")
        model = self.forms[name].model
        try:
            return model.model_validate(value).model_dump(mode="json", exclude_none=True)
        except ValidationError as error:
            first = error.errors()[0]
            key = str(first["loc"][0])[:64] if first["loc"] else name
            title = model.model_fields[key].title if key in model.model_fields else None
            where = f"{title} ({key})" if title else key
            raise VitalgateError(f"{where}: {first['msg'].removeprefix('Value error, ')}") from None

    async def _save_memos(self) -> None:
        async with self._in_turn:
            if memos := await self._host.call(_take_memos):
                try:
                    await self._storage.call(lambda store: store.facts.keep_memos(memos))
                except sqlite3.Error as error:
                    await self._host.call(lambda engine: _put_back(engine, memos))
                    self._health.refuse("memos", RefusedError("store", str(error)))


def _place_for(engine: Engine, wearer: str) -> str:
    id, known = engine.wearers.wearer_of(wearer), engine.wearers.dossiers.by_wearer
    if id not in known and len(known) >= _MAX_WEARERS:
        raise VitalgateError(f"the gateway is at its limit of {_MAX_WEARERS} wearers")
    return id


def _put_back(engine: Engine, memos: list[tuple[str, str, str]]) -> None:
    """For the next save, since a tracker may not give the same memo again for a day."""
    for id, name, text in memos:
        if dossier := engine.wearers.dossiers.by_wearer.get(id):
            dossier.unsaved.setdefault(name, text)


def _take_memos(engine: Engine) -> list[tuple[str, str, str]]:
    wearers, memos = engine.wearers, []
    for id, dossier in wearers.dossiers.by_wearer.items():
        if wearers.lasts(id):
            memos += [(id, name, text) for name, text in dossier.unsaved.items()]
            dossier.unsaved.clear()
    return memos
