"""A sudden rise in heart rate that activity does not explain. It shows arousal, not its cause."""

import math
from collections import deque
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from vitalgate.api import Combine, Detector, Finding, Kind, Step, hookimpl

DURESS = Kind(
    "duress", label="Duress", valid_s=6, secret=True, combine=Combine(order=(False, True))
)

_RISE_BPM = 30.0  # More than standing up gives a healthy adult.
_SUPPORTED_RISE_BPM = 20.0  # Enough when breathing or pressure has jumped as well.
_SUPPORT = {"respiration_rate": ("breathing", 8.0), "sbp": ("pressure", 25.0)}
_MIN_BPM = 90.0  # Waking from sleep is as steep a rise, but ends lower.
_SETTLED_BPM = 15.0
_LAPSE_S = 180.0
_MIN_CONFIDENCE = 0.5
_SUSTAINED_READINGS = 3
_BASELINE_AGE_S = (14.0, 90.0)
_MIN_BASELINE_READINGS = 5
_SUPPORT_AGE_S = (14.0, 900.0)  # A cuff is read seldom.
_MAX_SILENCE_S = 10.0
_MAX_UNKNOWN_S = 60.0
# A walk (0.2 g) excuses 50 a minute, which covers stairs; the heart then takes minutes to recover.
_FIDGET_G = 0.04
_BPM_PER_G = 300.0
_EFFORT_ONSET = 0.2  # A step. One jolt is not exercise.
_RECOVERY_HALF_LIFE_S = 90.0
_AT_REST_BPM = 10.0


class _History:
    """Recent values of one vital sign."""

    def __init__(self, baseline_age_s: tuple[float, float]) -> None:
        self._youngest_s, self._oldest_s = baseline_age_s
        self.points: deque[tuple[float, float]] = deque()

    def add(self, step: Step, kind: str) -> None:
        for each in step.new(kind):
            if each.value is not None and each.confidence >= _MIN_CONFIDENCE:
                self.points.append((each.t, each.value))
        while self.points and self.points[0][0] < step.t - self._oldest_s:
            self.points.popleft()

    def baseline(self, t: float, at_least: int = 1) -> float | None:
        before = [value for at, value in self.points if at <= t - self._youngest_s]
        return median(before) if len(before) >= at_least else None


class _Episode(NamedTuple):
    began_at: float
    baseline_bpm: float
    finding: Finding


class _Tracker:
    def __init__(self) -> None:
        self._heard_at = self._known_at = self._stepped_at = -math.inf
        self._effort_g = self._excused_bpm = 0.0
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._heart = _History(_BASELINE_AGE_S)
        self._others = {kind: _History(_SUPPORT_AGE_S) for kind in _SUPPORT}
        self._episode: _Episode | None = None

    def __call__(self, step: Step) -> Iterator[Finding]:
        self._follow_activity(step)
        if self._may_be_another_wearer(step):
            self._start_afresh()
        else:
            self._heart.add(step, "heart_rate")
            for kind, history in self._others.items():
                history.add(step, kind)
        if step.t - self._heard_at <= _MAX_SILENCE_S:
            yield self._verdict(step)

    def _follow_activity(self, step: Step) -> None:
        self._effort_g += _EFFORT_ONSET * ((step.value("exertion_g") or 0.0) - self._effort_g)
        fading = 0.5 ** ((step.t - self._stepped_at) / _RECOVERY_HALF_LIFE_S)
        earned_bpm = _BPM_PER_G * (self._effort_g - _FIDGET_G)
        self._excused_bpm, self._stepped_at = max(self._excused_bpm * fading, earned_bpm), step.t

    def _may_be_another_wearer(self, step: Step) -> bool:
        silent_s, unknown_s = step.t - self._heard_at, step.t - self._known_at
        if rates := step.new("heart_rate"):
            self._heard_at = step.t
            if any(each.value is not None for each in rates):
                self._known_at = step.t
        removed = any(each.value is False for each in step.new("live"))
        return removed or silent_s > _MAX_SILENCE_S or unknown_s > _MAX_UNKNOWN_S

    def _verdict(self, step: Step) -> Finding:
        recent = [bpm for at, bpm in self._heart.points if at > step.t - _MAX_SILENCE_S]
        recent = recent[-_SUSTAINED_READINGS:]
        if episode := self._episode:
            settled = recent and max(recent) < episode.baseline_bpm + _SETTLED_BPM
            if not settled and step.t - episode.began_at < _LAPSE_S:
                return episode.finding
            self._episode = None
        baseline = self._heart.baseline(step.t, _MIN_BASELINE_READINGS)
        if baseline is None:
            return Finding(DURESS, None, notes=("no heart rate to compare with yet",))
        if len(recent) < _SUSTAINED_READINGS:
            return Finding(DURESS, None, notes=("the heart rate is unknown",))
        rise = min(recent) - baseline
        if rise < _SUPPORTED_RISE_BPM or min(recent) < _MIN_BPM:
            return Finding(DURESS, False)
        support = tuple(self._support(step))
        needed = _SUPPORTED_RISE_BPM if support else _RISE_BPM
        if rise < needed + self._excused_bpm:
            notes = (f"heart rate up {rise:.0f} with activity",) if rise >= needed else ()
            return Finding(DURESS, False, notes=notes)
        self._episode = _Episode(step.t, baseline, self._alarm(step, baseline, rise, support))
        return self._episode.finding

    def _support(self, step: Step) -> Iterator[str]:
        for kind, (name, least) in _SUPPORT.items():
            now, before = step.value(kind), self._others[kind].baseline(step.t)
            if now is not None and before is not None and now - before >= least:
                yield f"{name} up {now - before:.0f}"

    def _alarm(self, step: Step, baseline: float, rise: float, support: tuple[str, ...]) -> Finding:
        calm_at = max(at for at, bpm in self._heart.points if bpm <= baseline + _SETTLED_BPM / 3)
        if step.value("exertion_g") is None:
            setting, confidence = "with activity unknown", 0.4
        else:
            at_rest = self._excused_bpm < _AT_REST_BPM
            setting = "at rest" if at_rest else "beyond what activity explains"
            confidence = 0.8 if support else 0.6
        note = f"heart rate up {rise:.0f} in {step.t - calm_at:.0f} s {setting}"
        return Finding(DURESS, True, confidence, notes=(note, *support))


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    reads = ["heart_rate", "live", "exertion_g", *_SUPPORT]
    return [
        Detector(
            name="duress",
            scope="device",
            essential=True,
            gives=[DURESS],
            every_s=2,
            staggered=True,
            reads=reads,
            track=_Tracker,
        )
    ]
