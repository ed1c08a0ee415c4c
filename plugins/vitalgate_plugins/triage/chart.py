"""What is known of one casualty: each sign's newest value, from a sensor or a responder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from vitalgate.api import Fact, Reading
from vitalgate_plugins.detectors.pulse.kinds import WAVE_ALONE
from vitalgate_plugins.triage.forms import AssessmentForm

# Within the ranges that Ramgopal et al. found for each level (Pediatrics, 2024).
GCS_OF_AVPU = {"A": 15, "V": 12, "P": 8, "U": 3}
AVPU_WORDS = {"A": "Alert", "V": "Responds to voice", "P": "Responds to pain", "U": "Unresponsive"}

ADULT_FROM = 16

LABELS = {
    "hr": "pulse",
    "rr": "breathing",
    "sbp": "systolic pressure",
    "spo2": "SpO2",
    "gcs": "GCS",
    "temp": "temperature",
    "age": "age",
}
_UNITS = {"hr": "/min", "rr": "/min", "sbp": " mmHg", "spo2": "%", "temp": " °C"}


@dataclass(frozen=True, kw_only=True)
class Casualty:
    """This is one casualty's signs. None is missing, and 0 is a finding, never a sensor's zero."""

    hr: float | None = None
    rr: float | None = None
    sbp: float | None = None
    spo2: float | None = None
    gcs: float | None = None
    avpu: str | None = None
    temp: float | None = None
    age: float | None = None
    walking: bool | None = None
    breathing: bool | None = None
    distress: bool | None = None
    radial_pulse: bool | None = None
    obeys: bool | None = None
    major_bleeding: bool | None = None
    minor_injuries: bool | None = None
    oxygen: bool | None = None
    pulse_lost: bool | None = None
    """A sensor that was still on has shown no heartbeat, and no pulse has been found since."""
    sbp_estimate: float | None = None
    """From pulse transit time. It can make a casualty worse, and never better."""
    stale: frozenset[str] = frozenset()
    """The signs that are last known values: their sensors were lost, or their entries are old."""

    @property
    def child(self) -> bool:
        return self.age is not None and self.age < ADULT_FROM

    def signs(self) -> dict[str, float]:
        """The numbers that are known. `gcs` is the worse of GCS and AVPU."""
        known = {name: value for name in LABELS if (value := getattr(self, name)) is not None}
        if self.avpu is not None:
            known["gcs"] = min(known.get("gcs", 15), GCS_OF_AVPU[self.avpu])
        return known

    def describe(self, sign: str) -> str:
        """A known sign as a responder would say it: "Pulse 84/min"."""
        value = self.signs()[sign]
        if sign == "gcs" and self.avpu is not None and value != self.gcs:
            return AVPU_WORDS[self.avpu]
        label = LABELS[sign]
        return f"{label[0].upper()}{label[1:]} {round(value, 1):g}{_UNITS.get(sign, '')}"


SIGN_OF_KIND = {
    "heart_rate": "hr",
    "respiration_rate": "rr",
    "sbp": "sbp",
    "sbp_estimate": "sbp_estimate",
    "spo2": "spo2",
    "body_temp": "temp",
    "pulse_lost": "pulse_lost",
}
CHART_MEMO = "triage_signs"
_ENTRY_HOLDS_S = 900.0  # As long as a cuff's reading.
_MEASURED_OUTRANKS_ESTIMATE_S = 300.0
_ANOTHER_DAY_S = 86_400.0
_TOGETHER_S = 4.0  # Sensors that fall off together go quiet within this long of each other.
_SHOWS_A_PULSE = ("hr", "sbp", "radial_pulse", "walking", "obeys")
_NO_SIGN_OF_LIFE = ("age", "sbp_estimate")


class Value(NamedTuple):
    """This is the newest value of one sign."""

    value: Any
    t: float
    until: float
    """From then on it is only the last known value."""
    source: Literal["sensor", "entered"]


class Picture(NamedTuple):
    """This is a chart at one moment."""

    values: Mapping[str, Value]
    casualty: Casualty
    stale_since: float | None
    """When anything was last heard, if nothing is being heard now."""


class Chart:
    """A chart keeps the last known values, so that losing a sensor never improves a casualty."""

    def __init__(self, remembered: Mapping[str, Sequence[float]] | None = None) -> None:
        self._values = {
            sign: Value(value, t, float("-inf"), "sensor")
            for sign, (value, t) in (remembered or {}).items()
        }
        self._facts_read = 0
        self._picture: Picture | None = None
        self._picture_until = float("-inf")

    @classmethod
    def resumed(
        cls, memo: Any, assessments: Sequence[Fact], now: float, *, enrolled: bool
    ) -> "Chart":
        """The chart as it was stored. An enrolled person's leaves out the values of other days,
        which are no emergency when they put their own band on again."""
        chart = cls(memo)
        chart.read(assessments)
        if enrolled:
            chart._values = _since(now - _ANOTHER_DAY_S, chart._values, now)
        return chart

    def to_remember(self) -> dict[str, tuple[float, float]]:
        """What sensors gave. Entries are stored already."""
        return {sign: (v.value, v.t) for sign, v in self._values.items() if v.source == "sensor"}

    def hear(self, reading: Reading) -> bool:
        """Take in a reading of a kind in `SIGN_OF_KIND`. True if it holds a value."""
        sign, value = SIGN_OF_KIND[reading.kind], reading.value
        if sign == "pulse_lost" and value is False:
            self._find_pulse(reading.t)
        elif sign == "pulse_lost" and reading.confidence < WAVE_ALONE:
            value = None
        # Whichever plugin gave it, a sensor's zero is no finding.
        if isinstance(value, int | float) and value > 0:
            value = round(value, 1 if sign == "temp" else 0)  # As the scales are written.
            self._put(sign, Value(value, reading.t, reading.expires, "sensor"))
            return True
        last = self._values.get(sign)
        if last and last.source == "sensor" and last.until > reading.t:
            self._values[sign], self._picture = last._replace(until=float("-inf")), None
        return False

    def read(self, assessments: Sequence[Fact]) -> bool:
        """Take in all the assessments so far. True if any is new."""
        new, self._facts_read = assessments[self._facts_read :], len(assessments)
        for fact in new:
            for sign in fact.value.keys() & AssessmentForm.model_fields.keys():
                until = float("inf") if sign == "age" else fact.t + _ENTRY_HOLDS_S
                self._put(sign, Value(fact.value[sign], fact.t, until, "entered"))
            if any(map(fact.value.get, _SHOWS_A_PULSE)):
                self._find_pulse(fact.t)
        return bool(new)

    def at(self, now: float) -> Picture:
        """The same object, for as long as nothing is heard and no value is or goes out of date."""
        if self._picture is None or now >= self._picture_until:
            self._picture = self._drawn(now)
            untils = [v.until for v in self._values.values()]
            self._picture_until = min(untils, default=float("inf"))
        return self._picture

    def _drawn(self, now: float) -> Picture:
        values = self._values
        heard = [v for sign, v in values.items() if sign not in _NO_SIGN_OF_LIFE]
        lost = [v.t for v in heard if v.until <= now]
        stale_since = None
        if lost:
            newest = max(v.t for v in heard)
            if not _has_signal([v.t for v in heard if v.until > now], lost, now):
                stale_since = newest
            values = _since(newest - _ANOTHER_DAY_S, values, now)
        if (estimate := values.get("sbp_estimate")) and (measured := values.get("sbp")):
            recent = estimate.t - measured.t < _MEASURED_OUTRANKS_ESTIMATE_S
            values = {s: v for s, v in values.items() if not (recent and s == "sbp_estimate")}
        state = tuple([(sign, v.value, v.until <= now) for sign, v in values.items()])
        return Picture(values, _casualty(state), stale_since)

    def _find_pulse(self, t: float) -> None:
        if (lost := self._values.get("pulse_lost")) and lost.t <= t:
            del self._values["pulse_lost"]
            self._picture = None

    def _put(self, sign: str, new: Value) -> None:
        # Each source is in order with itself, even if a clock has been set back.
        old = self._values.get(sign)
        if old is None or old.source == new.source or new.t >= old.t:
            self._values[sign], self._picture = new, None


def _since(since: float, values: Mapping[str, Value], now: float) -> dict[str, Value]:
    return {sign: v for sign, v in values.items() if v.t > since or v.until > now}


def _has_signal(current: list[float], lost: list[float], now: float) -> bool:
    """A cuff's value holds for minutes, but says nothing new once the pulse is lost."""
    return bool(current) and max(current) > min(max(lost) + _TOGETHER_S, now - _TOGETHER_S)


@lru_cache(maxsize=4096)  # Rounded values repeat from one second to the next.
def _casualty(state: tuple[tuple[str, Any, bool], ...]) -> Casualty:
    stale = frozenset(sign for sign, _, lost in state if lost)
    return Casualty(**{sign: value for sign, value, _ in state}, stale=stale)
