"""How long a decision may still be carried out."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass

from vitalgate.api import Bus, Decision, Message
from vitalgate.runtime.clock import Clock


@dataclass(frozen=True)
class Deadline:
    """Setting the clock back extends nothing, and setting it on loses nothing durable."""

    clock: Clock
    steady: float
    wall: float | None

    @classmethod
    def of(cls, clock: Clock, decision: Decision, now: float) -> "Deadline":
        wall = decision.t + decision.valid_s
        steady = clock.monotonic() + min(wall - now, decision.valid_s)
        return cls(clock, steady, None if decision.durable else wall)

    def passed(self) -> bool:
        return self.clock.monotonic() > self.steady or (
            self.wall is not None and self.clock.time() > self.wall
        )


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
