"""Liveness, beats and heart rate, from a pulse wave or from a device's own numbers."""

from vitalgate.api import Detector, hookimpl
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS, measure
from vitalgate_plugins.detectors.pulse.heart_rate import HeartRateTracker, note_presence
from vitalgate_plugins.detectors.pulse.kinds import (
    BEAT_INTERVALS,
    ECG_BEATS,
    EVERY_S,
    HEART_RATE,
    LIVE,
    OPTICAL_PULSE,
    RATE_HZ,
    WINDOW_S,
)
from vitalgate_plugins.detectors.pulse.tracker import PulseTracker

pulse = Detector(
    name="pulse",
    essential=True,
    gives=[LIVE, OPTICAL_PULSE],
    window_s=WINDOW_S,
    every_s=EVERY_S,
    staggered=True,
    needs_any=dict.fromkeys(CHANNELS, RATE_HZ),
    wants={"accel": RATE_HZ},
    measure=measure,
    track=PulseTracker,
)

heart_rate = Detector(
    name="heart_rate",
    essential=True,
    gives=[HEART_RATE, BEAT_INTERVALS],
    window_s=WINDOW_S,
    every_s=EVERY_S,
    staggered=True,
    # Only to see it stop, and cut as for `pulse`, to share that. The tracker steps without it too.
    needs={"accel": RATE_HZ},
    spots=["hr", "rr_ms"],
    reads=[LIVE.name, OPTICAL_PULSE.name, ECG_BEATS.name],
    measure=note_presence,
    track=HeartRateTracker,
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [pulse, heart_rate]
