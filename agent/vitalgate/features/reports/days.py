"""Days in a time zone. One may last 23 or 25 hours."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from functools import cached_property

MONTH_DAYS = 30
HOUR_S = 3600.0


@dataclass(frozen=True)
class Day:
    """This is a calendar day in a time zone."""

    date: date
    zone: tzinfo

    @classmethod
    def at(cls, t: float, zone: tzinfo) -> "Day":
        return cls(datetime.fromtimestamp(t, zone).date(), zone)

    @cached_property
    def span(self) -> tuple[float, float]:
        return self.when(0), self.plus(1).when(0)

    def when(self, hour: int) -> float:
        """Of an hour that comes twice, the first; of one that is skipped, the jump."""
        return datetime.combine(self.date, time(hour), self.zone).timestamp()

    def plus(self, days: int) -> "Day":
        return Day(self.date + timedelta(days), self.zone)

    def back(self, count: int) -> list["Day"]:
        """That many days, which end with this one."""
        return [self.plus(offset) for offset in range(1 - count, 1)]

    def clock(self, t: float) -> datetime:
        return datetime.fromtimestamp(t, self.zone)

    @property
    def short(self) -> str:
        return f"{self.date.day} {self.date:%b}"

    @property
    def long(self) -> str:
        return f"{self.date.day} {self.date:%B %Y}"
