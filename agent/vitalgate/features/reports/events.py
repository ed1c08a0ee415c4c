"""What happened to a wearer, and what was entered about them."""

import sqlite3
from collections.abc import Mapping
from typing import Literal, NamedTuple

from vitalgate.api import Fact, Form
from vitalgate.config.plugins import REACTION, SILENT_ALARM
from vitalgate.features.reports.digest import Series
from vitalgate.features.reports.words import duration, sentence
from vitalgate.store.facts import Facts
from vitalgate.store.history import History
from vitalgate.store.summaries import Span

Sort = Literal["alarm", "warning", "answer", "entered"]
# Doors, purchases and thermostats are no part of someone's care.
_SORTS: dict[str, Sort] = {
    **dict.fromkeys(("alarm", "alert", "emergency", "tell_dispatcher"), "alarm"),
    **dict.fromkeys(("warn", "pull_over", "require_rest"), "warning"),
    **dict.fromkeys(("acknowledge", "close", "recover"), "answer"),
}


class Event(NamedTuple):
    t: float
    sort: Sort
    text: str
    lasts_s: float = 0.0


def fall_at(t: float) -> Event:
    return Event(t, "warning", "A fall was detected")


def falls(
    db: sqlite3.Connection, wearer: str, since: float, slot_s: float, series: Series
) -> list[Event]:
    """Every fall, whether or not an alarm followed. The series says where to look."""
    starts = (since + index * slot_s for index, slot in enumerate(series) if slot)
    rows = (row for start in starts for row in History(db).between(start, start + slot_s, wearer))
    return [fall_at(t) for t, _, kind, value, _ in rows if (kind, value) == ("fall", "true")]


def decided(db: sqlite3.Connection, wearer: str, name: str, span: Span) -> list[Event]:
    """Never the silent alarm: a report is made to be handed on."""
    rows = db.execute(
        "SELECT DISTINCT t, json_extract(decision, '$.action'), json_extract(decision, '$.summary')"
        " FROM journal WHERE t >= ? AND t < ? AND policy NOT IN (?, ?) AND instr(decision, ?5)"
        " AND json_extract(decision, '$.wearer') = ?5 AND NOT EXISTS (SELECT 1 FROM"
        " json_each(decision, '$.reasons') WHERE json_extract(value, '$.passed') = 0) ORDER BY id",
        (*span, SILENT_ALARM, REACTION, wearer),
    )
    return [
        Event(t, _SORTS[action], sentence(summary.removeprefix(f"{name}: ")))
        for t, action, summary in rows
        if action in _SORTS
    ]


def entered(
    db: sqlite3.Connection, wearer: str, forms: Mapping[str, Form], span: Span
) -> list[Event]:
    facts = (each for each in Facts(db).of(wearer) if each.name in forms)
    found = (_entry(each, forms[each.name]) for each in facts)
    return [each for each in found if span[0] <= each.t < span[1]]


def _entry(fact: Fact, form: Form) -> Event:
    if fact.name != "marker" or fact.value.keys() != {"what", "label", "minutes", "ago_min"}:
        return Event(fact.t, "entered", _in_words(fact, form))
    lasts_s = 60.0 * fact.value["minutes"]
    text = f"{sentence(fact.value['what'])}: {fact.value['label']} ({duration(lasts_s)})"
    return Event(fact.t - 60 * fact.value["ago_min"], "entered", text, lasts_s)


def _in_words(fact: Fact, form: Form) -> str:
    def phrase(key: str, value: object) -> str:
        if isinstance(value, str):
            return value
        field = form.model.model_fields.get(key)
        shown = ("yes" if value else "no") if isinstance(value, bool) else value
        title = (field and field.title) or key.replace("_", " ")
        return f"{title} {shown:g}" if isinstance(shown, float) else f"{title} {shown}"

    details = ", ".join(phrase(key, value) for key, value in fact.value.items())
    return f"{form.label}: {details}" if details else form.label
