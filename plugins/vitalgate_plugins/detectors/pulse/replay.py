"""Recognises a recording that is played again. A heart never repeats several seconds exactly."""

import math
from array import array
from base64 import b64decode, b64encode
from bisect import bisect_left

import numpy as np

from vitalgate.api import Array, Memo, Step
from vitalgate_plugins.detectors.pulse.evidence import TRACE_S, PulseEvidence
from vitalgate_plugins.detectors.pulse.kinds import EVERY_S, RATE_HZ
from vitalgate_plugins.dsp.filters import TINY, rms

_KEPT_SAMPLES = round(600 * RATE_HZ)
_COMPARED_SAMPLES = round(6 * RATE_HZ)
_MIN_LOOP_SAMPLES = round(3 * RATE_HZ)
_BEATS = 5
_HALVES = np.full(_BEATS, 0.5)
_CANDIDATES = 3
_TIMING_ERROR_S = 0.004  # Of one interval, between two passes that are sampled out of step.
_INTERPOLATION_ERROR, _NOISE_MARGIN = 0.008, 1.3
# A paced heart on a ventilator nearly repeats itself, so it gets no allowance for noise.
_PACED_SPREAD_S = 0.015
_NOISY_MATCHES = 3
_MAX_SHARE_OF_VARIATION = 0.25
_TAPS = np.arange(-2, 4)
# Storing the whole wave would wear out a card, so only an excerpt of each two minutes is stored. A
# replay either comes to an excerpt within that time, or is so short that it has to loop.
_MEMO, _EXCERPTS = "pulse_excerpt_{}", 5
_EXCERPT_EVERY_S, _EXCERPT_SAMPLES = 120.0, round(12 * RATE_HZ)


class PulseMemory:
    """This holds the last ten minutes of one wearer's wave, and where its beats are.

    Beat intervals shortlist the places to look, which is cheap; the wave itself decides.
    """

    def __init__(self) -> None:
        self._wave = array("f")
        self._places = array("d")  # Of beats, in samples of `_wave`.
        self._intervals_s = array("d")
        self._matches = self._lag = self._live_samples = 0
        self._excerpt_period: int | None = None

    def load(self, step: Step) -> None:
        """Take back the excerpts that were stored before a restart."""
        for number in range(_EXCERPTS):
            if excerpt := step.memo(_MEMO.format(number)):
                self._places.extend(len(self._wave) + _unpacked(excerpt["places"]))
                self._intervals_s.extend(_unpacked(excerpt["intervals_s"]))
                self._wave.extend(excerpt["peak"] * _unpacked(excerpt["wave"]))

    def excerpt(self, t: float, *, live: bool) -> list[Memo]:
        """The newest seconds, if all were live and this period has none. Call it after `add`."""
        self._live_samples = self._live_samples + round(EVERY_S * RATE_HZ) if live else 0
        period = int(t // _EXCERPT_EVERY_S)
        if self._live_samples < _EXCERPT_SAMPLES or period == self._excerpt_period:
            return []
        self._excerpt_period, start = period, len(self._wave) - _EXCERPT_SAMPLES
        wave, first = np.array(self._wave[start:], float), bisect_left(self._places, start)
        peak = float(np.abs(np.nan_to_num(wave)).max()) + TINY
        excerpt = {
            "peak": peak,
            "wave": _packed(wave / peak),
            "places": _packed(np.array(self._places[first:]) - start),
            "intervals_s": _packed(np.array(self._intervals_s[first:])),
        }
        return [Memo(_MEMO.format(period % _EXCERPTS), excerpt)]

    def add(self, seen: PulseEvidence) -> None:
        start = len(self._wave) - TRACE_S[0] * RATE_HZ
        for t_s, interval_s in seen.beats:
            if TRACE_S[0] <= t_s < TRACE_S[1]:
                self._places.append(start + t_s * RATE_HZ)
                self._intervals_s.append(interval_s)
        self._wave.frombytes(seen.trace.astype(np.float32).tobytes())
        if len(self._wave) > 1.1 * _KEPT_SAMPLES:
            self._forget(len(self._wave) - _KEPT_SAMPLES)

    def repeats(self, seen: PulseEvidence) -> bool:
        """Whether the latest seconds match earlier ones far better than one beat does the next."""
        matches, self._matches = self._matches, 0
        if not (lags := self._likely_lags()):
            return False
        residue, lag = min((self._residue(lag), lag) for lag in lags)
        if residue > _MAX_SHARE_OF_VARIATION * seen.variation:
            return False
        if residue < _INTERPOLATION_ERROR:
            return True
        recent_s = self._intervals_s[-_BEATS:]
        paced = max(recent_s) - min(recent_s) < _PACED_SPREAD_S
        if paced or residue > math.hypot(
            _INTERPOLATION_ERROR, _NOISE_MARGIN * seen.noise_variation
        ):
            return False
        # A match within the noise can be chance, but not step after step at the same distance.
        self._matches = matches + 1 if abs(lag - self._lag) <= 1 else 1
        self._lag = lag
        return self._matches >= _NOISY_MATCHES

    def _likely_lags(self) -> list[int]:
        if len(self._intervals_s) < 2 * _BEATS:
            return []
        intervals_s = np.frombuffer(self._intervals_s)
        recent, past = intervals_s[-_BEATS:], intervals_s[:-3]
        misfit = np.correlate(past * past, _HALVES) - np.correlate(past, recent)
        (close,) = (
            misfit < (_BEATS * _TIMING_ERROR_S**2 - float(recent.dot(recent))) / 2
        ).nonzero()
        if not len(close):
            return []
        best = close[np.argsort(misfit[close])[:_CANDIDATES]].tolist()
        lags = (int(self._places[-1] - self._places[first + _BEATS - 1]) for first in best)
        longest = len(self._wave) - _COMPARED_SAMPLES - len(_TAPS)
        return [lag for lag in lags if _MIN_LOOP_SAMPLES <= lag <= longest]

    def _residue(self, lag: int) -> float:
        """What is left of the latest wave after the best fractional delay and gain of the old."""
        wave = np.frombuffer(self._wave, dtype=np.float32)
        index = np.arange(len(wave) - _COMPARED_SAMPLES, len(wave))
        now: Array = wave[index].astype(float)
        then = wave[index[:, None] - lag - _TAPS].astype(float)
        if not (real := np.isfinite(now + then.sum(axis=1))).all():
            now, then = now[real], then[real]
            if len(now) < _COMPARED_SAMPLES / 2:
                return math.inf
        products = then.T @ then
        ridge = (1e-9 * products[0, 0] + TINY) * np.eye(len(_TAPS))
        weights = np.linalg.solve(products + ridge, then.T @ now)
        return float(rms(now - then @ weights) / (rms(now) + TINY))

    def _forget(self, samples: int) -> None:
        places = np.array(self._places) - samples
        gone = int(np.searchsorted(places, 0))
        self._places = array("d", places[gone:])
        del self._wave[:samples], self._intervals_s[:gone]


def _packed(values: Array) -> str:
    return b64encode(values.astype("<f2").tobytes()).decode()


def _unpacked(text: str) -> Array:
    return np.frombuffer(b64decode(text), "<f2").astype(float)
