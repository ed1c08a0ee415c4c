"""Readings, batteries and links as Home Assistant's entities."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from vitalgate.api import Kind, Reading
from vitalgate.features.home_assistant.classes import BINARY_CLASSES, SENSOR_UNITS

Shape = Literal["binary", "integer", "number", "text"]
REFRESH_S = 10.0
"""Every state is sent at least this often."""
_LONGEST_TRUSTED_S = 3.5 * REFRESH_S
_LATE_S = 2.0
_MAX_TEXT = 255
_LINK_STATES = ["up", "connecting", "seen", "silent", "down", "failing"]
# The only template. No name or value is ever part of one.
_VALUE = {"value_template": "{{ value_json.value }}"}
_DIAGNOSTIC = {"entity_category": "diagnostic", "expire_after": int(_LONGEST_TRUSTED_S)}


@dataclass(frozen=True)
class Entity:
    platform: str
    key: str
    options: Mapping[str, Any]
    available: bool = True
    value: Any = None
    t: float | None = None
    """Makes a new reading news, even when its value is the same."""


@dataclass(frozen=True)
class Node:
    """What Home Assistant calls a device: a wearer, or the gateway."""

    id: str
    name: str
    model: str
    entities: list[Entity] = field(default_factory=list)


def digest(text: str) -> str:
    """An id for any text. A slug would make `a.b` and `a-b` one, and leave names in topics."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def shape_after(shape: Shape | None, kind: Kind, value: Any) -> Shape | None:
    """Kinds declare no type, so values show it. It only widens, so an entity cannot flap."""
    if value is None:
        return shape
    if isinstance(value, bool):
        return "binary" if shape in (None, "binary") else "text"
    if isinstance(value, str) or shape in ("binary", "text"):
        return "text"
    whole = isinstance(value, int) or kind.digits <= 0
    return "integer" if whole and shape != "number" else "number"


def reading_entity(kind: Kind, shape: Shape, current: Reading | None) -> Entity:
    options: dict[str, Any] = {
        "name": kind.label or kind.name,
        # The gateway says when a reading expires. This is for when it can no longer say so.
        "expire_after": math.ceil(min(kind.valid_s + _LATE_S, _LONGEST_TRUSTED_S)),
        **_VALUE,
    }
    value = current.value if current else None
    if shape == "binary":
        options |= {"payload_on": "True", "payload_off": "False"}
        if kind.device_class in BINARY_CLASSES:
            options["device_class"] = kind.device_class
    elif shape == "text":
        value = None if value is None else str(value)[:_MAX_TEXT]
    else:
        options["state_class"] = "measurement"
        options["suggested_display_precision"] = _precision(kind, shape)
        if kind.unit:
            options["unit_of_measurement"] = kind.unit
        if kind.unit in SENSOR_UNITS.get(kind.device_class or "", ()):
            options["device_class"] = kind.device_class
    platform = "binary_sensor" if shape == "binary" else "sensor"
    t = current.t if current else None
    return Entity(platform, kind.name, options, available=current is not None, value=value, t=t)


def _precision(kind: Kind, shape: Shape) -> int:
    return 0 if shape == "integer" else min(max(kind.digits, 0), 3)


def battery_entity(device: str, label: str, percent: float | None) -> Entity:
    options = {
        "name": f"{label} battery",
        "device_class": "battery",
        "unit_of_measurement": "%",
        "state_class": "measurement",
        "suggested_display_precision": 0,
        **_DIAGNOSTIC,
        **_VALUE,
    }
    # No kind's name has a hyphen, so these keys cannot meet one.
    key = f"battery-{digest(device)}"
    return Entity("sensor", key, options, available=percent is not None, value=percent)


def link_entity(device: str, label: str, state: str) -> Entity:
    options = {"name": f"{label} link", "device_class": "enum", "options": _LINK_STATES}
    return Entity("sensor", f"link-{digest(device)}", options | _DIAGNOSTIC | _VALUE, value=state)
