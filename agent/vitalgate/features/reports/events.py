"""What happened to a wearer, and what was entered about them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from vitalgate.api import Decision, Fact, Form
from vitalgate.features.reports.words import duration, sentence


class Event(NamedTuple):
    """This is a line in a report's list of events, and a pin on its charts."""

    t: float
    sort: Literal["alarm", "warning", "answer", "entered"]
    text: str
    lasts_s: float = 0.0


def decided(decisions: Iterable[Decision], name: str) -> Iterator[Event]:
    """Doors, purchases and thermostats are routine, and no part of someone's care."""
    for each in decisions:
        if each.granted and each.category in ("alarm", "warning", "answer"):
            yield Event(each.t, each.category, sentence(each.summary.removeprefix(f"{name}: ")))


def entered(facts: Iterable[Fact], forms: Mapping[str, Form]) -> Iterator[Event]:
    for fact in facts:
        if (form := forms.get(fact.name)) and form.interval:
            start, seconds, text = form.interval(fact)
            yield Event(start, "entered", f"{sentence(text)} ({duration(seconds)})", seconds)
        elif form:
            yield Event(fact.t, "entered", _in_words(fact, form))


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
