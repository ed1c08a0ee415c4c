"""The MIST sheet (mechanism, injuries, signs, treatment): a printed page for each casualty."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from html import escape
from importlib.resources import files
from itertools import groupby

from vitalgate.features.incidents.records import (
    SIGNS,
    Observation,
    Record,
    categories,
    departure,
    in_words,
    people_among,
    shown,
)

_SETS_SHOWN = 8
_CHANGES_SHOWN = 6
_MISSING = "not recorded"
_SCORES = {"news2": "NEWS2", "rts": "RTS", "shock_index": "Shock index"}


class _Html(str):
    """Markup. Any other value is escaped as it goes into an element."""


def _el(selector: str, *children: object) -> _Html:
    tag, *classes = selector.split(".")
    inside = (c if isinstance(c, _Html) else escape(shown(c)) for c in children if c is not None)
    return _Html(f'<{tag} class="{escape(" ".join(classes))}">{"".join(inside)}</{tag}>')


def sheets(records: Sequence[Record], zone: tzinfo = UTC, *, served: bool = False) -> str:
    """A page that the gateway has `served` may carry no style of its own. A file must."""
    if served:
        head = '<link rel="icon" href="/icon.svg"><link rel="stylesheet" href="/mist.css">'
        head += '<script defer src="/print.js"></script>'
    else:
        head = f"<style>{files(__package__).joinpath('static/mist.css').read_text()}</style>"
    records = people_among(records)
    pages = (_sheet(record, _Clock(zone)) for record in records)
    title = records[0].title if len(records) == 1 else f"{len(records)} casualties"
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_el('title', f'MIST: {title}')}{head}{_el('body', *pages)}</html>"
    )


@dataclass(frozen=True)
class _Clock:
    zone: tzinfo

    def __call__(self, t: float, form: str = "%H:%M") -> str:
        return datetime.fromtimestamp(t, self.zone).strftime(form)


def _sheet(record: Record, clock: _Clock) -> _Html:
    details, assessed = record.entered("casualty"), record.entered("assessment")
    age = f"Age {shown(assessed['age'])}" if "age" in assessed else f"Age {_MISSING}"
    walking = {True: "walking", False: "not walking", None: None}[assessed.get("walking")]
    about = filter(None, (age, details.get("sex"), walking, "crew" if record.crew else None))
    left_at = record.until or time.time()
    return _el(
        "article",
        _el(
            "header",
            _el("div", _el("h1", record.title), _el("p", ", ".join(about))),
            _el(f"strong.category.{record.triage}", record.triage),
        ),
        *(_el("p.caution", each) for each in _cautions(record, clock)),
        _section("M", "Mechanism", _el("p", details.get("mechanism", _MISSING))),
        _section("I", "Injuries", _el("p", details.get("injuries", _MISSING))),
        _section("S", "Signs", *_signs(record, clock)),
        _section("T", "Treatment", _entries(record, "treatment", clock)),
        _section("", "Notes", _entries(record, "note", clock)),
        _el("div.signatures", *(_el("span", each) for each in ("Received by", "Time", "Signed"))),
        _el(
            "footer",
            f"{record.incident}. First seen {clock(record.since, '%Y-%m-%d %H:%M')}. ",
            f"{departure(record)} at {clock(left_at, '%Y-%m-%d %H:%M %Z (UTC%z)')}",
            f" ({record.left_by}). " if record.left_by else ". ",
            f"Record {record.id}. From vitalgate, an aid and not a medical device.",
        ),
    )


def _cautions(record: Record, clock: _Clock) -> Iterable[str]:
    if chosen := record.override:
        yield f"Category set by {chosen.by} at {clock(chosen.t)}: {in_words(chosen)}"
    if record.row.stale:
        yield "No signal from the sensor: the category rests on old values."
    if record.child:
        yield "A child: the adult thresholds behind these scores do not apply."


def _section(letter: str, title: str, *children: object) -> _Html:
    return _el("section", _el("b", letter), _el("div", _el("h2", title), *children))


def _entries(record: Record, form: str, clock: _Clock) -> _Html:
    rows = [
        _el("tr", _el("th", clock(fact.t)), _el("td", in_words(fact)), _el("td.by", fact.by))
        for fact in record.entries(form)
    ]
    return _el("table.entries", *rows) if rows else _el("p", "none recorded")


def _signs(record: Record, clock: _Clock) -> list[_Html]:
    observations = record.observations()
    last = {each.sign: each for each in observations}
    names = [name for name in SIGNS if name != "glucose" or name in last]

    def value(each: Observation | None) -> str:
        return "\u2013" if each is None else shown(each.value) + ("*" if each.by else "")

    minutes = [list(run) for _, run in groupby(observations, key=lambda each: each.t // 60)]
    spread = {round(n * (len(minutes) - 1) / (_SETS_SHOWN - 1)) for n in range(_SETS_SHOWN)}
    rows = [
        _el(
            "tr",
            _el("th"),
            *(_el("th", SIGNS[n].label, _el("small", SIGNS[n].unit)) for n in names),
        )
    ]
    for place, minute in enumerate(minutes):
        if place in spread or any(each.by for each in minute):
            # Within one minute, what a responder found goes before what a sensor did.
            found = {each.sign: each for each in sorted(minute, key=lambda each: bool(each.by))}
            cells = (_el("td", value(found.get(name))) for name in names)
            rows.append(_el("tr", _el("th", clock(minute[0].t)), *cells))
    newest = (
        _el("td", value(last.get(n)), _el("small", clock(last[n].t) if n in last else None))
        for n in names
    )
    scores = record.row.scores
    scored = [
        f"{label} {shown(scores[n])}" for n, label in _SCORES.items() if scores.get(n) is not None
    ]
    changes = [f"{clock(t)} {category}" for t, category in categories(record)[-_CHANGES_SHOWN:]]
    return [
        _el("table.signs", *rows, _el("tr.last", _el("th", "Last"), *newest)),
        _el("p.small", "* entered by a responder. The rest is from sensors."),
        _el("p", " · ".join(scored)),
        _el("p", "; ".join(record.row.reasons)),
        _el("p", f"Category: {' → '.join(changes)}" if changes else None),
    ]
