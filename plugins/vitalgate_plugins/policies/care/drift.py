"""A daily warning when someone's pulse, breathing, steps or sleep drift from their own usual."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from statistics import median
from typing import NamedTuple, TypeAlias

from vitalgate.api import Alarm, Reason, State, Wearer, World
from vitalgate_plugins.policies.care.settings import CareSettings
from vitalgate_plugins.policies.names import is_listed
from vitalgate_plugins.values import number

DRIFT_KINDS = ("heart_rate", "respiration_rate", "asleep")
DRIFT = "drift"

Days: TypeAlias = Mapping[int, Mapping[str, float]]
"""By a day's ordinal, the figures of the signs that were watched for long enough."""


class _Sign(NamedTuple):
    text: str
    """With places for the side, the day's figure and the usual one."""
    up: float
    down: float
    """The least changes that are worth telling."""
    sides: tuple[str, str] = ("higher", "lower")


_PULSE = "resting pulse is {} than usual ({:.0f} a minute, usually {:.0f})"
_SIGNS = {
    "night_pulse": _Sign(_PULSE, 6, 8),
    "day_pulse": _Sign(_PULSE, 8, 10),
    "breathing": _Sign("breathing at night is {} than usual ({:.0f} a minute, usually {:.0f})",
                       2, 3, ("faster", "slower")),
    "steps": _Sign("walking {} than usual ({:,.0f} steps, usually {:,.0f})",
                   math.inf, 300, ("more", "less")),
    "sleep": _Sign("sleeping {} than usual ({:.1f} hours, usually {:.1f})", 2, 2, ("more", "less")),
}  # fmt: skip
_KEPT_DAYS, _BASELINE_DAYS = 35, 10
_IN_A_ROW, _WITHIN_DAYS = 2, 3
_SPREADS = 2.5
_MAD_TO_SD = 1.4826
_STEPS_SHARE = (0.5, 0.75)  # Steps vary so widely that a fall of some spreads may be past zero.


def drifts(days: Days, today: int) -> Iterator[str]:
    """In plain words, each sign that was far from usual today and on the last day before it."""
    for name, sign in _SIGNS.items():
        known = sorted((day, it[name]) for day, it in days.items() if name in it)
        known = [each for each in known if 0 <= today - each[0] < _KEPT_DAYS]
        earlier, recent = [value for _, value in known[:-_IN_A_ROW]], known[-_IN_A_ROW:]
        if len(earlier) < _BASELINE_DAYS:
            continue
        if recent[-1][0] != today or today - recent[0][0] > _WITHIN_DAYS:
            continue
        usual = median(earlier)
        far = _SPREADS * _MAD_TO_SD * median(abs(value - usual) for value in earlier)
        if name == "steps":
            far = min(max(far, _STEPS_SHARE[0] * usual), _STEPS_SHARE[1] * usual)
        for side, way, least in zip(sign.sides, (1, -1), (sign.up, sign.down), strict=True):
            if all(way * (value - usual) >= max(far, least) for _, value in recent):
                yield sign.text.format(side, recent[-1][1], usual)


# A day ends at 09:00, so that it holds a whole night. It is sampled in slots.
_ENDS_H, _SLOT_S = 9, 600
_PER_H = 3600 // _SLOT_S
_DAYTIME = range(12 * _PER_H)  # 09:00 to 21:00.
_BEDTIME = range(13 * _PER_H, 22 * _PER_H)  # 22:00 to 07:00.
_SMALL_HOURS = range(15 * _PER_H, 21 * _PER_H)  # Midnight to 06:00.
_WORN_SHARE = 0.85
_MIN_NIGHT_SLOTS = 6


@dataclass
class Diary:
    """A diary holds one person's figures for each day, and the samples of the present one."""

    days: dict[int, dict[str, float]] = field(default_factory=dict)
    day: int = 0
    figures: dict[str, float] = field(default_factory=dict)
    slots: dict[str, dict[int, float]] = field(default_factory=dict)
    """By kind, a sample in each slot in which it was known."""

    def figures_of_the_day(self) -> dict[str, float]:
        def sampled(kind: str, span: range) -> list[float]:
            return [value for slot, value in self.slots.get(kind, {}).items() if slot in span]

        found = dict(self.figures)
        for name, kind in (("night_pulse", "heart_rate"), ("breathing", "respiration_rate")):
            if len(values := sampled(kind, _SMALL_HOURS)) >= _MIN_NIGHT_SLOTS:
                found[name] = median(values)
        for name, span in (("steps", _DAYTIME), ("sleep", _BEDTIME)):
            if len(sampled("asleep", span)) < _WORN_SHARE * len(span):
                found.pop(name, None)
        if "night_pulse" in found or len(sampled("heart_rate", _DAYTIME)) < len(_DAYTIME) / 2:
            found.pop("day_pulse", None)
        return found


_DIARY = State("drift", Diary)


@dataclass
class _Sampled:
    slots: dict[str, float] = field(default_factory=dict)


_SAMPLED = State("drift_sampled", _Sampled, saved=False)


@dataclass(frozen=True)
class Drift:
    """Keeps a few figures for each of a person's days, and compares them once each morning."""

    settings: CareSettings
    zone: tzinfo
    drivers: Sequence[str]

    def see(self, world: World, wearer: Wearer) -> None:
        if len(wearer.people) != 1:  # Only one person's own sensors have a usual.
            return
        slots, slot = world.state(_SAMPLED, wearer).slots, world.now // _SLOT_S
        for kind in DRIFT_KINDS:
            new = world.new(wearer, kind) if slots.get(kind) != slot else None
            if new and (isinstance(new.value, bool) or number(new.value)):
                slots[kind] = slot
                if self._is_for(wearer):
                    self._sample(world, wearer, kind, float(new.value))

    def _is_for(self, wearer: Wearer) -> bool:
        """How someone sleeps is no business of those they work with."""
        it, names = self.settings, (wearer.id, wearer.owner)
        at_work = is_listed([*it.come_and_go, *self.drivers], *names)
        return is_listed(it.drift, *names) and (is_listed(it.residents, *names) or not at_work)

    def _sample(self, world: World, wearer: Wearer, kind: str, value: float) -> None:
        local = datetime.fromtimestamp(world.now, self.zone)
        moment, diary = local - timedelta(hours=_ENDS_H), world.state(_DIARY, wearer)
        day = moment.toordinal()
        if day == diary.day - 1:  # The clock was set back, and that day has been judged.
            return
        if day != diary.day:
            _turn_the_page(world, wearer, diary, day)
        slot = (3600 * moment.hour + 60 * moment.minute) // _SLOT_S
        diary.slots.setdefault(kind, {})[slot] = value
        totals = {"sleep": "sleep_h", "day_pulse": "resting_heart_rate"}
        if local.hour >= _ENDS_H:  # They count from midnight.
            totals["steps"] = "steps_today"
        for name, total in totals.items():
            if (figure := number(world.value(wearer, total))) is not None:
                diary.figures[name] = figure


def _turn_the_page(world: World, wearer: Wearer, diary: Diary, day: int) -> None:
    days = {**diary.days, diary.day: diary.figures_of_the_day()}
    diary.days = {each: it for each, it in days.items() if it and 0 < day - each <= _KEPT_DAYS}
    diary.day, diary.figures, diary.slots = day, {}, {}
    if found := list(drifts(diary.days, day - 1)):
        alarm = Alarm(
            key=DRIFT,
            text=f"for two days, {'; '.join(found)}",
            severity="warning",
            closes_after_s=0,
            rests_on=DRIFT_KINDS,
            lapses_s=86_400,
        )
        world.alarms.raise_(alarm, wearer, *(Reason(each, True) for each in found), anew=True)
    else:
        world.alarms.clear(DRIFT, wearer, Reason("no drift is seen today", True))
