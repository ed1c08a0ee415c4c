"""A casualty's record: all that was measured, entered and decided while they were on the board."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import msgspec

from vitalgate.api import Fact
from vitalgate.store import Store
from vitalgate.store.incidents import Casualty

FORMS = ("assessment", "override", "casualty", "note", "treatment")
"""What a responder enters about a casualty."""
_ADULT_FROM = 16


class Sign(NamedTuple):
    label: str
    unit: str = ""
    kind: str | None = None
    """The reading that sensors give of it."""


SIGNS = {
    "hr": Sign("Pulse", "/min", "heart_rate"),
    "rr": Sign("Breathing", "/min", "respiration_rate"),
    "spo2": Sign("SpO2", "%", "spo2"),
    "sbp": Sign("Systolic", "mmHg", "sbp"),
    "temp": Sign("Temperature", "°C", "body_temp"),
    "gcs": Sign("GCS"),
    "avpu": Sign("AVPU"),
    "glucose": Sign("Glucose", "mg/dL", "glucose"),
}
_SIGN_OF_KIND = {sign.kind: name for name, sign in SIGNS.items() if sign.kind}
_KINDS = (
    *_SIGN_OF_KIND,
    *("triage", "risk", "rhythm", "fall", "core_temp", "strain", "latitude", "longitude"),
)


class Observation(NamedTuple):
    t: float
    sign: str
    value: Any
    by: str | None = None
    """Who entered it. None for a sensor."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """Archived as JSON, so a field that is added needs a default."""

    format: int = 1
    id: str
    wearer: str
    incident: str
    since: float
    until: float | None = None
    handed_to: str | None = None
    """None for someone who is still here, or who was when the incident closed."""
    left_by: str = ""
    put_on: str | None = None
    """Set if this was no one, but a sensor that was then counted as that wearer's."""
    row: dict[str, Any] = field(default_factory=dict)
    """Their line on the board, with `position` if it was known. Empty if no gateway was asked."""
    facts: list[Fact] = field(default_factory=list)
    history: list[tuple[float, str, Any]] = field(default_factory=list)
    """Each is a time, a kind and a value."""
    decisions: list[tuple[float, str]] = field(default_factory=list)

    def entries(self, form: str) -> list[Fact]:
        return [fact for fact in self.facts if fact.name == form]

    def entered(self, form: str) -> dict[str, Any]:
        """The newest value of each of a form's fields."""
        return {key: value for fact in self.entries(form) for key, value in fact.value.items()}

    def last(self, kind: str) -> Any:
        return next((value for _, of, value in reversed(self.history) if of == kind), None)

    @property
    def name(self) -> str | None:
        name = self.entered("casualty").get("name") or self.row.get("name")
        return None if name in (self.wearer, self.tag) else name

    @property
    def tag(self) -> str | None:
        return self.entered("casualty").get("tag")

    @property
    def title(self) -> str:
        return " · ".join(filter(None, (self.tag, self.name))) or self.wearer

    @property
    def crew(self) -> bool:
        return bool(self.entered("casualty").get("crew", self.row.get("crew")))

    @property
    def child(self) -> bool:
        age = self.entered("assessment").get("age", _ADULT_FROM)
        return bool(self.row.get("child", age < _ADULT_FROM))

    @property
    def override(self) -> Fact | None:
        newest = self.entries("override")[-1:]
        return next((each for each in newest if each.value["category"] != "automatic"), None)

    @property
    def triage(self) -> str:
        chosen = self.override and self.override.value["category"]
        return str(chosen or self.row.get("triage") or self.last("triage") or "unknown")

    @property
    def position(self) -> tuple[float, float] | None:
        latitude, longitude = self.row.get("position") or map(self.last, ("latitude", "longitude"))
        return None if latitude is None or longitude is None else (latitude, longitude)

    def observations(self) -> list[Observation]:
        """Vital signs, measured and entered, oldest first."""
        found = [
            Observation(t, _SIGN_OF_KIND[kind], value)
            for t, kind, value in self.history
            if kind in _SIGN_OF_KIND
        ]
        for fact in self.entries("assessment"):
            signs = (name for name in SIGNS if name in fact.value)
            found += (Observation(fact.t, name, fact.value[name], fact.by) for name in signs)
        # The history has a value a minute, and so not the very last.
        for name, sign in self.row.get("signs", {}).items():
            if name in SIGNS and all(e.t < sign["t"] - 0.5 for e in found if e.sign == name):
                found.append(Observation(sign["t"], name, sign["value"]))
        return sorted(found, key=lambda each: each.t)

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def people_among(records: Sequence[Record]) -> Sequence[Record]:
    """Without further sensors, each of which would count as a casualty. One alone was asked for."""
    return records if len(records) == 1 else [each for each in records if not each.put_on]


def records_of(
    store: Store, casualties: Sequence[Casualty], rows: Mapping[str, dict[str, Any]]
) -> list[Record]:
    """From the archive, or else as things stand. `rows` is the board, by wearer."""
    present = {each.wearing: each.since for each in casualties if each.until is None}
    history = store.history.known(present, _KINDS)
    decisions = store.journal.of_wearings("staff", present, min(present.values(), default=math.inf))
    names = {each.id: each.name for each in store.incidents.all()}
    enrolled = {person.id: person.name for person in store.people.all()}

    def record(casualty: Casualty) -> Record:
        incident, wearer = names[casualty.incident], casualty.wearer
        if casualty.until is not None:
            kept = msgspec.convert(store.incidents.archived(casualty.id), Record)
            return replace(kept, incident=incident)
        return Record(
            id=casualty.id,
            wearer=wearer,
            incident=incident,
            since=casualty.since,
            row={"name": enrolled.get(wearer)} | rows.get(wearer, {}),
            # An enrolled person's facts outlast an incident. Anyone else's are all of this one.
            facts=[
                fact
                for fact in store.facts.of_wearing(casualty.wearing)
                if wearer not in enrolled or fact.t >= casualty.since or fact.name == "casualty"
            ],
            history=history[casualty.wearing],
            # Whoever is handed the record is not to learn of a silent alarm.
            decisions=[
                (e.decision.t, e.decision.summary)
                for e in decisions[casualty.wearing]
                if e.decision.t >= casualty.since
            ],
        )

    return [record(each) for each in casualties]
