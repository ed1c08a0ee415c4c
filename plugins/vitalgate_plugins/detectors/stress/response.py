"""How stress changed over an interval that someone marked: a medicine, a missed dose, an event."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Literal

from pydantic import Field

from vitalgate.api import Detector, Fact, Finding, Form, Kind, Memo, Settings, Step
from vitalgate_plugins.values import number

RESPONSE = Kind("stress_response", label="Stress response", valid_s=3600, digits=2)

_EVERY_S = 60
_BEFORE_MIN, _MIN_BEFORE_MIN = 15, 3
_MAX_AGO_MIN = 120
_MIN_COVERAGE = 0.5
_MAX_OPEN, _MAX_MARKERS = 20, 100
_MEMO = "stress_response"


class MarkerForm(Settings):
    """This form marks an interval over which to measure the change in stress."""

    what: Literal["event", "medicine", "missed dose"] = Field("event", title="What it is")
    label: str = Field(title="Label", min_length=1, max_length=60)
    minutes: int = Field(30, title="Length in minutes", ge=2, le=720)
    ago_min: int = Field(0, title="Began this many minutes ago", ge=0, le=_MAX_AGO_MIN)


def _marked(fact: Fact) -> tuple[float, float, str]:
    marker = MarkerForm(**fact.value)
    return fact.t - 60 * marker.ago_min, 60 * marker.minutes, f"{marker.what}: {marker.label}"


MARKER = Form("marker", MarkerForm, label="Mark an interval", own=True, interval=_marked)


@dataclass
class _Interval:
    title: str
    start: float
    minutes: int
    before: float | None
    total: float = 0.0
    confidence: float = 0.0
    known_min: int = 0
    peak: float = 0.0

    @property
    def end(self) -> float:
        return self.start + 60 * self.minutes

    def add(self, t: float, level: float, confidence: float) -> None:
        if self.start < t <= self.end:
            self.total, self.confidence = self.total + level, self.confidence + confidence
            self.known_min, self.peak = self.known_min + 1, max(self.peak, level)

    def finding(self, now: float) -> Finding:
        passed_min = max(math.ceil((min(now, self.end) - self.start) / 60), 1)
        span = f"{self.minutes} min" if now >= self.end else f"{passed_min} of {self.minutes} min"
        title = f"{self.title}, {span}"
        if self.before is None:
            return Finding(RESPONSE, None, notes=(title, "Stress was not known before it"))
        if self.known_min < _MIN_COVERAGE * passed_min:
            return Finding(RESPONSE, None, notes=(title, "Stress was unknown for most of it"))
        during = self.total / self.known_min
        notes = (
            title,
            f"Stress {self.before:.2f} before, {during:.2f} during, {self.peak:.2f} at most",
            "It shows arousal, and not its cause",
        )
        confidence = self.confidence / self.minutes
        return Finding(
            RESPONSE, during - self.before, confidence, notes=notes, window_s=60 * passed_min
        )


class _Tracker:
    def __init__(self) -> None:
        self._minutes: deque[tuple[float, float, float]] = deque(maxlen=_MAX_AGO_MIN + _BEFORE_MIN)
        self._open: list[_Interval] = []
        self._begun: list[float] | None = None
        """The times of the markers that have been dealt with. A clock can be set back."""

    def __call__(self, step: Step) -> Iterator[Finding | Memo]:
        markers = step.facts(MARKER.name)[-_MAX_MARKERS:]
        if self._begun is None:
            self._begun = self._resume(step, markers)
        if known := [each for each in step.new("stress") if number(each.value) is not None]:
            level = sum(each.value for each in known) / len(known)
            self._minutes.append((step.t, level, known[-1].confidence))
            for interval in self._open:
                interval.add(*self._minutes[-1])
        if new := [each for each in markers if each.t not in self._begun and each.t <= step.t]:
            self._begun = [*self._begun, *(each.t for each in new)][-_MAX_MARKERS:]
            begun = (self._begin(each) for each in new)
            self._open += [each for each in begun if step.t - each.end < _MAX_AGO_MIN * 60]
        if not self._open:
            return
        ended = [each for each in self._open if each.end <= step.t]
        running = [each for each in self._open if each.end > step.t]
        # Beyond the limit the oldest give their result so far, and are followed no further.
        ended, self._open = ended + running[:-_MAX_OPEN], running[-_MAX_OPEN:]
        for interval in ended or self._open[-1:]:
            yield interval.finding(step.t)
        kept = {"t": step.t, "begun": self._begun, "open": list(map(asdict, self._open))}
        yield Memo(_MEMO, kept, at_once=bool(new or ended))

    def _resume(self, step: Step, markers: Sequence[Fact]) -> list[float]:
        kept = step.memo(_MEMO) or {"begun": [], "open": []}
        self._open = [_Interval(**each) for each in kept["open"]]
        for interval in self._open:  # If the clock has been set back, they move back with it.
            interval.start -= max(kept.get("t", 0) - step.t, 0)
        if "marked_t" in kept:  # An earlier layout has only the newest time.
            return [each.t for each in markers if each.t <= kept["marked_t"]]
        return list(kept["begun"])

    def _begin(self, fact: Fact) -> _Interval:
        marker = MarkerForm(**fact.value)
        start = fact.t - 60 * marker.ago_min
        earlier = [level for t, level, _ in self._minutes if 0 <= start - t < 60 * _BEFORE_MIN]
        before = sum(earlier) / len(earlier) if len(earlier) >= _MIN_BEFORE_MIN else None
        title = f"{marker.what.capitalize()}: {marker.label}"
        interval = _Interval(title, start, marker.minutes, before)
        for minute in self._minutes:
            interval.add(*minute)
        return interval


stress_response = Detector(
    name="stress_response",
    gives=[RESPONSE],
    every_s=_EVERY_S,
    staggered=True,
    reads=["stress"],
    track=_Tracker,
    forms=[MARKER],
)
