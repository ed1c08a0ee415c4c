"""A lock on a relay, and what its door contact says."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from vitalgate.api import Decision, Outcome
from vitalgate_hardware.gpio.pins import GpioPins
from vitalgate_hardware.gpio.settings import GpioLockSettings

Warn = Callable[[str, str, str], None]
_GRACE_S = 2.0  # A door pushed as the pulse ends parts from its contact a little later.


class WiredDoor:
    """A door whose lock is on a relay, with its contact and exit sensor if it has them."""

    def __init__(self, name: str, lock: GpioLockSettings, pins: GpioPins) -> None:
        self._name = name
        self._lock = lock
        self._pins = pins
        self._is_open: bool | None = None
        self._opened = asyncio.Event()
        self._held_open: asyncio.TimerHandle | None = None
        self._exiting = False
        self._may_open_until = 0.0

    async def act(self, decision: Decision) -> Outcome:
        return await (self._unlock if decision.action == "unlock" else self._relock)(decision)

    async def _unlock(self, decision: Decision) -> Outcome:
        lock, was_open = self._lock, self._is_open
        self._opened = asyncio.Event()
        # Before the order, since a sprung door's report may come with the guardian's answer.
        self._may_open_until = time.monotonic() + lock.pulse_s + _GRACE_S
        await self._pins.drive(decision, lock.pin, lock.pulse_s)
        released = f"released for {lock.pulse_s:g} s"
        if lock.contact_pin is None:
            return Outcome("sent", f"{released}; it has no contact to confirm it", ok=True)
        if was_open:
            return Outcome("confirmed", f"{released}; the door was open already", ok=True)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._opened.wait(), lock.pulse_s)
            return Outcome("confirmed", f"{released}, and the door opened", ok=True)
        # No retry: a second pulse would open the door to whoever came next.
        return Outcome("unconfirmed", f"{released}, but the door did not open")

    async def _relock(self, decision: Decision) -> Outcome:
        await self._pins.drive(decision, self._lock.pin, 0)
        self._may_open_until = min(self._may_open_until, time.monotonic() + _GRACE_S)
        if self._lock.contact_pin is None:
            return Outcome("sent", "the relay is off; it has no contact to confirm it", ok=True)
        if self._is_open is False:
            return Outcome("confirmed", "the relay is off, and the door is closed", ok=True)
        return Outcome("unconfirmed", "the relay is off, but the door is open")

    def on_input(self, pin: int, high: bool, warn: Warn) -> None:
        if pin == self._lock.contact_pin:
            self._on_contact(high != (self._lock.contact_closed == "high"), warn)
        elif pin == self._lock.exit_pin:
            if self._exiting and high:
                until = time.monotonic() + self._lock.pulse_s + _GRACE_S
                self._may_open_until = max(self._may_open_until, until)
            self._exiting = not high

    def forget(self) -> None:
        """The contact is no longer watched."""
        self._is_open, self._exiting = None, False
        if self._held_open:
            self._held_open.cancel()

    def _on_contact(self, is_open: bool, warn: Warn) -> None:
        was_closed, self._is_open = self._is_open is False, is_open
        if self._held_open:
            self._held_open.cancel()
        if not is_open:
            return
        self._opened.set()
        limit_s = self._lock.held_open_s
        self._held_open = asyncio.get_running_loop().call_later(
            limit_s, warn, self._name, "door_held_open", f"the door has been open for {limit_s:g} s"
        )
        allowed = self._exiting or time.monotonic() < self._may_open_until
        # With no exit sensor, someone leaving by the handle looks the same as a break-in.
        if was_closed and not allowed and self._lock.exit_pin is not None:
            warn(self._name, "door_forced", "the door opened while it was locked")
