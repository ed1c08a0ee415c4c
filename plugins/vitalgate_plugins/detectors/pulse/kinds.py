"""What the pulse plugin reports."""

from typing import NamedTuple, TypeAlias

from vitalgate.api import Chart, Kind

WINDOW_S = 8.0
EVERY_S = 2.0
RATE_HZ = 25.0

LIVE = Kind(
    "live",
    label="On a living body",
    valid_s=5,
    shows_wear=True,
    spoils_enrolment=(False, "the band came off"),
)
HEART_RATE = Kind(
    "heart_rate",
    label="Heart rate",
    unit="/min",
    digits=1,
    loinc="8867-4",
    shows_wear=True,
    chart=Chart(section="heart", place=31, headline=True, monitors=True),
)
BEAT_INTERVALS = Kind("beat_intervals", label="Beat intervals", unit="ms", internal=True)
"""Its value is the `Intervals` that are new since the previous reading."""
OPTICAL_PULSE = Kind("optical_pulse", label="Optical pulse", valid_s=EVERY_S / 2, internal=True)
"""Its value is an `OpticalPulse`."""
ECG_BEATS = Kind("ecg_beats", label="ECG beats", valid_s=EVERY_S / 2, internal=True)
"""Its value is an `EcgBeats`. The `heart` plugin gives it, for each window of ECG."""

FROM_THE_WAVE = "from the pulse wave"
"""The note on a rate or on beats that come from the light."""

Intervals: TypeAlias = tuple[tuple[float, float], ...]
"""For each beat in order, its time in seconds and the milliseconds since the beat before it."""


class OpticalPulse(NamedTuple):
    """This is the rate and the new beats in the pulse wave alone."""

    bpm: float | None
    intervals: Intervals


class EcgBeats(NamedTuple):
    """This is the rate and the new beats in the ECG alone."""

    bpm: float | None
    intervals: Intervals
