"""The table `[plugins.can]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from vitalgate.api import Settings
from vitalgate_hardware.third_party_json import DeviceId


class CanSettings(Settings):
    """The table `[plugins.can]`."""

    device: DeviceId | None = None
    """The id to report as."""
    protocol: Literal["j1939", "obd2"] = "j1939"
    interface: str = "socketcan"
    """One of python-can's."""
    channel: Annotated[str, Field(min_length=1)] = "can0"
    bitrate: Annotated[int, Field(ge=10_000, le=1_000_000)] | None = None
    """For an adapter. SocketCAN takes it from `ip link`."""
    poll: Literal[False, "11-bit", "29-bit"] = False
    """Ask for OBD-II values. Otherwise nothing is ever sent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model_fields_set and self.device is None:
            raise ValueError('add device = "NAME", the id to report the vehicle as')
        if self.device and "protocol" not in self.model_fields_set:
            raise ValueError('add protocol = "j1939" for a truck or a bus, or "obd2" for a van')
        if self.poll and self.protocol != "obd2":
            raise ValueError("poll is for obd2; J1939 broadcasts unasked")
        if self.bitrate and self.interface == "socketcan":
            raise ValueError("SocketCAN takes its bitrate from `ip link`, not from here")
        return self
