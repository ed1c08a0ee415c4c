"""Beats from an ECG, and the variability of beats from any source."""

from vitalgate.api import Detector, hookimpl
from vitalgate_plugins.detectors.heart.ecg import ecg
from vitalgate_plugins.detectors.heart.hrv import hrv
from vitalgate_plugins.detectors.pulse.extremes import extreme_ecg


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [extreme_ecg, ecg, hrv]
