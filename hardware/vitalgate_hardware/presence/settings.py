"""The rooms, and which advertised ids are followed."""

import re
from typing import Annotated, Self

from pydantic import Field, model_validator

from vitalgate.api import Settings
from vitalgate_hardware.third_party_json.senders import DeviceId
from vitalgate_hardware.third_party_json.topics import TopicFilter

Name = Annotated[str, Field(min_length=1, max_length=128)]
_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}")


def room_key(name: str) -> str:
    """ESPresense turns "Living Room" into living_room."""
    return re.sub(r"[\W_]", "", name.casefold())


def id_key(id: str) -> str:
    """Topics carry a MAC address without its colons, in either case."""
    id = id.casefold()
    return re.sub("[:-]", "", id) if _MAC.fullmatch(id) else id


class PresenceSettings(Settings):
    rooms: Annotated[list[Name], Field(max_length=500)] = []
    nodes: dict[Name, Name] = {}
    """The room of each receiver that is not named for it."""
    devices: dict[DeviceId, list[Name]] = Field({}, repr=False)
    """The advertised ids of each device. One may hold an identity key, so none is ever shown."""
    expiry_s: Annotated[float, Field(ge=10, le=1800)] = 60
    switch_s: Annotated[float, Field(ge=0, le=300)] = 5
    margin_m: Annotated[float, Field(ge=0, le=20)] = 1
    max_distance_m: Annotated[float, Field(gt=0, le=200)] = 16
    frozen_s: Annotated[float, Field(ge=10)] = 600
    rssi_at_1m: Annotated[float, Field(ge=-110, le=-10)] = -59
    path_loss: Annotated[float, Field(ge=1, le=6)] = 2.5
    espresense_topic: TopicFilter = "espresense/devices/+/+"
    theengs_topic: TopicFilter = "home/+/BTtoMQTT/+"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.rooms) != bool(self.devices):
            raise ValueError("list both the rooms, and the devices to follow")
        if len({room_key(room) for room in self.rooms} - {""}) < len(self.rooms):
            raise ValueError("rooms: each needs a name that differs in its letters or digits")
        for node, room in self.nodes.items():
            if room not in self.rooms:
                raise ValueError(f"nodes: the room of {node!r} is not among the rooms")
        ids = [id for each in self.devices.values() for id in set(map(id_key, each))]
        if len(set(ids)) < len(ids):
            raise ValueError("devices: one advertised id is listed under two devices")
        if not self.espresense_topic.endswith("/+/+"):
            raise ValueError("espresense_topic must end in /+/+, for the id and the room")
        if not re.search(r"[^/]/[^/]+/\+$", self.theengs_topic):
            raise ValueError("theengs_topic must end in <gateway or +>/BTtoMQTT/+")
        return self
