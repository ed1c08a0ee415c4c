"""Reads a device's backlog on an engine that has no policies, and adds it to the totals."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from vitalgate.api import Detector, Frame, Memo, Reading, Upload
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.jobs import reading_of
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.intake.checks import last_time
from vitalgate.engine.offline import play
from vitalgate.engine.wearings import Wearing

_OVERLAP_S = 60.0  # One signal of an upload may end a little after the next upload's begins.


class UploadReader:
    """One device's uploads for one wearer. Its detectors run on from each into the next."""

    def __init__(self, plan: Plan, wearer: str, build: Callable[[Plan], Engine]) -> None:
        self.wearer = wearer
        self._plan = plan
        self._engine = build(plan)
        self._ends: dict[str, float] = {}
        self._adding = [each for each in plan.detectors if each.totals]
        self._totals = {
            it.name for each in plan.detectors if each.totals for it in each.totals.kinds
        }
        self._wanted = {kind for each in self._adding for kind in each.reads}
        self._for_totals: list[Reading] = []

    def goes_on_with(self, frame: Frame) -> bool:
        return frame.t > max(self._ends.values(), default=-math.inf) - _OVERLAP_S

    def read(self, frames: Sequence[Frame]) -> Iterator[list[Reading]]:
        """The readings for the history, a stretch at a time, from frames in order of time."""
        self._for_totals = []
        for results in play(self._engine, self._unseen(frames)):
            yield self._sift(results.readings)
        yield self._sift(self._engine.finish(self._engine.clock.now).readings)

    def add_up(self, wearing: Wearing | None) -> list[Reading]:
        """Add what was last read to a wearing's memos, and give the totals for the history."""
        timeline = self._engine.wearers.timelines.get(self.wearer)
        if timeline is None:
            return []
        wearing = wearing or timeline.wearing

        def add(detector: Detector) -> list[Reading]:
            assert detector.totals is not None
            upload = Upload(
                readings=[each for each in self._for_totals if each.kind in detector.reads],
                found=timeline.wearing.memos,
                memos=wearing.memos,
                people=wearing.wearer.people,
                facts=wearing.facts,
            )
            found = []
            for each in detector.totals.add(upload):
                if isinstance(each, Memo):
                    wearing.keep_memo(each)
                else:
                    found.append(reading_of(detector, each[1], timeline, each[0], False))
            return found

        totals: list[Reading] = []
        for detector in self._adding:  # A fault here must not put the live detector out.
            work = partial(add, detector)
            totals += (
                self._engine.quarantine.call(detector.name, self._engine.clock.now, work) or ()
            )
        self._for_totals = []
        return totals

    def _sift(self, readings: list[Reading]) -> list[Reading]:
        self._for_totals += (each for each in readings if each.kind in self._wanted)
        kinds = self._plan.kinds
        return [it for it in readings if not (kinds[it.kind].internal or it.kind in self._totals)]

    def _unseen(self, frames: Sequence[Frame]) -> Iterator[Frame]:
        for frame in frames:
            if frame.t > self._ends.get(frame.signal, -math.inf):
                self._ends[frame.signal] = last_time(frame)
                yield replace(frame, device=self.wearer, authentic=False)
