"""The daemon's side of the guardian."""

import asyncio
import itertools
import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from vitalgate.api import Decision
from vitalgate_hardware.gpio.settings import GpioSettings

_START_S = 60.0
_ANSWER_S = 5.0
_HELP = "is this a Pi, and may this user open /dev/gpiochip0 (the group gpio)?"


class LateOrderError(Exception):
    """The guardian got an order after its deadline, and did not carry it out."""


def _write(stdin: asyncio.StreamWriter, **order: object) -> None:
    stdin.write(json.dumps(order).encode() + b"\n")


class GpioPins:
    """The daemon's handle on the GPIO pins, which the guardian process owns."""

    def __init__(self, settings: GpioSettings) -> None:
        outputs = [[each.pin, each.active == "high"] for each in settings.outputs]
        self._wiring = json.dumps({"outputs": outputs, "inputs": settings.inputs})
        self._guardian: asyncio.subprocess.Process | None = None
        """Set while it is ready for orders."""
        self._started = asyncio.Event()
        self._left_on: set[int] = set()
        """The pins that a standing order has on. Each new guardian turns them on."""
        self._ids = itertools.count()
        self._answers: dict[int, asyncio.Future[bool]] = {}

    async def run(self, on_input: Callable[[int, bool], None]) -> None:
        """Hold the pins until cancelled. `on_input` gets each input's level, then its changes."""
        guardian = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", Path(__file__).with_name("guardian.py"), self._wiring),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            start_new_session=True,  # It must outlive a kill of the daemon's process group.
        )
        assert guardian.stdin and guardian.stdout
        try:
            async with asyncio.timeout(_START_S) as starting:
                async for line in guardian.stdout:
                    self._hear(line, guardian, on_input)
                    if self._guardian:
                        starting.reschedule(None)
            raise ConnectionError("the process that guards the pins has stopped")
        finally:
            self._guardian = None
            guardian.stdin.close()
            try:
                await asyncio.wait_for(guardian.wait(), _ANSWER_S)
            except TimeoutError:
                guardian.kill()  # So that the next one can have the pins.

    def _hear(
        self,
        line: bytes,
        guardian: asyncio.subprocess.Process,
        on_input: Callable[[int, bool], None],
    ) -> None:
        match json.loads(line) if line.startswith(b"{") else None:  # A pin library may print.
            case {"ready": True} if guardian.stdin:
                self._guardian = guardian
                self._started.set()
                for pin in self._left_on:
                    _write(guardian.stdin, id=-1, pin=pin, rhythm=[], until=math.inf)
            case {"pin": int(pin), "high": bool(high)}:
                on_input(pin, high)
            case {"id": int(id), "done": bool(done)} if id in self._answers:
                with suppress(asyncio.InvalidStateError):
                    self._answers[id].set_result(done)
            case {"error": str(error)}:
                raise ConnectionError(f"cannot use the pins: {error}; {_HELP}")

    async def drive(
        self, decision: Decision, pin: int, seconds: float | None, rhythm: Sequence[float] = ()
    ) -> None:
        """Turn an output on for so long: 0 is off, and None has no end. Only a standing order is
        kept for a guardian that is not ready."""
        self._left_on.discard(pin)
        if decision.standing and seconds is None:
            self._left_on.add(pin)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._started.wait(), _ANSWER_S)
        age_s = max(0.0, time.time() - decision.t) if decision.t else 0.0
        left_s = float("inf") if seconds == 0 else min(decision.valid_s - age_s, _ANSWER_S)
        not_after = time.monotonic() + left_s
        await self._order(pin=pin, rhythm=rhythm, seconds=seconds, not_after=not_after)

    async def lease(self, pin: int, until: float, rhythm: Sequence[float] = ()) -> None:
        """Have an output on until a time of the monotonic clock, and no longer."""
        await self._order(pin=pin, rhythm=rhythm, until=until)

    async def _order(self, **order: object) -> None:
        guardian = self._guardian
        if guardian is None or guardian.stdin is None:
            raise ConnectionError("the pins are not claimed; nothing was done")
        id = next(self._ids)
        self._answers[id] = asyncio.get_running_loop().create_future()
        _write(guardian.stdin, id=id, **order)
        try:
            if not await asyncio.wait_for(self._answers[id], _ANSWER_S):
                raise LateOrderError
        except TimeoutError:
            with suppress(ProcessLookupError):
                guardian.kill()  # It is stuck. The next one starts with everything off.
            raise
        finally:
            del self._answers[id]
