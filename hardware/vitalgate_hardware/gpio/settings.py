"""The table `[plugins.gpio]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from vitalgate.api import Settings

Pin = Annotated[int, Field(ge=2, le=27, strict=True)]
"""A BCM number. 0 and 1 belong to a HAT's EEPROM."""


class OutputSettings(Settings):
    """An output pin, and the level at which it is on."""

    pin: Pin
    active: Literal["high", "low"] = "high"


class GpioLockSettings(OutputSettings):
    """A lock's relay, and the inputs that watch its door."""

    active: Literal["high", "low"] = Field()  # No default, as a wrong one holds the door open.
    pulse_s: Annotated[float, Field(gt=0, le=30)] = 5.0
    contact_pin: Pin | None = None
    contact_closed: Literal["low", "high"] = "low"
    exit_pin: Pin | None = None
    held_open_s: Annotated[float, Field(gt=0, le=86_400)] = 30.0

    @property
    def inputs(self) -> list[int]:
        return [pin for pin in (self.contact_pin, self.exit_pin) if pin is not None]


class InterlockSettings(OutputSettings):
    """An interlock's relay. Unpowered, it leaves the starter circuit closed."""

    active: Literal["high", "low"] = Field()  # No default, as a wrong one opens it on the road.
    pulsed: bool = False
    """Drive it with pulses, for a watchdog relay that drops when the pin sticks."""
    override_pin: Pin | None = None


class GpioSettings(Settings):
    """The table `[plugins.gpio]`."""

    locks: dict[str, GpioLockSettings] = {}
    buzzers: dict[str, OutputSettings] = {}
    leds: dict[str, OutputSettings] = {}
    interlocks: dict[str, InterlockSettings] = {}

    @property
    def outputs(self) -> list[OutputSettings]:
        tables = (self.locks, self.buzzers, self.leds, self.interlocks)
        return [output for table in tables for output in table.values()]

    @property
    def inputs(self) -> list[int]:
        switches = [each.override_pin for each in self.interlocks.values() if each.override_pin]
        return [pin for lock in self.locks.values() for pin in lock.inputs] + switches

    @model_validator(mode="after")
    def _check_pins(self) -> Self:
        pins = [*(each.pin for each in self.outputs), *self.inputs]
        for pin in pins:
            if pins.count(pin) > 1:
                raise ValueError(f"pin {pin} is used twice")
        for name, lock in self.locks.items():
            if lock.exit_pin and not lock.contact_pin:
                raise ValueError(f"locks.{name}: exit_pin is of no use without contact_pin")
        return self
