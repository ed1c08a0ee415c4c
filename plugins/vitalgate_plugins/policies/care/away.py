"""Being marked away or charging: for a while, or for some hours of each day."""

from collections.abc import Sequence
from datetime import datetime, time, tzinfo
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from vitalgate.api import Form, Settings, Wearer, World
from vitalgate_plugins.policies.care.settings import AwayHours
from vitalgate_plugins.policies.hours import CLOCK_TOLERANCE_S, within
from vitalgate_plugins.policies.names import is_listed

_USUAL_H = {"away": 4.0, "charging": 2.0}
_CLOCK = r"^([01]?\d|2[0-3]):[0-5]\d$"


class _ForAWhile(Settings):
    why: Literal["away", "charging", "back"] = Field(title="They are")
    hours: float | None = Field(
        default=None,
        title="For how many hours",
        description="If blank, 4 away or 2 charging. It ends sooner once they are back.",
        gt=0,
        le=31 * 24,
    )


class _EachDay(Settings):
    why: Literal["away", "charging", "neither"] = Field(title="Each day they are")
    start: str | None = Field(default=None, title="From, such as 18:00", pattern=_CLOCK)
    end: str | None = Field(default=None, title="Until", pattern=_CLOCK)

    @model_validator(mode="after")
    def _has_hours(self) -> Self:
        if self.why != "neither" and not (
            self.start and self.end and _time(self.start) != _time(self.end)
        ):
            raise ValueError("give two different times")
        return self


FOR_A_WHILE = Form("away", _ForAWhile, label="Away or charging", own=True)
EACH_DAY = Form("away_hours", _EachDay, label="Away or charging each day", own=True)
FORMS = (FOR_A_WHILE, EACH_DAY)


class Mark(NamedTuple):
    """This is why someone is not expected to be monitored now."""

    why: str
    until: str
    entered: float | None = None
    """When it was entered, if it is for a while."""

    @property
    def words(self) -> str:
        return f"{self.why} until {self.until}"


def mark_of(
    world: World, wearer: Wearer, listed: Sequence[AwayHours], zone: tzinfo, spent: float | None
) -> Mark | None:
    """`spent` is when a mark was entered from which they have come back early."""
    for fact in world.facts(wearer, FOR_A_WHILE.name)[-1:]:
        if (why := fact.value["why"]) in _USUAL_H and fact.t != spent:
            ends = fact.t + 3600 * fact.value.get("hours", _USUAL_H[why])
            # A clock that has been set back must not make it last.
            if fact.t - CLOCK_TOLERANCE_S <= world.now < ends:
                shape = "%H:%M" if ends - world.now < 86_400 else "%d %b %H:%M"
                return Mark(why, datetime.fromtimestamp(ends, zone).strftime(shape), fact.t)
    daily = world.facts(wearer, EACH_DAY.name)[-1:]
    if not (daily or listed):
        return None
    moment = datetime.fromtimestamp(world.now, zone)
    for value in (fact.value for fact in daily if fact.value["why"] in _USUAL_H):
        if within((_time(value["start"]), _time(value["end"])), moment.time()):
            return Mark(value["why"], value["end"])
    for hours in listed:
        if is_listed(hours.wearers, wearer.id, wearer.owner) and hours.cover(moment):
            return Mark(hours.why, f"{hours.end:%H:%M}")
    return None


def _time(text: str) -> time:
    return time.fromisoformat(text.zfill(5))
