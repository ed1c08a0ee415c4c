"""Motion that no walker made, and taps that the wearer meant. The method is in docs/identity.md."""

from vitalgate.api import Detector, Signal, hookimpl
from vitalgate_plugins.detectors.motion.fake import PHONE_ACCEL, fake_motion
from vitalgate_plugins.detectors.motion.taps import tap


@hookimpl
def vitalgate_signals() -> list[Signal]:
    return [PHONE_ACCEL]


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [fake_motion, tap]
