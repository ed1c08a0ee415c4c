"""A simulated heart whose ECG, jolt and pulse wave are a known time apart."""

from collections.abc import Callable

import numpy as np

from vitalgate.api import Array

EJECTION_S = 0.08
"""From the R peak to the jolt."""
_PULSE_PEAK_S = 0.2  # The wave below is steepest at exactly half of this.
_JOLT_AXIS = np.array([0.6, -0.7, 0.39])
_GRAVITY = np.array([0.0, 0.5, 0.866])


class Circulation:
    """`seconds` of one still person. `transit_s`, from jolt to steepest rise, may vary in time."""

    def __init__(
        self,
        seconds: float,
        transit_s: Callable[[Array], Array] | float = 0.25,
        *,
        bpm: float = 70,
        breaths: float = 15,
        seed: int = 0,
    ) -> None:
        self._seconds, self._breath_hz = seconds, breaths / 60
        self._rng = np.random.default_rng(seed)
        even = np.arange(-3, seconds + 3, 60 / bpm)
        swing = 0.03 * self._breath(even) + self._rng.normal(0, 0.015, len(even))
        self._r_peaks = even[0] + np.cumsum(60 / bpm * (1 + swing))
        delay_s = transit_s(self._r_peaks) if callable(transit_s) else transit_s
        self._rises = self._r_peaks + EJECTION_S + delay_s

    def ecg(self, rate_hz: float) -> Array:
        def complex_mv(age_s: Array) -> Array:
            r, s = _bump(age_s, 0, 0.014), _bump(age_s, 0.035, 0.014)
            return r - 0.2 * s + 0.25 * _bump(age_s, 0.24, 0.06)

        wave = self._each(self._r_peaks, complex_mv, rate_hz)
        return wave + self._rng.normal(0, 0.01, len(wave))

    def ppg(self, rate_hz: float, perfusion: float = 0.015) -> Array:
        """Raw light counts, which fall at each beat by about the share `perfusion`."""

        def blood(since_rise_s: Array) -> Array:
            age = np.maximum(since_rise_s / _PULSE_PEAK_S + 0.5, 0)
            wave: Array = age**4 * np.exp(4 - 4 * age) + 0.35 * _bump(age, 2.3, 0.65)
            return wave

        wave = self._each(self._rises, blood, rate_hz)
        breath = self._breath(np.arange(len(wave)) / rate_hz)
        absorbed = perfusion * (wave * (1 + 0.08 * breath) + 0.15 * breath)
        return 100_000 * (1 - absorbed) + self._rng.normal(0, 8, len(wave))

    def accel(self, rate_hz: float, jolt_g: float = 0.004, noise_g: float = 0.002) -> Array:
        def ringing(age_s: Array) -> Array:
            wave: Array = np.cos(2 * np.pi * 7 * age_s) * _bump(age_s, 0, 0.08)
            return wave

        jolts = np.outer(self._each(self._r_peaks + EJECTION_S, ringing, rate_hz), _JOLT_AXIS)
        accel: Array = _GRAVITY + jolt_g * jolts + self._rng.normal(0, noise_g, jolts.shape)
        return accel

    def _breath(self, times: Array) -> Array:
        return np.sin(2 * np.pi * self._breath_hz * times)

    def _each(self, beats: Array, shape: Callable[[Array], Array], rate_hz: float) -> Array:
        """The sum of a shape placed at every beat."""
        times = np.arange(round(self._seconds * rate_hz)) / rate_hz
        near = np.searchsorted(beats, times) + np.arange(-2, 1)[:, None]
        total: Array = shape(times - beats[np.clip(near, 0, len(beats) - 1)]).sum(axis=0)
        return total


def _bump(x: Array, at: float, width: float) -> Array:
    return np.exp(-(((x - at) / width) ** 2))
