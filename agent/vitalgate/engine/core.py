"""The engine: hand it frames and the time, and it returns readings and decisions."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import attrgetter

from vitalgate.api import (
    Decision,
    Detector,
    Frame,
    Policy,
    Reading,
    RefusedError,
    Request,
    Template,
    Wearer,
)
from vitalgate.engine.decide.decider import Decider
from vitalgate.engine.detect.cursor import Cursor
from vitalgate.engine.detect.jobs import Job, run_jobs
from vitalgate.engine.detect.learning import Learned, Learner
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.detect.timeline import Timeline
from vitalgate.engine.dossiers import Dossiers
from vitalgate.engine.notices import Notice, Notify
from vitalgate.engine.quarantine import Quarantine, Runner, run_directly
from vitalgate.engine.roster import Roster
from vitalgate.engine.wearers import MAX_ANONYMOUS, Wearers

_TEND_EVERY_S = 0.5
_MAX_MISSED_TICKS = 600
_NO_TEMPLATES: dict[str, Sequence[Template]] = {}
_MOMENT = attrgetter("t", "wearer")
_Due = tuple[Timeline, Cursor, list[float]]


@dataclass
class Results:
    readings: list[Reading] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    learned: list[Learned] = field(default_factory=list)
    backlog: list[Frame] = field(default_factory=list)


class Engine:
    def __init__(
        self,
        plan: Plan,
        policies: Sequence[Policy] = (),
        *,
        roster: Roster | None = None,
        notify: Notify | None = None,
        runner: Runner = run_directly,
        max_anonymous: int = MAX_ANONYMOUS,
        dossiers: Dossiers | None = None,
    ) -> None:
        """With no one to `notify`, a plugin's errors are raised rather than contained."""
        self.plan = plan
        self._notify = notify or (lambda _: None)
        self.wearers = Wearers(
            plan, roster or Roster(), self._notify, max_anonymous, dossiers or Dossiers()
        )
        self.quarantine = Quarantine(notify, runner)
        self.decider = Decider(policies, self.wearers, self.quarantine)
        self.learner = Learner(plan, self.wearers, self.quarantine)
        self._stirred: set[str] = set()
        self._tended = -math.inf
        self.last_tick: int | None = None

    def feed(self, frame: Frame, now: float) -> None:
        """Take in a live frame that arrived at `now`."""
        try:
            self.wearers.receive(frame, now)
        except RefusedError as error:
            self._notify(Notice(frame.device, error.cause, str(error)))
        else:
            self._stirred.add(self.wearers.wearer_of(frame.device))

    def feed_recorded(self, frame: Frame, owner: str | None = None) -> None:
        """Take in a frame of a file. `advance(now)` then means that all before `now` is in."""
        self.wearers.receive_recorded(frame, owner)
        self._tended = -math.inf
        if self.last_tick is None:
            self.last_tick = math.floor(frame.t)

    def advance(self, now: float) -> Results:
        """Run every step that can be run by `now`."""
        now, timelines = float(now), self.wearers.timelines
        due: Iterable[str] = sorted(self._stirred & timelines.keys())
        if now - self._tended >= _TEND_EVERY_S:
            self._tended = now
            self.wearers.tend(now)
            self.quarantine.pardon_old(now)
            due = timelines
        active = []
        steps: dict[Detector, list[_Due]] = defaultdict(list)
        for id in due:
            timeline = timelines[id]
            taken = timeline.take_due(now)
            for cursor, ends in taken:
                steps[cursor.detector].append((timeline, cursor, ends))
            if taken or id in self._stirred or not timeline.live:
                active.append(timeline)
        self._stirred.clear()

        readings = []
        for detector in self.plan.detectors:
            if detector in steps:
                readings += self._detect(detector, steps[detector], now)
        for timeline in active:
            timeline.trim()
        readings.sort(key=_MOMENT)
        results = self._decide(readings, now)
        results.learned = self.learner.harvest(now)
        results.backlog = self.wearers.backlog.copy()
        self.wearers.backlog.clear()
        return results

    def request(self, request: Request, now: float) -> list[Decision]:
        """Put a request to its policy, or raise `RefusedError`."""
        if request.wearer is not None:
            request = replace(request, wearer=self.wearers.wearer_of(request.wearer))
        if request.pin == "right" and (
            timeline := self.wearers.timelines.get(request.wearer or "")
        ):
            timeline.tell("pin", request.person)
        return self.decider.on_request(request, now)

    def _detect(self, detector: Detector, due: list[_Due], now: float) -> list[Reading]:
        jobs, wanted = [], detector.measure_if
        templates = self.wearers.roster.templates.get(detector.name, _NO_TEMPLATES)
        enrolment = self.learner.enrolment
        enrolling = enrolment.timeline if enrolment and enrolment.state == "running" else None
        for timeline, cursor, ends in due:
            if self.quarantine.holds(detector.name, timeline.wearer.id, now):
                cursor.reset()
                continue
            measured = detector.measure and (
                wanted is None
                or timeline is enrolling
                or bool(templates if wanted == "enrolled" else timeline.wearer.people)
            )
            cuts = timeline.cuts(detector, ends) if measured else []
            if cuts or detector.track:
                jobs.append(Job(timeline, cursor, ends, cuts, timeline.proven_from(detector)))
        if not jobs:
            return []
        work = partial(run_jobs, detector, jobs, templates)
        readings, readers = [], self.plan.readers
        for job in self.quarantine.call(detector.name, now, work) or ():
            if job.error:
                self.quarantine.admit(detector.name, job.timeline.wearer.id, job.error, now)
                job.cursor.reset()
                continue
            cursors = job.timeline.cursors
            for reading in job.readings:
                for reader in readers[reading.kind]:
                    cursors[reader].deliver_reading(reading)
            readings += job.readings
            if job.lessons or self.learner.enrolment:
                self.learner.see(detector, job, now)
        return readings

    def _decide(self, readings: list[Reading], now: float) -> Results:
        """Show policies each wearer's readings one moment at a time, with the ticks in between.

        Wearers whose moments are decided at the same time go to a policy together.
        """
        results, kinds = Results(), self.plan.kinds
        news: dict[str, tuple[Wearer, set[str]]] = {}
        news_at = math.nan
        for (t, id), moment in groupby(readings, key=_MOMENT):
            timeline = self.wearers.timelines[id]
            at, wearer = now if timeline.live else t, timeline.wearer
            if id in news or at != news_at:
                results.decisions += self.decider.on_readings(news.values(), news_at)
                results.decisions += self._tick_through(math.ceil(at) - 1)
                news, news_at = {}, at
            fresh: set[str] = set()
            news[id] = wearer, fresh
            for found in moment:
                # Samples from the future must not keep a reading alive for longer.
                reading = replace(found, expires=found.expires - (t - at)) if t > at else found
                results.readings.append(reading)
                own = reading.person is None or reading.person == wearer.owner
                if own and not kinds[reading.kind].internal:
                    timeline.board[reading.kind] = reading
                    if reading.expires > at:
                        fresh.add(reading.kind)
        results.decisions += self.decider.on_readings(news.values(), news_at)
        results.decisions += self._tick_through(math.floor(now))
        return results

    def _tick_through(self, second: int) -> list[Decision]:
        last = second if self.last_tick is None else self.last_tick
        self.last_tick = max(last, second)
        ticks = range(max(last, second - _MAX_MISSED_TICKS) + 1, second + 1)
        return [decision for tick in ticks for decision in self.decider.on_tick(float(tick))]
