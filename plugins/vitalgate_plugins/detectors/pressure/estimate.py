"""Stiffness, a trend and, after a cuff calibration, experimental pressures from transit time."""

import math
from collections import deque
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from vitalgate.api import Detector, Finding, Memo, Step
from vitalgate_plugins.detectors.pressure.kinds import (
    BP_TREND,
    CUFF,
    DBP,
    DBP_ESTIMATE,
    MIN_PULSE_PRESSURE,
    SBP_ESTIMATE,
    STIFFNESS,
    TRANSIT,
    WINDOW_S,
    PressureSettings,
    Transit,
)
from vitalgate_plugins.detectors.pulse.kinds import LIVE
from vitalgate_plugins.values import number

_MEMO = "cuff_calibration"
_TOGETHER_S = 120.0  # A cuff reading and a transit time this close describe the same pressure.
_SAME_INFLATION_S = 15.0
_CLOCK_SLACK_S = 300.0
_MMHG_PER_LOG = -2 / 0.017  # Arteries stiffen by about 1.7% for each mmHg.
_MAX_LOG_CHANGE = 0.4
_JOLT_RATIO = (0.5, 1.5)


class CuffCalibration(NamedTuple):
    """A calibration ties one person's cuff reading to the transit time of that moment."""

    t: float
    sbp: float
    dbp: float
    ms: float
    jolt_g: float | None
    route: str
    people: list[str]

    def pressures(self, now: Transit) -> tuple[float, float] | None:
        """Systolic and diastolic, unless they would lie too far from the cuff's to believe."""
        change = math.log(now.ms / self.ms)
        dbp = self.dbp + _MMHG_PER_LOG * change
        # The pulse pressure follows the stroke volume, which only the jolt shows.
        stroke = now.jolt_g / self.jolt_g if now.jolt_g and self.jolt_g else 1.0
        stroke = min(max(stroke, _JOLT_RATIO[0]), _JOLT_RATIO[1])
        if abs(change) > _MAX_LOG_CHANGE or dbp < MIN_PULSE_PRESSURE:
            return None
        return dbp + stroke * (self.sbp - self.dbp), dbp


class Calibrator:
    """A calibrator waits for a cuff reading and a transit time to come close together."""

    def __init__(self) -> None:
        self._cuff: tuple[float, float, float] | None = None
        self._transit: tuple[float, Transit] | None = None
        self._taken_t = self._entered_t = -math.inf

    def update(self, step: Step, transit: Transit | None) -> CuffCalibration | None:
        if transit and transit.one_clock:
            self._transit = step.t, transit
        for fact in step.facts(CUFF.name)[-1:]:
            # An entry that lies ahead is from before the clock was set back, and is stale.
            if fact.t != self._entered_t and fact.t < step.t + _CLOCK_SLACK_S:
                self._take(fact.t, fact.value["sbp"], fact.value["dbp"])
            self._entered_t = fact.t
        low, high = step.latest(DBP.name), step.latest("sbp")
        if low and high and number(low.value) is not None:
            together = abs(high.t - low.t) <= _SAME_INFLATION_S
            if together and high.value and low.value:
                self._take(max(high.t, low.t), high.value, low.value)
        if not (self._cuff and self._transit):
            return None
        (t, sbp, dbp), (timed_t, timed) = self._cuff, self._transit
        if abs(t - timed_t) > _TOGETHER_S:
            return None
        self._cuff = None
        return CuffCalibration(t, sbp, dbp, timed.ms, timed.jolt_g, timed.route, list(step.people))

    def forget(self) -> None:
        self._cuff = self._transit = None

    def _take(self, t: float, sbp: float, dbp: float) -> None:
        if t > self._taken_t and sbp - dbp >= MIN_PULSE_PRESSURE:
            self._taken_t, self._cuff = t, (t, sbp, dbp)


_SLOW_EVERY_S = 30.0
_BASELINE_AGE_S, _MIN_BASELINE = (120.0, 900.0), 3
_TREND_CHANGE = 0.08  # About 10 mmHg.
_CONFIDENCE = 0.4


class _Tracker:
    def __init__(self, settings: PressureSettings) -> None:
        self._settings = settings
        self._calibrator = Calibrator()
        self._history: deque[tuple[float, Transit]] = deque()
        self._why_not: str | None = ""
        """Why there was no estimate at the last step. None if there was one."""

    def __call__(self, step: Step) -> Iterator[Finding | Memo]:
        transit, kept = step.value(TRANSIT.name), step.memo(_MEMO)
        calibration = CuffCalibration(**kept) if kept else None
        if any(each.value is False for each in step.new(LIVE.name)):
            self._history.clear()
            self._calibrator.forget()
            transit = None
            if calibration and not step.people:  # Anyone might wear it next.
                calibration = None
                yield Memo(_MEMO, None, at_once=True)
        if len(step.people) <= 1 and (new := self._calibrator.update(step, transit)):
            calibration = new
            yield Memo(_MEMO, new._asdict(), at_once=True)
        if transit and transit.one_clock:
            yield from self._slow(step.t, transit)
        yield from self._pressures(step, transit, calibration)

    def _slow(self, t: float, transit: Transit) -> Iterator[Finding]:
        history = self._history
        if history and t - history[-1][0] < _SLOW_EVERY_S:
            return
        history.append((t, transit))
        while history[0][0] < t - _BASELINE_AGE_S[1]:
            history.popleft()
        path_m = self._settings.path_m
        notes = (f"A path of {path_m} m over the transit time",)
        yield Finding(STIFFNESS, 1000 * path_m / transit.ms, _CONFIDENCE, notes=notes)

        until = t - _BASELINE_AGE_S[0]
        before = [each.ms for at, each in history if at <= until and each.route == transit.route]
        if len(before) >= _MIN_BASELINE:
            change = math.log(transit.ms / median(before))
            trend = "steady" if abs(change) < _TREND_CHANGE else "falling"
            trend = "rising" if change <= -_TREND_CHANGE else trend
            notes = (
                f"Experimental: transit time went from {median(before):.0f} to {transit.ms:.0f} ms",
            )
            yield Finding(BP_TREND, trend, _CONFIDENCE, notes=notes, window_s=t - history[0][0])

    def _pressures(
        self, step: Step, transit: Transit | None, calibration: CuffCalibration | None
    ) -> list[Finding]:
        kinds = (SBP_ESTIMATE, DBP_ESTIMATE)
        if calibration is None:
            return self._unknown("Needs a cuff calibration") if self._why_not is None else []
        age_s = step.t - calibration.t
        if not -_CLOCK_SLACK_S < age_s < 3600 * self._settings.calibration_h:
            return self._unknown("The cuff calibration has expired")
        if calibration.people != list(step.people):
            return self._unknown("The cuff calibration is another person's")
        if transit is None:
            return self._unknown("No transit time")
        if calibration.route != transit.route:
            return self._unknown("The cuff calibration was made with another sensor")
        if (pressures := calibration.pressures(transit)) is None:
            return self._unknown("Too far from the cuff calibration: measure with a cuff now")
        self._why_not = None
        notes = (f"Experimental: from transit time and a cuff {max(age_s, 0) / 60:.0f} min ago",)
        return [
            Finding(kind, value, _CONFIDENCE, notes=notes)
            for kind, value in zip(kinds, pressures, strict=True)
        ]

    def _unknown(self, why: str) -> list[Finding]:
        if why == self._why_not:
            return []
        self._why_not = why
        return [Finding(kind, None, notes=(why,)) for kind in (SBP_ESTIMATE, DBP_ESTIMATE)]


def pressure_estimate(settings: PressureSettings) -> Detector:
    return Detector(
        name="pressure_estimate",
        gives=[STIFFNESS, BP_TREND, SBP_ESTIMATE, DBP_ESTIMATE],
        every_s=WINDOW_S,
        staggered=True,
        reads=[TRANSIT.name, LIVE.name, "sbp", DBP.name],
        forms=[CUFF],
        track=lambda: _Tracker(settings),
    )
