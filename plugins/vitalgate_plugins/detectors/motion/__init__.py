"""Motion that no walker made, and taps that the wearer meant. The method is in docs/identity.md."""

from vitalgate.api import Detector, Signal, hookimpl
from vitalgate_plugins.detectors.motion import taps
from vitalgate_plugins.detectors.motion.fake import (
    EXERTION,
    FAKE_MOTION,
    PHONE_ACCEL,
    MotionTracker,
    measure,
)
from vitalgate_plugins.detectors.motion.features import EVERY_S, RATE_HZ, WINDOW_S

fake_motion = Detector(
    name="fake_motion",
    essential=True,
    gives=[FAKE_MOTION, EXERTION],
    window_s=WINDOW_S,
    every_s=EVERY_S,
    staggered=True,
    needs={"accel": RATE_HZ},
    wants={PHONE_ACCEL.name: RATE_HZ},
    measure=measure,
    track=MotionTracker,
)

tap = Detector(
    name="tap",
    essential=True,
    gives=[taps.TAP],
    window_s=taps.WINDOW_S,
    every_s=taps.EVERY_S,
    needs={"accel": taps.RATE_HZ},
    measure=taps.measure,
    track=taps.TapTracker,
)


@hookimpl
def vitalgate_signals() -> list[Signal]:
    return [PHONE_ACCEL]


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [fake_motion, tap]
