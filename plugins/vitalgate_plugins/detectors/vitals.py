"""The vital signs that devices measure themselves, reconciled with those worked out here."""

import math
from typing import NamedTuple

from vitalgate.api import Chart, Combine, Detector, Finding, Kind, Reading, Step, hookimpl

_ROOM_BELOW_C = 32.0


def _is_of_a_body(reading: Reading) -> bool:
    """A thermometer that lies in a warm room must not hide another one's fever."""
    return bool(reading.value >= _ROOM_BELOW_C)


SPO2 = Kind(
    "spo2",
    label="SpO2",
    unit="%",
    valid_s=30,
    digits=1,
    loinc="2708-6",
    shows_wear=True,
    chart=Chart(section="heart", place=33, label="Blood oxygen", trend=True, monitors=True),
    combine=Combine(normal=(97, 100)),
)
RESPIRATION_RATE = Kind(
    "respiration_rate",
    label="Breathing",
    unit="/min",
    valid_s=60,
    digits=1,
    loinc="9279-1",
    chart=Chart(section="heart", place=32, trend=True),
    combine=Combine(normal=(12, 20)),
)
SBP = Kind(
    "sbp",
    label="Systolic pressure",
    unit="mmHg",
    valid_s=900,  # A cuff is inflated every 5 to 15 minutes.
    digits=0,
    device_class="pressure",
    loinc="8480-6",
    chart=Chart(section="heart", place=34),
    combine=Combine(normal=(110, 130)),
)
BODY_TEMP = Kind(
    "body_temp",
    label="Body temperature",
    unit="°C",
    valid_s=900,
    digits=2,
    device_class="temperature",
    loinc="8310-5",
    chart=Chart(section="heart", place=36),
    combine=Combine(normal=(35, 37.5), believed=_is_of_a_body),
)
SKIN_TEMP = Kind(
    "skin_temp",
    label="Skin temperature",
    unit="°C",
    valid_s=300,
    digits=2,
    device_class="temperature",
    chart=Chart(monitors=True),
)
# Other plugins give these: the number, or None, with notes that say whence or why not.
WAVE_BREATHING = Kind("wave_breathing", label="Breathing in the wave", digits=1, internal=True)
WAVE_SPO2 = Kind("wave_spo2", label="SpO2 in the wave", digits=1, internal=True)

_DISPUTED_CONFIDENCE = 0.5
_FALLBACK_LEAD_S = 5.0  # Before a silent device's value expires, so that no gap opens.


class PlausibleRange(NamedTuple):
    """This is the range of values that a device may report for one vital sign.

    It is wide on purpose: a dying person's values must pass, and a sensor's placeholders must not.
    """

    kind: Kind
    lowest: float
    highest: float

    def vet(self, value: float) -> Finding:
        if self.lowest <= value <= self.highest:
            return Finding(self.kind, value, notes=("From the device",))
        sent = "zero" if value == 0 else "an impossible value"
        return Finding(self.kind, None, notes=(f"No signal: the sensor reports {sent}",))

    def newest(self, step: Step) -> list[Finding]:
        """What the device has sent since the previous step, if anything."""
        _, values = step.samples(self.kind.name)
        return [self.vet(float(values[-1]))] if len(values) else []


_RELAYED = (
    PlausibleRange(SBP, 10, 400),
    PlausibleRange(BODY_TEMP, 24, 46),  # Any colder, it is far more likely to be in the air.
    PlausibleRange(SKIN_TEMP, 5, 46),
)


class _Reconciled:
    """One sign. The device's own value stands while it holds; the derived one fills in."""

    def __init__(self, possible: PlausibleRange, derived: Kind, agreement: float) -> None:
        self._possible, self._derived, self._agreement = possible, derived.name, agreement
        self._device_until = self._passed_on_t = -math.inf
        self._why_unknown: tuple[str, ...] | None = None

    def __call__(self, step: Step) -> list[Finding]:
        kind, derived = self._possible.kind, step.latest(self._derived)
        for own in self._possible.newest(step):
            if own.value is not None:
                self._device_until = step.t + kind.valid_s - _FALLBACK_LEAD_S
                self._why_unknown = None
                return [self._checked(own, derived)]
            self._device_until = -math.inf
            if derived is None or derived.value is None:
                return [own]
        if derived is None or derived.t <= self._passed_on_t or step.t < self._device_until:
            return []
        self._passed_on_t = derived.t
        if derived.value is None and derived.notes == self._why_unknown:
            return []
        self._why_unknown = derived.notes if derived.value is None else None
        span_s = derived.window_s
        return [
            Finding(kind, derived.value, derived.confidence, notes=derived.notes, window_s=span_s)
        ]

    def _checked(self, own: Finding, derived: Reading | None) -> Finding:
        if derived is None or derived.value is None:
            return own
        if abs(own.value - derived.value) <= self._agreement:
            return Finding(own.kind, own.value, notes=(*own.notes, "The pulse wave agrees"))
        notes = (*own.notes, f"The pulse wave says {derived.value:.0f}")
        confidence = max(1 - derived.confidence, _DISPUTED_CONFIDENCE)
        return Finding(own.kind, own.value, confidence, notes=notes)


class _Tracker:
    def __init__(self) -> None:
        self._oxygen = _Reconciled(PlausibleRange(SPO2, 10, 100), WAVE_SPO2, agreement=4)
        self._breaths = _Reconciled(
            PlausibleRange(RESPIRATION_RATE, 1, 120), WAVE_BREATHING, agreement=4
        )

    def __call__(self, step: Step) -> list[Finding]:
        findings = self._oxygen(step) + self._breaths(step)
        for possible in _RELAYED:
            findings += possible.newest(step)
        return findings


_KINDS = (SPO2, RESPIRATION_RATE, SBP, BODY_TEMP, SKIN_TEMP)

vitals = Detector(
    name="vitals",
    catches_up=True,
    essential=True,
    gives=_KINDS,
    every_s=1,
    spots=[kind.name for kind in _KINDS],
    reads=[WAVE_SPO2.name, WAVE_BREATHING.name],
    track=_Tracker,
    eager=True,  # A falling SpO2 must not wait for the next frame of the pulse wave.
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [vitals]
