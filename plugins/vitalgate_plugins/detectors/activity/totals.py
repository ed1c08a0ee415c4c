"""The day's totals, credited to a verified, living wearer, and the steps that were left out."""

import copy
import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, tzinfo
from functools import partial
from typing import Any, Literal, NamedTuple

from pydantic import Field

from vitalgate.api import Detector, Finding, Memo, Reading, Settings, Step, Totals, Upload
from vitalgate_plugins.detectors.activity import kinds
from vitalgate_plugins.detectors.activity.steps import EVERY_S
from vitalgate_plugins.detectors.activity.tracker import Work
from vitalgate_plugins.values import DATED_FROM

_DAY_S = 86_400
_DAYS_KEPT = 3


class DailyTotals:
    """These are one wearer's totals by local day and by person, as JSON for a memo.

    A few days are kept, so that a clock that is wrong for a while costs none of them.
    """

    def __init__(self, zone: tzinfo, days: dict[str, Any], kept: int = _DAYS_KEPT) -> None:
        self._zone = zone
        self._kept = kept
        self.days = days

    def day(self, t: float) -> str:
        if t < DATED_FROM:
            return f"day {int(t // _DAY_S) + 1}"
        return datetime.fromtimestamp(t, self._zone).date().isoformat()

    def add(self, day: str, account: str, amounts: dict[str, float]) -> None:
        # The day last written to goes to the end, and the one longest untouched is dropped.
        accounts = self.days[day] = self.days.pop(day, {})
        totals = accounts.setdefault(account, {})
        for name, amount in amounts.items():
            totals[name] = totals.get(name, 0) + amount
        while len(self.days) > self._kept:
            del self.days[next(iter(self.days))]

    def totals(self, day: str, account: str) -> dict[str, float]:
        found: dict[str, float] = self.days.get(day, {}).get(account, {})
        return found


def _join(spans: list[list[int]], t: float, within_s: float, most: int) -> None:
    """Add the step that ends at `t` to some spans of time, which are in order."""
    start, end = round(t - EVERY_S), round(t)
    first = bisect_left(spans, start - within_s, key=lambda each: each[1])
    last = bisect_right(spans, end + within_s, key=lambda each: each[0])
    joined = [[start, end], *spans[first:last]]
    spans[first:last] = [[min(each[0] for each in joined), max(each[1] for each in joined)]]
    del spans[:-most]


def _covers(spans: list[list[int]], t: float) -> bool:
    place = bisect_right(spans, t, key=lambda each: each[0])
    return place > 0 and t < spans[place - 1][1]


_MEMO = "activity_totals"
_SEEN_MEMO = "activity_seen"
"""When the wearer moved, as seen live, so that a backlog adds only the rest."""
_UPLOADED_MEMO = "activity_uploaded"
_SAME_SPELL_S = 60.0
_SPANS_SEEN, _SPANS_UPLOADED, _DAYS_UPLOADED = 300, 1500, 31
_TOTALS_EVERY_S = 10.0
_SETTLES_S = 20.0  # A machine or a bare sensor takes this long to show itself.
_WAITS_S = 120.0  # A walk is recognised only some way into it.
_UNBROKEN_S = 20.0
_ACTIVE_METS = 3.0
_WEIGHT_KG = 70.0
_LEFT_OUT = ""  # No person has this name.

_FAKE = "the motion was not a person's"
_NOT_WORN = "the sensor was not on a living body"
_SOMEONE_ELSE = "someone else was wearing it"
_UNVERIFIED = "the wearer was not recognised"
_FAULTS = (("fake_motion", True), ("live", False))
_UNPAIRED = "the device is not paired with anyone"
_INTERRUPTED = "counting was interrupted before they were confirmed"


class ActivitySettings(Settings):
    """This is the table `[plugins.activity]`."""

    totals_for: Literal["verified", "paired", "anyone"] = "verified"
    step_goal: int = Field(8000, ge=100, le=100_000)


class _PendingWork(NamedTuple):
    t: float
    day: str
    work: Work
    person: str | None
    """Whose it is, if that was known at the time."""


class _TotalsTracker:
    def __init__(self, settings: ActivitySettings, zone: tzinfo) -> None:
        self._settings, self._days = settings, DailyTotals(zone, {})
        self._throttle = kinds.Throttle()
        self._held: deque[_PendingWork] = deque()
        self._seen: list[list[int]] = []
        self._uploaded: Any = None
        self._shown: str | None = None
        self._reported: dict[str, int] = {}
        """The totals as they were last reported, by kind."""
        self._started = self._changed = False
        self._repeat_at, self._day = -math.inf, ""

    def __call__(self, step: Step) -> Iterator[Finding | Memo]:
        if not self._started:
            self._resume(step)
        works = step.new(kinds.WORK.name)
        if busy := bool(works or self._held):
            person, fault = self._wearer(step)
            for each in works:
                day = self._days.day(each.t - EVERY_S / 2)
                self._held.append(_PendingWork(each.t, day, each.value, person))
                _join(self._seen, each.t, _SAME_SPELL_S, _SPANS_SEEN)
            self._settle(step, person, fault)
        if works:
            yield Memo(_SEEN_MEMO, self._seen)
        if (uploaded := step.memo(_UPLOADED_MEMO)) is not self._uploaded:
            self._uploaded, self._repeat_at = uploaded, -math.inf
        day, findings = self._days.day(step.t), []
        # Each new total costs a write, so during a walk they come only as often as repeats.
        if (self._changed and not self._held) or day != self._day or step.t >= self._repeat_at:
            self._changed, self._day, self._repeat_at = False, day, step.t + 3 * _TOTALS_EVERY_S
            accounts = _accounts(day, self._days.days, (uploaded or {}).get("days", {}))
            told = kinds.profile(step)
            findings = _report(self._settings, accounts, step.people, self._shown, told)
        # A total that has been shown must never go back, so a new one is stored first.
        totals = {each.kind.name: each.value for each in findings}
        if is_new := kinds.STEPS_TODAY.name in totals and totals != self._reported:
            self._reported = totals
        if busy or is_new:
            yield self._memo(at_once=is_new)
        yield from (each for each in findings if self._throttle.is_due(each.kind, each, step.t))

    def _resume(self, step: Step) -> None:
        self._started, self._seen = True, copy.deepcopy(step.memo(_SEEN_MEMO)) or []
        if kept := copy.deepcopy(step.memo(_MEMO)):
            self._days.days, self._shown = kept["days"], kept["shown"]
            self._reported = kept.get("reported", {})
            for day, steps in kept["held"].items():
                self._days.add(day, _LEFT_OUT, {_INTERRUPTED: steps})

    def _memo(self, *, at_once: bool) -> Memo:
        held: Counter[str] = Counter()
        for each in self._held:
            if each.work.steps:
                held[each.day] += each.work.steps
        kept = {"days": self._days.days, "shown": self._shown, "held": held}
        return Memo(_MEMO, kept | {"reported": self._reported}, at_once=at_once)

    def _wearer(self, step: Step) -> tuple[str | None, str | None]:
        """Whom the work since the last step belongs to, or else why it is no one's."""
        if any(each.value is True for each in step.new("fake_motion")):
            return None, _FAKE
        if any(each.value is False for each in step.new("live")):
            return None, _NOT_WORN
        totals_for = self._settings.totals_for
        if not step.people:
            return ("anyone", None) if totals_for == "anyone" else (None, _UNPAIRED)
        if named := next((r.value for r in reversed(step.new("identity")) if r.value), None):
            return (named, None) if named in step.people else (None, _SOMEONE_ELSE)
        if totals_for != "verified" and len(step.people) == 1:
            return step.people[0], None
        return None, None

    def _settle(self, step: Step, person: str | None, fault: str | None) -> None:
        if person:
            self._claim(person, step.t)
        weight_kg = kinds.profile(step).get("weight_kg", _WEIGHT_KG)
        while self._held:
            t, day, work, owner = self._held[0]
            if not fault and step.t - t < (_SETTLES_S if owner else _WAITS_S):
                break
            self._held.popleft()
            self._changed = True
            if owner and (not fault or step.t - t >= _SETTLES_S + _TOTALS_EVERY_S):
                self._days.add(day, owner, _amounts(work, weight_kg))
                self._shown = owner
            elif work.steps:
                self._days.add(day, _LEFT_OUT, {fault or _UNVERIFIED: work.steps})

    def _claim(self, person: str, t: float) -> None:
        """Credit a newly recognised person with the unbroken movement that led up to that."""
        for index in reversed(range(len(self._held))):
            held = self._held[index]
            if t - held.t > _UNBROKEN_S:
                break
            t = held.t
            if held.person is None:
                self._held[index] = held._replace(person=person)


def _amounts(work: Work, weight_kg: float) -> dict[str, float]:
    return {
        "steps": work.steps,
        "metres": work.metres,
        "kcal": (work.mets - 1) * weight_kg * EVERY_S / 3600,
        "active_s": EVERY_S * (work.mets >= _ACTIVE_METS),
    }


def _accounts(day: str, *sources: Mapping[str, Any]) -> dict[str, Counter[str]]:
    """One day's totals by person, added up."""
    accounts: dict[str, Counter[str]] = defaultdict(Counter)
    for days in sources:
        for account, totals in days.get(day, {}).items():
            accounts[account].update(totals)
    return accounts


def _report(
    settings: ActivitySettings,
    accounts: Mapping[str, Counter[str]],
    paired: tuple[str, ...],
    shown: str | None,
    told: Mapping[str, Any],
) -> list[Finding]:
    left_out = accounts[_LEFT_OUT]
    people = paired or (("anyone",) if settings.totals_for == "anyone" else ())
    if not (people or left_out):
        return []
    notes = tuple(f"{steps:.0f} steps: {cause}" for cause, steps in left_out.items())
    findings = [Finding(kinds.LEFT_OUT, round(left_out.total()), notes=notes)]
    if not people:
        return findings
    person = shown if shown and shown in people else people[0]
    totals, goal = accounts[person], told.get("step_goal", settings.step_goal)
    steps, whose = round(totals["steps"]), (f"for {person}",) if len(people) > 1 else ()
    assumed = () if "weight_kg" in told else (f"assumes {_WEIGHT_KG:.0f} kg",)
    return [
        *findings,
        Finding(kinds.STEPS_TODAY, steps, notes=whose),
        Finding(kinds.DISTANCE_TODAY, round(totals["metres"]), 0.7, notes=whose),
        Finding(kinds.CALORIES_TODAY, round(totals["kcal"]), 0.5, notes=whose + assumed),
        Finding(kinds.ACTIVE_TODAY, int(totals["active_s"] // 60), notes=whose),
        Finding(kinds.GOAL, 100 * steps // goal, notes=(*whose, f"of {goal} steps")),
    ]


def _fault_near(faults: Sequence[Reading], t: float) -> str | None:
    place = bisect_left(faults, t - _TOTALS_EVERY_S, key=lambda each: each.t)
    if place == len(faults) or faults[place].t > t + _SETTLES_S:
        return None
    return _FAKE if faults[place].value else _NOT_WORN


def _add_upload(
    settings: ActivitySettings, zone: tzinfo, upload: Upload
) -> Iterator[Memo | tuple[float, Finding]]:
    """No one is recognised in a backlog, so its work goes to the one person who is paired."""
    kept = copy.deepcopy(upload.memos.get(_UPLOADED_MEMO)) or {"days": {}, "spans": []}
    days, seen = DailyTotals(zone, kept["days"], _DAYS_UPLOADED), upload.memos.get(_SEEN_MEMO) or []
    told = kinds.profile_from(upload.facts.get(kinds.BODY.name, ()))
    people = upload.people or (("anyone",) if settings.totals_for == "anyone" else ())
    no_ones = None if len(people) == 1 else _UNVERIFIED if people else _UNPAIRED
    faults = [it for it in upload.readings if (it.kind, it.value) in _FAULTS]
    before, last_of = copy.deepcopy(kept["spans"]), {}
    for each in (it for it in upload.readings if it.kind == kinds.WORK.name):
        middle = each.t - EVERY_S / 2
        last_of[day := days.day(middle)] = middle
        if _covers(seen, middle) or _covers(before, middle):
            continue
        _join(kept["spans"], each.t, 2 * EVERY_S, _SPANS_UPLOADED)
        if not (fault := _fault_near(faults, each.t) or no_ones):
            days.add(day, people[0], _amounts(each.value, told.get("weight_kg", _WEIGHT_KG)))
        elif each.value.steps:
            days.add(day, _LEFT_OUT, {fault: each.value.steps})
    if last_of:
        yield Memo(_UPLOADED_MEMO, kept)
    live = upload.memos.get(_MEMO) or {}
    for day, t in last_of.items():
        # The day's whole total, and so at a time after all that is in it.
        at = max([t, *(end for _, end in (*seen, *kept["spans"]) if days.day(end) == day)])
        accounts = _accounts(day, live.get("days", {}), days.days)
        for finding in _report(settings, accounts, upload.people, live.get("shown"), told):
            yield at, finding


def totals_detector(settings: ActivitySettings, zone: tzinfo) -> Detector:
    gives = [
        *(kinds.STEPS_TODAY, kinds.DISTANCE_TODAY, kinds.CALORIES_TODAY),
        *(kinds.ACTIVE_TODAY, kinds.GOAL, kinds.LEFT_OUT),
    ]
    return Detector(
        name="activity_totals",
        gives=gives,
        totals=Totals(gives, partial(_add_upload, settings, zone)),
        every_s=_TOTALS_EVERY_S,
        staggered=True,
        reads=[kinds.WORK.name, "identity", "fake_motion", "live"],
        track=partial(_TotalsTracker, settings, zone),
    )
