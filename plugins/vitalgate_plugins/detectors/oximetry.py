"""SpO2 from red and infrared light. The `vitals` plugin reconciles it with a device's own."""

from collections import deque
from fnmatch import fnmatchcase
from statistics import median
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from vitalgate.api import Config, Detector, Estimates, Finding, Settings, Step, Windows, hookimpl
from vitalgate_plugins.detectors.pulse.kinds import LIVE, OPTICAL_PULSE
from vitalgate_plugins.detectors.vitals import WAVE_SPO2
from vitalgate_plugins.dsp.filters import TINY, band_pass, rms
from vitalgate_plugins.dsp.vectors import moving_share

WINDOW_S, EVERY_S = 8.0, 4.0
_RATE_HZ, _ACCEL_HZ = 12.5, 6.0
_BAND_HZ = (0.7, 4.0)
_GENERIC = (110.0, -25.0)  # The textbook line.
_RATIOS = (0.2, 1.8)  # Swapped channels give about 2.
_PERFUSION = (0.0003, 0.2)
_MIN_AGREEMENT = 0.9
_MAX_WANDER = 4.0  # Times the pulse: a sensor that shifts on the skin drives the ratio towards 1.
_KEPT, _MIN_KEPT, _MAX_SPREAD = 3, 2, 0.2
_CONFIDENCE, _UNCALIBRATED_CONFIDENCE = 0.8, 0.3
_LOWEST = 50.0
_LOW = 92.0  # A shifting sensor reads low, so under this every kept window must agree.


def saturation(curve: tuple[float, ...], ratio: float) -> float:
    return sum(term * ratio**power for power, term in enumerate(curve))


def _is_a_curve(curve: tuple[float, ...]) -> tuple[float, ...]:
    healthy, low = saturation(curve, 0.5), saturation(curve, 1.0)
    if not (80 <= healthy <= 125 and low < healthy):
        raise ValueError(
            f"it gives {healthy:.0f}% at a ratio of 0.5 and {low:.0f}% at 1; write the constant"
            " first, as [110, -25] for 110 - 25 R"
        )
    return curve


Curve = Annotated[tuple[float, ...], Field(min_length=2, max_length=4), AfterValidator(_is_a_curve)]


class OximetrySettings(Settings):
    """This is the table `[plugins.oximetry]`."""

    curves: dict[str, Curve] = {}
    """By device id or pattern, the first that matches: the terms of a polynomial in the ratio."""
    uncalibrated: Literal["estimate", "unknown"] = "estimate"


def measure(windows: Windows) -> Estimates:
    light = np.stack([windows["ppg_red"], windows["ppg_ir"]])
    level = light.mean(axis=2, keepdims=True)
    has_dc = (level[..., 0] > np.ptp(light, axis=2)).all(axis=0)
    swing = (light - level) / np.where(level > 0, level, 1)
    red, infrared = swing @ band_pass(light.shape[2], _RATE_HZ, *_BAND_HZ)
    # A regression, since a ratio of amplitudes would count the red channel's noise as pulse.
    shared, strength = (red * infrared).mean(axis=1), rms(infrared)
    perfusion = 2 * np.sqrt(2) * strength
    clear = (shared > _MIN_AGREEMENT * rms(red) * strength) & (perfusion > _PERFUSION[0])
    clear &= (perfusion < _PERFUSION[1]) & (rms(swing[1]) < _MAX_WANDER * strength)
    if "accel" in windows:
        clear &= moving_share(windows["accel"], _ACCEL_HZ) == 0
    return Estimates(ratio=shared / (strength**2 + TINY), clear=clear, has_dc=has_dc)


class _Tracker:
    def __init__(self, settings: OximetrySettings) -> None:
        self._settings = settings
        self._ratios: deque[float] = deque(maxlen=_KEPT)
        self._on_scale: str | None = None
        """The device that has given a value, so that its channels are not swapped."""

    def __call__(self, step: Step) -> list[Finding]:
        if step.measured is None:
            self._ratios.clear()
            return []
        if why := _objection(step):
            self._ratios.clear()
            return _unknown(why)
        self._ratios.append(step.measured["ratio"])
        ratio = median(self._ratios)
        spread = max(self._ratios) - min(self._ratios)

        device = step.devices["ppg_red"]
        matches = (c for name, c in self._settings.curves.items() if fnmatchcase(device, name))
        curve = next(matches, None)
        if curve is None and self._settings.uncalibrated == "unknown":
            return _unknown("This sensor has no calibration")
        value = min(saturation(curve or _GENERIC, ratio), 100.0)
        needed = _KEPT if value < _LOW else _MIN_KEPT
        if len(self._ratios) < needed or spread > _MAX_SPREAD * ratio:
            return _unknown("The ratio of red to infrared has not settled")
        if value >= _LOWEST and _RATIOS[0] <= ratio <= _RATIOS[1]:
            self._on_scale = device
        elif device == self._on_scale and ratio >= _RATIOS[0]:
            value = max(value, _LOWEST)
        else:
            return _unknown("Off the scale: very low oxygen, or red and infrared are swapped")
        notes = [f"From red and infrared, ratio {ratio:.2f}"]
        if curve is None:
            notes.append("Uncalibrated sensor: a rough value, to be checked with an oximeter")
        confidence = _CONFIDENCE if curve else _UNCALIBRATED_CONFIDENCE
        span_s = WINDOW_S + EVERY_S * (len(self._ratios) - 1)
        return [Finding(WAVE_SPO2, value, confidence, notes=tuple(notes), window_s=span_s)]


def _objection(step: Step) -> str | None:
    seen, pulse = step.measured or {}, step.value(OPTICAL_PULSE.name)
    if step.value(LIVE.name) is False:
        return "No signal: not on a living body"
    if step.devices["ppg_red"] != step.devices["ppg_ir"]:
        return "Red and infrared come from different sensors"
    if not seen["has_dc"]:
        return "SpO2 needs raw light levels, and the device has filtered them"
    if not (seen["clear"] and pulse and pulse.intervals):
        return "No clear, still pulse in both red and infrared"
    return None


def _unknown(why: str) -> list[Finding]:
    return [Finding(WAVE_SPO2, None, notes=(why,))]


def oximetry(settings: OximetrySettings) -> Detector:
    return Detector(
        name="oximetry",
        scope="device",
        catches_up=True,
        gives=[WAVE_SPO2],
        window_s=WINDOW_S,
        every_s=EVERY_S,
        staggered=True,
        needs={"ppg_red": _RATE_HZ, "ppg_ir": _RATE_HZ},
        wants={"accel": _ACCEL_HZ},
        reads=[LIVE.name, OPTICAL_PULSE.name],
        measure=measure,
        track=lambda: _Tracker(settings),
    )


@hookimpl
def vitalgate_detectors(config: Config) -> list[Detector]:
    return [oximetry(config.settings("oximetry", OximetrySettings))]
