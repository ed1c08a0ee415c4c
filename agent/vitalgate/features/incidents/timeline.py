"""A record as lines of words, in order of time."""

from datetime import UTC, datetime
from itertools import groupby
from typing import Any, NamedTuple

from vitalgate.api import Fact
from vitalgate.features.incidents.records import SIGNS, Record

_SAID_WITHOUT_A_LABEL = ("text", "what", "detail", "category", "reason")


class Event(NamedTuple):
    t: float
    what: str
    """A form's name, or "triage", "decision" or "left"."""
    text: str
    by: str = ""


def instant(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="seconds")


def shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value)


def in_words(fact: Fact) -> str:
    def phrase(key: str, value: Any) -> str:
        label = SIGNS[key].label if key in SIGNS else key.replace("_", " ")
        return shown(value) if key in _SAID_WITHOUT_A_LABEL else f"{label} {shown(value)}"

    return ", ".join(phrase(key, value) for key, value in fact.value.items())


def categories(record: Record) -> list[tuple[float, str]]:
    """Each change of triage category."""
    readings = [(t, value) for t, kind, value in record.history if kind == "triage"]
    return [next(run) for _, run in groupby(readings, key=lambda each: each[1])]


def events(record: Record) -> list[Event]:
    found = [Event(fact.t, fact.name, in_words(fact), fact.by) for fact in record.facts]
    found += (Event(t, "triage", category) for t, category in categories(record))
    found += (Event(t, "decision", summary) for t, summary in record.decisions)
    if record.until is not None:
        found.append(Event(record.until, "left", departure(record), record.left_by))
    return sorted(found, key=lambda each: each.t)


def departure(record: Record) -> str:
    if record.put_on:
        return f"Counted as a sensor of {record.put_on}"
    if record.handed_to is None:
        return "On the board" if record.until is None else "Not handed over"
    return f"Handed over to {record.handed_to}" if record.handed_to else "Handed over"
