"""Keeps one target's durable decisions in order while it is out of reach."""

import asyncio

from vitalgate.api import Outcome
from vitalgate.runtime.supervision.retries import Backoff


class RetryQueue:
    """Only the first in line is tried, and the rest share its news."""

    def __init__(self) -> None:
        self._places: dict[int, asyncio.Event] = {}
        self._joined = asyncio.Event()
        self._unreachable: Outcome | None = None

    def join(self, id: int) -> None:
        self._places[id] = asyncio.Event()
        self._joined.set()

    def leave(self, id: int) -> None:
        if self._first() == id:
            self._unreachable = None
        self._places.pop(id, None)
        if (first := self._first()) is not None:
            self._places[first].set()

    async def wait(self, id: int) -> Outcome | None:
        """None when its turn has come, or else how the first has just failed to get through."""
        while self._first() != id:
            await self._places[id].wait()
            self._places[id].clear()
            if self._first() != id and self._unreachable:
                return self._unreachable
        self._joined.clear()
        return None

    async def hold(self, unreachable: Outcome, backoff: Backoff) -> None:
        """The first backs off, but only until another joins: a new alarm is worth a new try."""
        self._unreachable = unreachable
        for place in self._places.values():
            place.set()
        waits = [asyncio.create_task(backoff.wait()), asyncio.create_task(self._joined.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for each in waits:
                each.cancel()

    def _first(self) -> int | None:
        return next(iter(self._places), None)
