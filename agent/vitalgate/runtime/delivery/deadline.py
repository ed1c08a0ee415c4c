"""How long a decision may still be carried out."""

import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass

from vitalgate.api import Bus, Decision, Message


@dataclass(frozen=True)
class Deadline:
    """Setting the clock back extends nothing, and setting it on loses nothing durable."""

    steady: float
    wall: float | None

    @classmethod
    def of(cls, decision: Decision, now: float) -> "Deadline":
        wall = decision.t + decision.valid_s
        steady = time.monotonic() + min(wall - now, decision.valid_s)
        return cls(steady, None if decision.durable else wall)

    def passed(self) -> bool:
        return time.monotonic() > self.steady or (self.wall is not None and time.time() > self.wall)


class BusUntil:
    """Lets an actuator begin sending only before the deadline, however slow it was to start."""

    def __init__(self, bus: Bus, deadline: Deadline) -> None:
        self._bus = bus
        self._deadline: Deadline | None = deadline

    async def publish(self, topic: str, payload: bytes) -> None:
        if self._deadline and self._deadline.passed():
            raise ConnectionError("the broker was too slow; nothing was sent")
        self._deadline = None
        await self._bus.publish(topic, payload)

    def listen(self, topic: str) -> AbstractAsyncContextManager[AsyncIterator[Message]]:
        return self._bus.listen(topic)
