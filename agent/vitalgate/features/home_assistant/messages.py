"""The topics and payloads of MQTT device discovery."""

from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec

from vitalgate.features.home_assistant.entities import Entity, Node
from vitalgate.runtime.mqtt.bus import STATUS_TOPIC

# The will makes an entity unavailable, and only its own topic makes it available again. Were the
# gateway's "online" enough, a restart would bring back the values from before it.
_WILL = {"topic": STATUS_TOPIC, "payload_available": "never sent"}
_AVAILABLE = "{{ 'online' if value_json.available else 'offline' }}"


def config_topic(prefix: str, node: str) -> str:
    return f"{prefix}/device/vitalgate_{node}/config"


def state_topic(node: str, key: str) -> str:
    return f"vitalgate/hass/{node}/{key}"


def event_topic(node: str, key: str) -> str:
    return f"{state_topic(node, key)}/event"


def component_id(entity: Entity) -> str:
    """It includes the platform, which Home Assistant needs in order to remove the component."""
    return f"{entity.platform}-{entity.key}"


def state(entity: Entity) -> bytes:
    """Availability and value go in one message, so that neither is ever shown with the other's
    past."""
    return msgspec.json.encode(
        {"available": entity.available, "value": entity.value, "t": entity.t}
    )


def config(node: Node, gateway: str, told: Iterable[str]) -> bytes:
    """A component that was `told` and has gone is reduced to its platform, which removes it."""
    components: dict[str, Any] = {id: {"platform": id.partition("-")[0]} for id in told}
    for entity in node.entities:
        topic = state_topic(node.id, entity.key)
        is_event = entity.platform == "event"
        components[component_id(entity)] = {
            "platform": entity.platform,
            "unique_id": f"vitalgate_{node.id}_{entity.key}",
            "state_topic": event_topic(node.id, entity.key) if is_event else topic,
            "availability": [_WILL, {"topic": topic, "value_template": _AVAILABLE}],
            "availability_mode": "latest",
            **entity.options,
        }
    device = {
        "identifiers": [f"vitalgate_{node.id}"],
        "name": node.name,
        "manufacturer": "vitalgate",
        "model": node.model,
    }
    if node.id != gateway:
        device["via_device"] = f"vitalgate_{gateway}"
    return msgspec.json.encode({"device": device, "origin": _origin(), "components": components})


def stand_in(topic: str, told: Iterable[str]) -> Node:
    """A nameless node with the ids of one that has gone.

    Home Assistant removes only what it has discovered since it started. If it was down when a
    config was deleted, it must discover those ids once more to let go of them.
    """
    node = Node(topic.split("/")[-2].removeprefix("vitalgate_"), "Removed", "Wearer")
    for id in told:
        platform, _, key = id.partition("-")
        options = {"event_types": ["removed"]} if platform == "event" else {}
        node.entities.append(Entity(platform, key, options))
    return node


@cache
def _origin() -> dict[str, str]:
    return {"name": "vitalgate", "sw_version": version("vitalgate")}
