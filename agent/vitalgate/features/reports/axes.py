"""What runs along the bottom of a chart, and up its side."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vitalgate.features.reports.days import Day
from vitalgate.features.reports.events import Event

_MAX_MARKS = 120
_MAX_SLOTS = 360
_ROUND_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)


@dataclass(frozen=True)
class Axis:
    """This is the time axis of a chart. Places on it run from 0 to 1."""

    slot_width: float
    name: Callable[[int], str]
    """Of a slot."""
    ticks: list[tuple[float, str]]
    marks: list[tuple[float, Event]]
    second_width: float = 0.0
    """For an event's length, where that can be seen."""


def _marks(events: Sequence[Event], place: Callable[[float], float]) -> list[tuple[float, Event]]:
    """One of each sort in a place."""
    marks = {(round(place(each.t), 2), each.sort): each for each in events if each.sort != "answer"}
    return [(place(each.t), each) for each in marks.values()][-_MAX_MARKS:]


def of_day(day: Day, slot_s: float, events: Sequence[Event]) -> Axis:
    since, until = day.span

    def place(t: float) -> float:
        return (t - since) / (until - since)

    return Axis(
        slot_s / (until - since),
        lambda index: f"{day.clock(since + index * slot_s):%H:%M}",
        [(place(t), f"{day.clock(t):%H:%M}") for t in map(day.when, range(0, 24, 4))],
        _marks(events, place),
        1 / (until - since),
    )


def of_days(days: Sequence[Day], events: Sequence[Event]) -> Axis:
    def place(t: float) -> float:
        return ((Day.at(t, days[0].zone).date - days[0].date).days + 0.5) / len(days)

    labelled = days[::-1][:: math.ceil(len(days) / 5)]
    return Axis(
        1 / len(days),
        lambda index: f"{days[index].date:%a} {days[index].short}",
        [(place(day.when(12)), day.short) for day in labelled],
        _marks(events, place),
    )


def _round_s(at_least: float) -> int:
    return next((each for each in _ROUND_S if each >= at_least), 86_400 * -int(-at_least // 86_400))


def slot_of_recording(duration_s: float) -> int:
    return _round_s(duration_s / _MAX_SLOTS)


def elapsed(t: float, duration_s: float) -> str:
    minutes, seconds = divmod(round(t), 60)
    if duration_s < 3600:
        return f"{minutes}:{seconds:02}"
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def of_recording(duration_s: float, events: Sequence[Event]) -> Axis:
    slot_s = slot_of_recording(duration_s)
    ticks = range(0, math.floor(duration_s) + 1, _round_s(duration_s / 5))
    return Axis(
        slot_s / duration_s,
        lambda index: elapsed(index * slot_s, duration_s),
        [(t / duration_s, elapsed(t, duration_s)) for t in ticks],
        _marks(events, lambda t: t / duration_s),
    )


class Scale(NamedTuple):
    """This is the value axis of a chart."""

    low: float
    high: float
    ticks: list[tuple[float, str]]

    @classmethod
    def around(cls, low: float, high: float, suffix: str = "") -> "Scale":
        """Round numbers, and never so close that a steady value looks to swing."""
        least = max(abs(low), abs(high), 1e-6) * 0.06 if low or high else 1.0
        if high - low < least:
            low -= (least - (high - low)) / 2 if low else 0
            high = low + least
        power = 10.0 ** math.floor(math.log10((high - low) / 3))
        step = next(power * each for each in (1, 2, 5, 10) if power * each * 3.5 >= high - low)
        counts = range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)
        values = [count * step for count in counts]
        return cls(values[0], values[-1], [(each, f"{each:,.6g}{suffix}") for each in values])

    def down(self, value: float) -> float:
        return (self.high - value) / (self.high - self.low)
