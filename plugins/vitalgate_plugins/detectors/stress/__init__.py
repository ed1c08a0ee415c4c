"""Arousal against the wearer's own baseline, and over marked intervals. See docs/alertness.md."""

from vitalgate.api import Detector, hookimpl
from vitalgate_plugins.detectors.stress.level import stress
from vitalgate_plugins.detectors.stress.response import stress_response


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [stress, stress_response]
