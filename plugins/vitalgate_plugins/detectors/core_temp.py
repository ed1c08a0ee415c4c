"""Core temperature: a thermometer's, or else an estimate from heart rate during exertion.

The estimate is the Kalman filter of Buller et al., Physiological Measurement 34(7), 2013. It is for
people at work. At rest it would call a bleeding, cold casualty hot, so there it says nothing.
"""

import math
from statistics import fmean

from vitalgate.api import Detector, Finding, Kind, Step, hookimpl

CORE_TEMP = Kind(
    "core_temp",
    label="Core temperature",
    unit="°C",
    valid_s=180,
    digits=2,
    device_class="temperature",
    loinc="8329-5",
)

_EVERY_S, _MINUTE_S = 10, 60
_START_C = 37.1
_MODELLED_C = (36.0, 41.0)
_BPM_TERMS = (-7887.1, 384.4286, -4.5714)  # Heart rate as a polynomial in core temperature.
_DRIFT_C, _NOISE_BPM = 0.022, 18.88  # Standard deviations, for steps of a minute.
_EXERTION = frozenset(["walking", "running", "cycling", "stairs", "swimming"])
_COOLING_S = 1800.0  # How long after exertion the estimate carries on.
_AFTERRISE_S = 300.0  # Later than this, a fast heart is not put down to heat.
_LOST_S = 600.0
_UNMODELLED_S = 3 * 3600.0  # How long a thermometer's value outside the model rules it out.
_MIN_RATES = 5
_CONFIDENCE, _ANCHORED_CONFIDENCE = 0.4, 0.6


class _Filter:
    def __init__(self, celsius: float, t: float, *, anchored: bool) -> None:
        self.celsius, self.t, self.anchored = celsius, t, anchored
        self.modelled = _MODELLED_C[0] <= celsius <= _MODELLED_C[1]
        self._variance = 0.0

    def is_lost(self, t: float) -> bool:
        return t - self.t > (_LOST_S if self.modelled else _UNMODELLED_S)

    def update(self, bpm: float, t: float, ceiling: float) -> None:
        constant, linear, square = _BPM_TERMS
        variance = self._variance + _DRIFT_C**2 * (t - self.t) / _MINUTE_S
        slope = linear + 2 * square * self.celsius
        gain = variance * slope / (slope**2 * variance + _NOISE_BPM**2)
        expected = constant + (linear + square * self.celsius) * self.celsius
        self.celsius = min(self.celsius + gain * (bpm - expected), ceiling)
        self._variance, self.t = (1 - gain * slope) * variance, t


class _Tracker:
    def __init__(self) -> None:
        self._filter: _Filter | None = None
        self._rates: list[float] = []
        self._exerted_t = self._said_t = -math.inf

    def __call__(self, step: Step) -> list[Finding]:
        if step.value("activity") in _EXERTION or step.value("effort") in ("light", "hard"):
            self._exerted_t = step.t
        thermometer = step.value("body_temp")
        fresh = thermometer is not None and bool(step.new("body_temp"))
        if fresh:
            self._filter = _Filter(thermometer, step.t, anchored=True)
        estimate = self._estimate(step)
        if thermometer is None:
            return estimate
        if not fresh and step.t - self._said_t < _MINUTE_S:
            return []
        self._said_t = step.t
        return [Finding(CORE_TEMP, thermometer, notes=("From the thermometer",))]

    def _estimate(self, step: Step) -> list[Finding]:
        if self._filter and self._filter.is_lost(step.t) and not step.value("body_temp"):
            self._filter = None
        if step.t - self._exerted_t > _COOLING_S:
            self._rates.clear()
            return []
        self._rates += (each.value for each in step.new("heart_rate") if each.value)
        if not step.falls_on(_MINUTE_S):
            return []
        rates, self._rates = self._rates, []
        if len(rates) < _MIN_RATES:
            return []
        state = self._filter = self._filter or _Filter(_START_C, step.t - _MINUTE_S, anchored=False)
        if not state.modelled:
            return []
        ceiling = _MODELLED_C[1] if step.t - self._exerted_t <= _AFTERRISE_S else state.celsius
        state.update(fmean(rates), step.t, ceiling)
        start = "a thermometer's value" if state.anchored else f"an assumed {_START_C} °C"
        notes = (f"Estimated from heart rate in exertion, starting from {start}",)
        confidence = _ANCHORED_CONFIDENCE if state.anchored else _CONFIDENCE
        return [Finding(CORE_TEMP, state.celsius, confidence, notes=notes, window_s=_MINUTE_S)]


core_temp = Detector(
    name="core_temp",
    catches_up=True,
    gives=[CORE_TEMP],
    every_s=_EVERY_S,
    staggered=True,
    reads=["heart_rate", "activity", "effort", "body_temp"],
    track=_Tracker,
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [core_temp]
