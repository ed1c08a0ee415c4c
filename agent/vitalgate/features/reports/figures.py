"""One figure a day for each kind, and whether those figures have moved."""

import math
from dataclasses import dataclass
from statistics import fmean, median, variance
from typing import NamedTuple

from vitalgate.api import Kind
from vitalgate.features.reports import words
from vitalgate.features.reports.catalogue import OF_THE_BODY, OF_THE_NIGHT, is_total
from vitalgate.features.reports.days import HOUR_S, Day
from vitalgate.features.reports.digest import Digest, Series, Slot, merged

RECENT_DAYS = 7
_EVENING_HOUR = 18
_USUAL_SHARE = 0.75  # With less of their usual time monitored, a day's total says little.
_MIN_DAYS = 4
_STANDARD_ERRORS = 3.0  # Nine kinds are tried, and one day is much like the next.
_MIN_CHANGE = 0.02


def is_yes_or_no(slot: Slot) -> bool:
    return slot.states is not None and slot.states.keys() <= {"yes", "no"}


def figure(name: str, series: Series, evening: int | None = None) -> float | None:
    """The seconds of a yes, the count that a total reached, or else the mean."""
    whole = merged(series)
    if whole is None or whole.states is not None:
        return whole.seconds("yes") if whole and is_yes_or_no(whole) else None
    if is_total(name) or name == "steps":
        return max(slot.last for slot in series if slot)
    if name in OF_THE_NIGHT:
        latest = merged(series[:evening])
        return latest.last if latest else None
    return whole.mean


def evening_of(day: Day, slot_s: float) -> int:
    return round((day.when(_EVENING_HOUR) - day.span[0]) / slot_s)


def monitored_s(digest: Digest) -> float:
    told = [digest[name] for name in OF_THE_BODY if name in digest] or list(digest.values())
    return sum(
        max((slot.known_s for slot in slots if slot), default=0.0)
        for slots in zip(*told, strict=True)
    )


def said(value: float, kind: Kind, whole: Slot) -> str:
    return words.duration(value) if whole.states else words.amount(value, kind)


class Trend(NamedTuple):
    before: float
    recent: float
    direction: int
    """0 where the change is within the usual differences between days."""


@dataclass(frozen=True)
class Daily:
    """One kind, day by day."""

    kind: Kind
    hours: list[Series]
    slots: Series
    whole: Slot
    values: list[float | None]
    complete: list[bool]

    @classmethod
    def of(cls, kind: Kind, days: list[Day], digests: list[Digest], now: float) -> "Daily":
        hours = [digest.get(kind.name, []) for digest in digests]
        slots = [merged(each) for each in hours]
        whole = merged(slots) or Slot()
        values = [
            figure(kind.name, each, evening_of(day, HOUR_S))
            for day, each in zip(days, hours, strict=True)
        ]
        # A total may be told only when it changes, so its own time known says nothing.
        known_s = [
            0.0 if slot is None else monitored_s(digest) if is_total(kind.name) else slot.known_s
            for slot, digest in zip(slots, digests, strict=True)
        ]
        adds_up = is_total(kind.name) or whole.states is not None
        enough_s = _USUAL_SHARE * median(filter(None, known_s))
        complete = [
            seconds > 0 and (not adds_up or (day.span[1] <= now and seconds >= enough_s))
            for day, seconds in zip(days, known_s, strict=True)
        ]
        return cls(kind, hours, slots, whole, values, complete)

    def counted(self, days: slice = slice(None)) -> list[float]:
        pairs = zip(self.values[days], self.complete[days], strict=True)
        return [value for value, complete in pairs if complete and value is not None]

    def say(self, value: float) -> str:
        return said(value, self.kind, self.whole)

    def typical(self) -> str | None:
        return self.say(fmean(values)) if (values := self.counted()) else None

    def trend(self) -> Trend | None:
        """The last week against the days before it, by Welch's standard error."""
        groups = self.counted(slice(-RECENT_DAYS)), self.counted(slice(-RECENT_DAYS, None))
        if min(map(len, groups)) < _MIN_DAYS:
            return None
        before, recent = map(fmean, groups)
        error = math.sqrt(sum(variance(each) / len(each) for each in groups))
        moved = abs(recent - before) > max(_STANDARD_ERRORS * error, _MIN_CHANGE * abs(before))
        shows = self.say(before) != self.say(recent)
        return Trend(before, recent, (1 if recent > before else -1) if moved and shows else 0)
