"""What the bus last said of the wheels and the engine, on the monotonic clock."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

from vitalgate.api import Config
from vitalgate_hardware.vehicle.protocols import CanReport, Quantity

FRESH_S = 1.0
"""How long a report holds. J1939 repeats its speed ten times in this, and polling twice."""


class Wheels:
    """What each controller on the bus last said of the wheels and the engine."""

    def __init__(self) -> None:
        self._heard: dict[Quantity, dict[int, tuple[float | None, float]]] = {"kph": {}, "rpm": {}}
        self.on_stir: list[Callable[[], None]] = []
        """Each is called whenever the wheels or the engine are reported to turn."""

    def hear(self, report: CanReport, not_before: float) -> None:
        """`not_before` is the earliest that the report can have been sent."""
        self._heard[report.quantity][report.sender] = report.value, not_before
        if report.value:
            for tell in self.on_stir:
                tell()

    def value(self, quantity: Quantity, now: float) -> float | None:
        """The highest that any controller reports. Zero needs them all to agree."""
        heard = self._heard[quantity].values()
        highest = max((value or 0.0 for value, t in heard if now < t + FRESH_S), default=0.0)
        return highest or (0.0 if now < self._zero_until(quantity) else None)

    def parked_until(self) -> float:
        """Until when the vehicle is known to stand with its engine stopped."""
        return min(self._zero_until("kph"), self._zero_until("rpm"))

    def _zero_until(self, quantity: Quantity) -> float:
        heard = self._heard[quantity].values()
        # One that fell silent while moving is not outvoted by another that always says zero.
        if not heard or any(value != 0 for value, _ in heard):
            return -math.inf
        return max(t for _, t in heard) + FRESH_S


_shared: WeakKeyDictionary[Config, Wheels] = WeakKeyDictionary()


def wheels_of(config: Config) -> Wheels:
    """The CAN source writes it and the interlock reads it, with no queue or network between."""
    return _shared.setdefault(config, Wheels())
