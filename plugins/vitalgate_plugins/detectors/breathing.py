"""A breathing rate from the pulse wave. The `vitals` plugin reconciles it with a device's own.

Breathing modulates the baseline, height, shape and timing of the beats. A network scores every
possible rate in each window's modulation, and a rate is given when the recent windows agree on it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array, Detector, Estimates, Finding, Step, Windows, hookimpl
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS
from vitalgate_plugins.detectors.pulse.kinds import LIVE
from vitalgate_plugins.detectors.vitals import WAVE_BREATHING
from vitalgate_plugins.dsp.beats import find_beats, median_interval_s, pulse_waves, sample_at
from vitalgate_plugins.dsp.filters import TINY, low_pass, rms
from vitalgate_plugins.dsp.network import MODELS, Network
from vitalgate_plugins.dsp.vectors import moving_share

WINDOW_S = 32.0
RATE_HZ = 16.0
_SERIES_HZ = 3.0
_SAMPLES = round(WINDOW_S * _SERIES_HZ)

_GRID_S = (np.arange(_SAMPLES) + 0.5) / _SERIES_HZ
_PHASES = (np.arange(12) + 0.5) / 12
_HARMONICS = np.exp(-2j * np.pi * np.outer(_PHASES, [1, 2])) / len(_PHASES)
_LEAD = 0.15  # A beat's foot comes about this share of a beat before its steepest rise.
_ALIKE = 0.7
_IN_STEP = 0.3  # An interval further than this from the median is an extra or a missed beat.
_MIN_BEATS = 8
_DRIFT_HZ = 0.06
_MAX_DEVIATIONS = 2.0


@dataclass(frozen=True, eq=False)
class Modulation:
    """Modulation is how a pulse wave's level, shape and timing change from beat to beat."""

    series: Array
    """Windows x 6 x `_SAMPLES`, each of unit RMS: the baseline, then the beats' interval, first
    and second harmonic, steepness and skew."""
    depth: Array
    """Windows x 6: the RMS of each, relative to the beat."""
    bpm: Array
    clean: Array
    """The share of the window that regular, alike beats fill."""


def modulation(*channels: Array) -> Modulation:
    """From the clearest of these stacks at `RATE_HZ`, of either polarity, with or without DC."""
    count, light = len(channels[0]), np.concatenate(channels)
    every = pulse_waves(light, RATE_HZ)
    clearest = every.clearest(count)
    ppg, waves = light[clearest], every.select(clearest)
    beats = find_beats(waves)
    median_s = median_interval_s(beats, np.ones(len(beats.window), bool), count)
    period_s = np.where(np.bincount(beats.window, minlength=count) > 1, median_s, 1.0)
    usual_s = period_s[beats.window]
    good = (beats.likeness > _ALIKE) & (np.abs(beats.interval_s / usual_s - 1) < _IN_STEP)
    good &= (np.bincount(beats.window, good, count) >= _MIN_BEATS)[beats.window]
    window, t_s, interval_s = beats.window[good], beats.t_s[good], beats.interval_s[good]

    cycle_s = t_s[:, None] + (_PHASES - 1 - _LEAD) * usual_s[good, None]
    cycle_s -= (interval_s - usual_s[good])[:, None]
    first, second = (sample_at(waves.wave, window, cycle_s * RATE_HZ)[0] @ _HARMONICS).T
    skew = second * first.conj() ** 2
    mean_skew = np.bincount(window, skew.real, count) + 1j * np.bincount(window, skew.imag, count)
    sizes = np.log(np.stack([interval_s, abs(first), abs(second), beats.steepness[good]]) + TINY)
    by_beat = np.vstack([sizes, np.angle(skew * mean_skew[window].conj())])

    baseline = _baseline(ppg, period_s) / (rms(waves.wave)[:, None] + TINY)
    evened = _evenly(by_beat, window, t_s - interval_s / 2, count)
    series = _detrended(np.concatenate([baseline[:, None], evened], axis=1))
    limit = _MAX_DEVIATIONS * np.abs(series).mean(axis=2, keepdims=True)
    series = _detrended(np.clip(series, -limit, limit))
    depth = rms(series)
    clean = np.bincount(window, interval_s, count) / WINDOW_S
    return Modulation(series / (depth[..., None] + 1e-9), depth, 60 / period_s, clean)


def _baseline(ppg: Array, period_s: Array) -> Array:
    """The mean over one beat, which the pulse itself drops out of."""
    area, rows = np.cumsum(ppg - ppg[:, :1], axis=1), np.arange(len(ppg))
    span = period_s[:, None] * RATE_HZ
    start = np.clip(_GRID_S * RATE_HZ - span / 2, 0, ppg.shape[1] - 1 - span)
    return (sample_at(area, rows, start + span)[0] - sample_at(area, rows, start)[0]) / span


def _evenly(by_beat: Array, window: NDArray[np.intp], t_s: Array, count: int) -> Array:
    """Each row of values on the even grid. It is held level beyond a window's outer beats."""
    if not len(window):
        return np.zeros((count, len(by_beat), _SAMPLES))
    bounds = np.searchsorted(window, np.arange(count + 1))
    grid_s = np.arange(count)[:, None] * WINDOW_S + _GRID_S
    place = np.interp(grid_s, window * WINDOW_S + t_s, np.arange(len(window)))
    place = np.clip(place, bounds[:-1, None], bounds[1:, None] - 1)
    whole = place.astype(np.intp)
    left, right = by_beat[:, whole], by_beat[:, np.minimum(whole + 1, len(window) - 1)]
    evened: Array = left + (place - whole) * (right - left)
    return evened.transpose(1, 0, 2)


def _detrended(series: Array) -> Array:
    return (series.reshape(-1, _SAMPLES) @ _high_pass()).reshape(series.shape)


@cache
def _high_pass() -> Array:
    return np.eye(_SAMPLES) - low_pass(_SAMPLES, _SERIES_HZ, _DRIFT_HZ, 3)


RATES = np.arange(4.0, 56.0)
"""Breaths a minute."""

_FINE = np.arange(2.0, 60.5, 0.5)
_AT, _HALF, _DOUBLE = (np.searchsorted(_FINE, RATES * each) for each in (1, 0.5, 2))
_SLOW = 11.0  # Below this, waves of blood pressure pass for breathing.


def features(seen: Modulation) -> Array:
    """Windows x `RATES` x features. None is the rate itself, so no rate is taken to be usual."""
    count, ways, _ = seen.series.shape
    waves, neighbourhood = _matrices()
    parts = (seen.series.reshape(-1, _SAMPLES) @ waves).reshape(count, ways, 2, -1)
    share = parts[:, :, 0] ** 2 + parts[:, :, 1] ** 2
    prominence = share[..., _AT] / (share @ neighbourhood + 0.004)
    amplitude = np.sqrt(share)
    pooled = amplitude.mean(axis=1)
    at = pooled[:, _AT]
    beside = np.pad(at, ((0, 0), (1, 1)), "edge")
    standing = np.sqrt(prominence)
    pooled_standing = standing.mean(axis=1)
    by_rate = [
        *amplitude[..., _AT].transpose(1, 0, 2),
        *standing.transpose(1, 0, 2),
        pooled[:, _HALF],
        amplitude[:, 0, _HALF],
        np.sqrt(np.sqrt(share[:, 0, _AT]) * seen.depth[:, :1]),
        np.sqrt(np.sqrt(share[:, 1, _AT]) * seen.depth[:, 1:2]),
        np.pad(pooled, ((0, 0), (0, 1)))[:, _DOUBLE],
        at - np.maximum(beside[:, 2:], beside[:, :-2]),
        at - at.max(axis=1, keepdims=True),
        pooled_standing - pooled_standing.max(axis=1, keepdims=True),
        np.maximum(RATES / seen.bpm[:, None], 0.35),
        np.broadcast_to(np.minimum(RATES, _SLOW), at.shape),
        np.broadcast_to(seen.clean[:, None], at.shape),
    ]
    return np.stack(by_rate, axis=2)


@cache
def _matrices() -> tuple[Array, Array]:
    """From a series to its cosine and sine parts, and from a spectrum to each rate's background."""
    t_s = np.arange(_SAMPLES) / _SERIES_HZ
    taper = np.sqrt(np.hanning(_SAMPLES + 2)[1:-1])[:, None]
    phase = 2 * np.pi * np.outer(t_s, _FINE / 60)
    waves = np.hstack([np.cos(phase), np.sin(phase)]) * taper * np.sqrt(2) / taper.sum()
    near = np.exp(-0.5 * (np.subtract.outer(_FINE, RATES) / (3 + 0.15 * RATES)) ** 2)
    return waves, near / near.sum(axis=0)


MODEL_FILE = MODELS / "breathing.json"
EVERY_S = 4.0

_ACCEL_HZ = 6.0
_MAX_MOVING = 0.25
_MIN_CLEAN = 0.6
_MEMORY = 0.85  # Of the belief, at each step.
# Doubt is the error to be expected, in breaths a minute, if the belief is right.
_MAX_DOUBT, _NO_RATE_DOUBT = 5.3, 10.0
_MAX_DOUBT_WHEN_ALARMING = 2.5  # Outside the usual rates, one wrong number makes a false alarm.
_USUAL = (9.5, 29.5)
_ERRORS = np.minimum(np.abs(np.subtract.outer(RATES, RATES)), 14.0)
_NEAR = np.clip(2.5 - _ERRORS, 0, 1)
_MIN_PRESENT = 0.05  # What the newest window must give the rate, lest it be a mere memory.
_MAX_CONFIDENCE = 0.8


@cache
def _network() -> Network:
    return Network.load(MODEL_FILE)


def measure(windows: Windows) -> Estimates:
    count = len(windows)
    moving = np.zeros(count, dtype=bool)
    if "accel" in windows:
        moving = moving_share(windows["accel"], _ACCEL_HZ) > _MAX_MOVING
    chances, clean = np.zeros((count, len(RATES))), np.zeros(count)
    if not moving.all():
        seen = modulation(*(windows[name][~moving] for name in CHANNELS if name in windows))
        odds = np.exp(_network().log_odds(features(seen)))
        chances[~moving], clean[~moving] = odds / (1 + odds.sum(axis=1, keepdims=True)), seen.clean
    return Estimates(chances=chances, clean=clean, moving=moving)


class _Tracker:
    def __init__(self) -> None:
        self._belief: Array = np.zeros(len(RATES))
        self._windows = 0

    def __call__(self, step: Step) -> list[Finding]:
        seen = step.measured
        if seen is None:
            self._windows = 0
            return []
        if step.value(LIVE.name) is False:
            return self._forget("No signal: not on a living body")
        if seen["moving"]:
            return self._forget("Movement hides breathing")
        if seen["clean"] < _MIN_CLEAN:
            return self._forget("Too few clean beats to show breathing")

        now = seen["chances"]
        self._windows += 1
        belief = self._belief = now + min(_MEMORY, 1 - 1 / self._windows) * (self._belief - now)
        best = int((_NEAR @ belief).argmax())
        doubt = float(_ERRORS[best] @ belief + _NO_RATE_DOUBT * (1 - belief.sum()))
        usual = _USUAL[0] < RATES[best] < _USUAL[1]
        most = _MAX_DOUBT if usual else _MAX_DOUBT_WHEN_ALARMING
        if doubt > most or _NEAR[best] @ now < _MIN_PRESENT:
            return [Finding(WAVE_BREATHING, None, notes=("No clear breathing in the pulse wave",))]
        weights = _NEAR[best] * (now + 0.3 * belief)
        rate = float(weights @ RATES / weights.sum())
        confidence = _MAX_CONFIDENCE * (1 - doubt / (2 * _MAX_DOUBT))
        return [Finding(WAVE_BREATHING, rate, confidence, notes=("From the pulse wave",))]

    def _forget(self, why: str) -> list[Finding]:
        self._windows = 0
        return [Finding(WAVE_BREATHING, None, notes=(why,))]


breathing = Detector(
    name="breathing",
    catches_up=True,
    gives=[WAVE_BREATHING],
    window_s=WINDOW_S,
    every_s=EVERY_S,
    staggered=True,
    needs_any=dict.fromkeys(CHANNELS, RATE_HZ),
    wants={"accel": _ACCEL_HZ},
    reads=[LIVE.name],
    measure=measure,
    track=_Tracker,
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [breathing]
