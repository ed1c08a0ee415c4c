"""The last 24 hours of one wearer's sleep, and what is reported of them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

from vitalgate.api import Finding
from vitalgate_plugins.detectors.sleep.kinds import APNOEA_PER_H, HOURS, LATENCY, SCORE
from vitalgate_plugins.detectors.sleep.spells import Spell, extend, spells_in
from vitalgate_plugins.values import between

_HOUR_S, _DAY_S = 3600.0, 86_400.0
_SLOT_S = 900.0
_ENDS_A_NIGHT_S = 90 * 60.0
_ONSET_S = 300.0  # Less sleep than this is no onset.
_AWAKENING_S = 300.0
_MAX_LATENCY_S = 2 * _HOUR_S  # Any longer, and they had not gone to bed.
_WORTH_TELLING_S, _MORE_THAN_A_NAP_S, _ENOUGH_S = _HOUR_S, 3 * _HOUR_S, 7 * _HOUR_S
_WATCHED_ALL_DAY_S = 20 * _HOUR_S
_MIN_SCREENED_MIN = 60
_MAX_SPELLS = 400


@dataclass
class Night:
    """A night is one period of sleep, with the awakenings in it. A nap counts as one."""

    onset: float
    end: float
    latency_s: float | None
    asleep_s: float = 0.0
    awake_s: float = 0.0
    """Between the onset and the end."""
    awake_since_s: float = 0.0
    awakenings: int = 0
    sure_s: float = 0.0
    """Seconds asleep, each weighted by the confidence in it."""
    screened_min: int = 0
    apnoea_min: int = 0

    @property
    def efficiency(self) -> float:
        return self.asleep_s / (self.asleep_s + self.awake_s)

    @property
    def score(self) -> float:
        """This project's own scale; see docs/sleep.md."""
        quality = (
            0.4
            + 0.3 * between(self.efficiency, 0.65, 0.9)
            + 0.2 * between(self.awakenings, 5, 1)
            + 0.1 * between(self.latency_s or 0, 3600, 1800)
        )
        breathing = 1 - 0.3 * self.apnoea_min / max(self.screened_min, _MIN_SCREENED_MIN)
        return 100 * between(self.asleep_s, 0, _ENOUGH_S) * quality * breathing


class SleepDiary:
    """The diary holds the last 24 hours of one wearer's sleep."""

    def __init__(self, memo: Any = None) -> None:
        self._nights: list[Night] = []
        self._slots: dict[int, list[float]] = {}
        """For each quarter of an hour, the seconds watched and the seconds asleep."""
        self.spells: list[Spell] = []
        """The last two days', for joining a backlog to."""
        try:
            self._nights = [Night(**each) for each in memo["nights"]]
            self._slots = {slot: [watched, asleep] for slot, watched, asleep in memo["slots"]}
            self.spells = spells_in(memo.get("spells"))
        except (KeyError, TypeError, ValueError):  # There is none, or it is another plugin's.
            self._nights = []

    @classmethod
    def of(cls, spells: Iterable[Spell], t: float) -> Self:
        """The diary as it stood at `t`."""
        diary = cls()
        for whole in (each for each in spells if t - 2 * _DAY_S < each.end and each.start < t):
            spell = whole.within(whole.start, min(whole.end, t))
            if spell.sure is None:
                diary.add_wake(spell.end, spell.end - spell.start)
            else:
                diary.add_sleep(spell.start, spell.end, spell.sure, spell.settled_at)
                diary._nights[-1].screened_min += round(spell.screened_min)
                diary._nights[-1].apnoea_min += round(spell.apnoea_min)
        return diary

    def rewound_to(self, t: float) -> Self:
        """If the clock has been set back since the last entry, move all of them back as well."""
        starts = [slot * _SLOT_S for slot in self._slots]
        latest = max([t, *starts, *(night.end for night in self._nights)])
        slots = math.ceil((latest - t) / _SLOT_S)
        self._slots = {slot - slots: seconds for slot, seconds in self._slots.items()}
        for night in self._nights:
            night.onset, night.end = night.onset - slots * _SLOT_S, night.end - slots * _SLOT_S
        self.spells = [each for each in self.spells if each.end <= t]
        return self

    def memo(self) -> dict[str, Any]:
        slots = [[slot, *seconds] for slot, seconds in self._slots.items()]
        nights = [asdict(each) for each in self._nights]
        return {"nights": nights, "slots": slots, "spells": [it.brief() for it in self.spells]}

    def add_wake(self, t: float, span_s: float) -> None:
        self._count(t - span_s, t, asleep=False)
        extend(self.spells, Spell(t - span_s, t))
        if self._nights:
            self._nights[-1].awake_since_s += span_s

    def add_sleep(self, start: float, end: float, confidence: float, settled_at: float) -> None:
        night = self._nights[-1] if self._nights else None
        if night and night.end < start and night.asleep_s < _ONSET_S:
            self._nights.pop()
            night = None
        if night is None or not 0 <= start - night.end < _ENDS_A_NIGHT_S:
            latency_s = start - settled_at
            night = Night(start, end, latency_s if 0 <= latency_s <= _MAX_LATENCY_S else None)
            self._nights.append(night)
        night.awakenings += night.awake_since_s >= _AWAKENING_S
        night.awake_s += night.awake_since_s
        night.asleep_s += end - start
        night.sure_s += (end - start) * confidence
        night.end, night.awake_since_s = end, 0.0
        self._count(start, end, asleep=True)
        extend(self.spells, Spell(start, end, confidence, max(settled_at, start - _DAY_S)))

    def add_minute(self, *, apnoea: bool) -> None:
        """Of the sleep that was added last."""
        self._nights[-1].screened_min += 1
        self._nights[-1].apnoea_min += apnoea
        last = self.spells[-1]
        self.spells[-1] = last._replace(
            screened_min=last.screened_min + 1, apnoea_min=last.apnoea_min + apnoea
        )

    def summary(self, t: float) -> Iterator[Finding]:
        """Nothing, until it would be more than a lower bound of next to no sleep."""
        self._keep_the_day_before(t)
        watched_s = sum(watched for watched, _ in self._slots.values())
        asleep_s = sum(asleep for _, asleep in self._slots.values())
        if asleep_s >= _WORTH_TELLING_S or watched_s >= _WATCHED_ALL_DAY_S:
            complete = min(max(watched_s / _WATCHED_ALL_DAY_S, asleep_s / _ENOUGH_S), 1)
            note = f"watched for {_clock(watched_s)} of the last 24 h"
            yield Finding(HOURS, asleep_s / _HOUR_S, complete, notes=(note,), window_s=_DAY_S)
        # The latest real night, or else the longest nap.
        night = max(
            self._nights,
            key=lambda each: (min(each.asleep_s, _MORE_THAN_A_NAP_S), each.end),
            default=None,
        )
        if night and night.asleep_s >= _WORTH_TELLING_S:
            yield from _describe(night, t)

    def _count(self, start: float, end: float, *, asleep: bool) -> None:
        while start < end:
            slot = int(start // _SLOT_S)
            span_s = min(end, (slot + 1) * _SLOT_S) - start
            seconds = self._slots.setdefault(slot, [0.0, 0.0])
            seconds[0] += span_s
            seconds[1] += span_s * asleep
            start += span_s

    def _keep_the_day_before(self, t: float) -> None:
        """What lies ahead was written by a wrong clock."""
        self.spells = [it for it in self.spells[-_MAX_SPELLS:] if 0 <= t - it.end < 2 * _DAY_S]
        self._nights = [each for each in self._nights if 0 <= t - each.end < _DAY_S]
        self._slots = {n: each for n, each in self._slots.items() if 0 <= t - n * _SLOT_S <= _DAY_S}


def _describe(night: Night, t: float) -> Iterator[Finding]:
    sure, span_s = night.sure_s / night.asleep_s, t - night.onset
    notes = (
        f"fell asleep {_clock(span_s)} ago",
        f"woke {_clock(t - night.end)} ago" if t > night.end else "still asleep",
        f"slept {_clock(night.asleep_s)}, {night.efficiency:.0%} of the time between",
        f"long awakenings: {night.awakenings}",
    )
    yield Finding(SCORE, night.score, sure, notes=notes, window_s=span_s)
    if night.latency_s is not None:
        yield Finding(LATENCY, night.latency_s / 60, sure / 2, window_s=span_s)
    if night.screened_min >= _MIN_SCREENED_MIN:
        note = f"{night.apnoea_min} of {night.screened_min} minutes asleep; not a diagnosis"
        per_h = 60 * night.apnoea_min / night.screened_min
        yield Finding(APNOEA_PER_H, per_h, sure, notes=(note,), window_s=span_s)


def _clock(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
