"""What detectors find out."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Kind:
    """A sort of fact about a wearer. Declaring one is enough to put it on MQTT and on screen."""

    name: str
    _: KW_ONLY
    label: str
    unit: str = ""
    valid_s: float = 10.0
    """How long a reading holds when no newer one follows."""
    digits: int = 3
    """Decimal places that a float value keeps."""
    internal: bool = False
    """For other detectors only: never published, stored or shown, so its value can be anything."""
    device_class: str | None = None
    """Home Assistant's class for it."""
    loinc: str | None = None
    event: bool = False
    """A true value says that something has just happened, such as a fall, and counts once."""
    recorded: bool = False
    """A true value makes the flight recorder keep the minutes around it."""
    shows_wear: bool = False
    """A true value shows that the sensor is on a body."""
    spoils_enrolment: tuple[bool, str] | None = None
    """A value after which the wearer may not be the person who consented, and its words."""
    role: Literal["names_wearer", "sets_pace"] | None = None
    """Its value names which of a shared device's people wears it, or is a `Sampling` to pass on."""


@dataclass(frozen=True, slots=True)
class Finding:
    """What a tracker concludes in one step. The engine makes a `Reading` of it."""

    kind: Kind
    value: Any
    """A bool, number or string. None or NaN means unknown."""
    confidence: float = 1.0
    _: KW_ONLY
    notes: tuple[str, ...] = ()
    """Why, in short phrases that a user can read."""
    person: str | None = None
    """The enrolled person that a match is against."""
    window_s: float | None = None
    """The span it rests on, when that is not the detector's window."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Reading:
    """One fact about one wearer, over the `window_s` seconds that end at `t`."""

    wearer: str
    kind: str
    value: Any
    """None means unknown."""
    confidence: float = 1.0
    t: float
    window_s: float = 0.0
    expires: float
    notes: tuple[str, ...] = ()
    person: str | None = None
    proven: bool = False
    """Every sample under it came, on time, from a paired device that proved itself."""
    wearing: int = 0
    """The `Wearer.wearing` that it is of."""


def reading_json(reading: Reading, source: str) -> dict[str, Any]:
    """A reading as `analyze --json` and the state topics carry it."""
    fields = {
        "source": source,
        "t": round(reading.t, 3),
        "window_s": reading.window_s,
        "kind": reading.kind,
        "value": reading.value,
        "confidence": reading.confidence,
    }
    if reading.person:
        fields["person"] = reading.person
    if reading.notes:
        fields["notes"] = reading.notes
    return fields
