"""The vehicle's log: its last trips and events, and its totals by day."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from vitalgate.api import Ended, State, World
from vitalgate_plugins.policies.vehicle.driver import Alertness, Driver
from vitalgate_plugins.policies.vehicle.motion import Motion

_KEPT = {"trip": 30, "event": 40}
_DAYS_KEPT = 14
_DAY_TOTALS = ("driven_s", "km", "drowsy_s", "unmonitored_s", "warnings")
_TREND_POINTS = 48


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 90 else f"{seconds / 60:.0f} min"


@dataclass
class Trip:
    """One trip's totals, and its trend of drowsiness. It does not say who drove."""

    began: float
    day: str
    """In the gateway's time zone."""
    elapsed_s: int = 0
    driven_s: int = 0
    km: float = 0.0
    drowsy_s: int = 0
    unmonitored_s: int = 0
    warnings: int = 0
    worst_rung: int = 0
    limit: float = 0.0
    trend: list[float | None] = field(default_factory=list)
    """The highest drowsiness in each `trend_s`, which doubles as the trip grows."""
    trend_s: int = 30

    def tick(self, motion: Motion, alertness: Alertness, rung: int) -> None:
        self._plot(alertness.value)
        self.elapsed_s += 1
        self.limit, self.worst_rung = alertness.limit, max(self.worst_rung, rung)
        if not motion.stopped:
            self.driven_s += 1
            self.km = round(self.km + (motion.kph or 0.0) / 3600, 5)
            self.drowsy_s += alertness.drowsy is True
            self.unmonitored_s += alertness.drowsy is None

    def driven_by(self, driver: Driver) -> dict[str, Any]:
        return asdict(self) | {"wearer": driver.id, "person": driver.state.person}

    @property
    def summary(self) -> str:
        parts = [f"{self.km:.1f} km in {duration(self.driven_s)}"]
        parts.append(f"{self.warnings} warning{'' if self.warnings == 1 else 's'}")
        if self.drowsy_s:
            parts.append(f"drowsy for {duration(self.drowsy_s)}")
        if self.unmonitored_s:
            parts.append(f"not monitored for {duration(self.unmonitored_s)}")
        return ", ".join(parts)

    def _plot(self, value: float | None) -> None:
        if self.elapsed_s >= _TREND_POINTS * self.trend_s:
            pairs = zip(self.trend[::2], self.trend[1::2], strict=True)
            self.trend, self.trend_s = [_higher(*pair) for pair in pairs], 2 * self.trend_s
        if self.elapsed_s >= len(self.trend) * self.trend_s:
            self.trend.append(None)
        self.trend[-1] = _higher(self.trend[-1], value)


def _higher(*values: float | None) -> float | None:
    return max((round(each, 2) for each in values if each is not None), default=None)


@dataclass
class _Entries:
    """One driver's trips and events, or the vehicle's own. Each has a `row` and a `number`."""

    rows: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class _Days:
    totals: dict[str, dict[str, float]] = field(default_factory=dict)


_ENTRIES, _DAYS = State("log", _Entries), State("days", _Days)


class Log:
    """The log, whose entries each hang from the wearing of the driver that they are about."""

    def __init__(self, world: World) -> None:
        self._world = world

    def add_trip(self, driver: Driver, trip: Trip) -> None:
        self._add("trip", driver, asdict(trip) | {"open": False})
        days = self._world.state(_DAYS).totals
        before = days.get(trip.day, {})
        days[trip.day] = {name: before.get(name, 0) + getattr(trip, name) for name in _DAY_TOTALS}
        if len(days) > _DAYS_KEPT:
            del days[next(iter(days))]

    def add_event(self, driver: Driver, action: str, text: str, *, urgent: bool = False) -> None:
        """A text may name anyone. It is kept in pieces, with a lasting id in place of each name."""
        people = self._world.people
        names = "|".join(map(re.escape, sorted(people, key=len, reverse=True)))
        pieces = re.split(rf"(?<!\w)({names})(?!\w)", text) if people else [text]
        pieces[1::2] = [people[name].id for name in pieces[1::2]]
        event = {"t": self._world.now, "action": action, "text": pieces, "urgent": urgent}
        self._add("event", driver, event)

    def pass_on(self, ended: Ended) -> None:
        """To whom the driver turns out to be. Else the vehicle keeps those that name no one."""
        rows, heir = self._world.state(_ENTRIES, ended.wearer).rows, ended.into
        if heir and rows:
            about = {"wearer": heir.id, "person": heir.owner}
            self._world.state(_ENTRIES, heir).rows += [row | about for row in rows]
        elif ended.cause != "erased":
            self._world.state(_ENTRIES).rows += [row for row in rows if not row["person"]]

    def rows(self) -> Iterator[dict[str, Any]]:
        """Trips and then events, newest first, and the days in order."""
        names = {each.id: name for name, each in self._world.people.items()}
        yield from self._newest_first("trip")
        for event in self._newest_first("event"):
            pieces = list(event["text"])
            pieces[1::2] = [names.get(id, "[erased]") for id in pieces[1::2]]
            yield event | {"text": "".join(pieces)}
        for day, totals in self._world.state(_DAYS).totals.items():
            yield {"row": "day", "day": day, **totals}

    def _add(self, sort: str, driver: Driver, row: dict[str, Any]) -> None:
        newest = self._newest_first(sort)[: _KEPT[sort] - 1]
        number, oldest = (newest[0]["number"] + 1, newest[-1]["number"]) if newest else (1, 1)
        about = {"row": sort, "number": number, "wearer": driver.id, "person": driver.state.person}
        self._world.state(_ENTRIES, driver.wearer).rows.append(row | about)
        for part in self._parts():
            part.rows = [it for it in part.rows if it["row"] != sort or it["number"] >= oldest]

    def _newest_first(self, sort: str) -> list[dict[str, Any]]:
        rows = (row for part in self._parts() for row in part.rows if row["row"] == sort)
        return sorted(rows, key=lambda row: -row["number"])

    def _parts(self) -> list[_Entries]:
        return [self._world.state(_ENTRIES), *(part for _, part in self._world.states(_ENTRIES))]
