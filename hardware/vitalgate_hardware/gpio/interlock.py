"""A relay that opens the starter circuit, and only while the bus shows a parked vehicle.

A policy can only arm it. The relay is powered on a lease that ends a second after the last report
of a standstill, and the guardian ends that lease itself. So no command, however late, opens it on
a moving vehicle, and neither does a hung daemon or a cut wire hold it open.
"""

import asyncio
import math
import time
import uuid
from contextlib import suppress

from vitalgate.api import Decision, Inlet, Outcome, Request
from vitalgate_hardware.gpio.pins import GpioPins
from vitalgate_hardware.gpio.settings import InterlockSettings
from vitalgate_hardware.vehicle.wheels import Wheels

_RENEW_EVERY_S = 0.1
_PULSES_S = (0.05, 0.05)


class Interlock:
    """A starter interlock on a relay, which opens the circuit only while the vehicle is parked."""

    def __init__(self, name: str, relay: InterlockSettings, pins: GpioPins, wheels: Wheels) -> None:
        self._name, self._relay, self._pins, self._wheels = name, relay, pins, wheels
        self._armed = self._overridden = False
        self._leased_until = -math.inf
        wheels.on_stir.append(self._disarm)

    async def act(self, decision: Decision) -> Outcome:
        now = time.monotonic()
        if decision.action == "allow_start":
            self._disarm()
            await self.renew(now)
            return Outcome("sent", "the starter circuit is closed", ok=True)
        if self._wheels.value("kph", now) or self._wheels.value("rpm", now):
            return Outcome("refused", "the wheels or the engine are turning; nothing was done")
        self._armed = True
        await self.renew(now)
        if self._leased_until > now:
            return Outcome("sent", "the starter circuit is open", ok=True)
        return Outcome("armed", "it opens once the bus shows a standstill", ok=True)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_RENEW_EVERY_S)
            with suppress(ConnectionError, TimeoutError):  # The guardian reports its own end.
                await self.renew(time.monotonic())

    async def renew(self, now: float) -> None:
        wanted = self._armed and not self._overridden
        until = self._wheels.parked_until() if wanted else -math.inf
        if until > now or self._leased_until > now:
            self._leased_until = until
            rhythm = _PULSES_S if self._relay.pulsed else ()
            await self._pins.lease(self._relay.pin, max(until, 0.0), rhythm)

    def on_input(self, pin: int, high: bool, inlet: Inlet) -> None:
        """The switch works whatever state the policy is in, which is only told of it."""
        if pin != self._relay.override_pin:
            return
        was, self._overridden = self._overridden, not high
        if self._overridden and not was:
            inlet.warn(self._name, "interlock_overridden", "the override switch was turned")
            params = {"by": "override", "reason": "the override switch was turned"}
            id = uuid.uuid4().hex
            inlet.request(
                Request(policy="vehicle", id=id, t=time.time(), target=self._name, params=params)
            )

    def _disarm(self) -> None:
        self._armed = False
