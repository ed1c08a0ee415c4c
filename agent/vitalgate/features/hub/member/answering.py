"""Takes the answers that responders give at the hub's console."""

import asyncio
from collections import deque
from contextlib import suppress
from functools import partial

from vitalgate.api import Command, RefusedError
from vitalgate.engine.core import Engine
from vitalgate.features.hub.messages import Press, Receipt
from vitalgate.runtime.gateway import LiveGateway

_ON_ITS_WAY_S = 10.0
_MAX_WAITING = 100
_RECEIPTS_S = 20.0


class Answering:
    """Carries out each press once, and keeps a receipt for the next statuses to take back."""

    def __init__(self, gateway: LiveGateway, status_s: float) -> None:
        self._gateway = gateway
        # The hub takes a gateway for cut off after three statuses' silence.
        self._fresh_s = 3 * status_s + _ON_ITS_WAY_S
        self._presses = asyncio.Queue[Press](_MAX_WAITING)
        self._receipts = deque[tuple[float, Receipt]](maxlen=_MAX_WAITING)
        self.news = asyncio.Event()
        """Set when there is a new receipt."""

    def hear(self, press: Press) -> None:
        with suppress(asyncio.QueueFull):  # The console then says that it was not confirmed.
            self._presses.put_nowait(press)

    def receipts(self) -> list[Receipt]:
        recent = self._gateway.clock.monotonic() - _RECEIPTS_S
        return [receipt for at, receipt in self._receipts if at > recent]

    async def run(self) -> None:
        while True:
            await self.take(await self._presses.get())

    async def take(self, press: Press) -> None:
        if any(receipt.id == press.id for _, receipt in self._receipts):
            return
        receipt = Receipt(press.id)
        try:
            await self._gateway.change(partial(self._answer, press))
        except RefusedError as error:
            receipt.refusal = str(error)
        self._receipts.append((self._gateway.clock.monotonic(), receipt))
        self.news.set()

    def _answer(self, press: Press, engine: Engine) -> None:
        if abs(engine.clock.now - press.status_t) > self._fresh_s:
            raise RefusedError("stale", "the answer reached its gateway too late; answer again")
        told = Command(name=press.name, params={"alert": press.alarm}, by=f"{press.by} at the hub")
        engine.decider.answer_as_seen(press.policy, told, press.turn, press.since)
