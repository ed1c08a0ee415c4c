"""Reads sleep, its stage and apnoea from beat intervals, or failing those from the heart rate."""

import math
from bisect import bisect_right
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vitalgate.api import Array, Finding, Step
from vitalgate_plugins.detectors.sleep.kinds import APNOEA, HEART, TOO_SELDOM, HeartEpoch, rest_at
from vitalgate_plugins.dsp.network import Network

_RATE_HZ = 2
_LONG_S, _SHORT_S, _EPOCH_S = 256, 128, 32
_GRID = np.arange(1 - _LONG_S * _RATE_HZ, 1) / _RATE_HZ
_SHORT, _EPOCH = _SHORT_S * _RATE_HZ, _EPOCH_S * _RATE_HZ

_MIN_HEARD_S = 60.0
_MIN_COVERAGE = 0.6
_MAX_DEVIATION = 0.2  # From its neighbours' median: a missed, extra or ectopic beat.
_MAX_UNEVENNESS = 0.1  # Fibrillation, or noise. Neither says anything about sleep.
_MAX_SILENCE_S = 30.0
_NEIGHBOURS = np.arange(-3, 4)
_RATE_HOLDS_S = 660.0  # At rest, a watch may measure only every ten minutes.
_FLOOR = 0.002  # Of an interval: about the timing noise of a strap.


def _bands(seconds: int, edges_hz: list[float]) -> tuple[Array, Array]:
    """A taper that keeps the newest samples whole for longest, and each band's bins."""
    count = seconds * _RATE_HZ
    taper = np.sin(np.pi * np.linspace(0, 1, count) ** 1.5)
    hz = np.fft.rfftfreq(count, 1 / _RATE_HZ)
    member = (hz >= np.array(edges_hz[:-1])[:, None]) & (hz < np.array(edges_hz[1:])[:, None])
    return taper * math.sqrt(2 / count / (taper @ taper)), member.astype(float)


# Apnoea cycles every 25 to 100 s, pressure waves every 10 s, and breathing every 2 to 7 s.
_SLOW_TAPER, _SLOW_BANDS = _bands(_LONG_S, [0.003, 0.01, 0.018, 0.028, 0.045, 0.08])
_FAST_TAPER, _FAST_BANDS = _bands(_SHORT_S, [0.04, 0.08, 0.14, 0.22, 0.5])
_CYCLES = slice(round(0.01 * _LONG_S), round(0.045 * _LONG_S))
_BREATHS = slice(round(0.15 * _SHORT_S), round(0.5 * _SHORT_S))


class IntervalSeries:
    """A series holds the timed beat intervals of the last few minutes, in ms."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.ms: list[float] = []

    def add(self, t: float, ms: float) -> None:
        if not self.times or t > self.times[-1]:
            self.times.append(t)
            self.ms.append(ms)

    def trim(self, now: float) -> None:
        """Keeps one value from before the window, for a sparse series to start from."""
        old = max(bisect_right(self.times, now - _LONG_S) - 1, 0)
        old = max(old, bisect_right(self.times, now - _LONG_S - _RATE_HOLDS_S))
        del self.times[:old], self.ms[:old]

    def spacing_s(self, now: float) -> float:
        return (now - self.times[0]) / len(self.times)


def of_beats(beats: IntervalSeries, now: float) -> Array | None:
    """None when too few beats are sound. The first number is the level: the log interval."""
    if len(beats.times) < _MIN_HEARD_S / 2 or now - beats.times[-1] > _MAX_SILENCE_S:
        return None
    times, ms = np.array(beats.times) - now, np.array(beats.ms)
    logs = np.log(ms / 1000)
    around = logs.take(np.arange(len(logs))[:, None] + _NEIGHBOURS, mode="clip")
    sound = np.abs(logs - np.sort(around)[:, len(_NEIGHBOURS) // 2]) < _MAX_DEVIATION
    recent = sound & (times > -_SHORT_S)
    span_s = min(max(-times[0], _MIN_HEARD_S), _SHORT_S)
    if ms @ recent / 1000 < _MIN_COVERAGE * span_s:
        return None
    adjacent = (times[1:] - times[:-1]) * 1000 < 1.5 * ms[1:]
    changes = np.abs(logs[1:] - logs[:-1])[recent[1:] & recent[:-1] & adjacent]
    if len(changes) < _MIN_HEARD_S / 3 or (change := changes.mean()) > _MAX_UNEVENNESS:
        return None
    even = np.interp(_GRID, times[sound], logs[sound])
    return np.array([*_slow(even), *_fast(even[-_SHORT:]), math.log(change + _FLOOR)])


def of_rates(rates: IntervalSeries, now: float) -> Array | None:
    """As `of_beats`, for a device that sends only a rate, however seldom."""
    if not rates.times or now - rates.times[0] < _MIN_HEARD_S:
        return None
    if now - rates.times[-1] > _RATE_HOLDS_S:
        return None
    even = np.interp(_GRID + now, rates.times, np.log(np.array(rates.ms) / 1000))
    # Devices smooth their rates, each in its own way. Smoothing more makes them alike.
    sums = np.concatenate([np.full(10 * _RATE_HZ, even[0]), even]).cumsum()
    smooth = (sums[10 * _RATE_HZ :] - sums[: -10 * _RATE_HZ]) / (10 * _RATE_HZ)
    return np.array([*_slow(smooth), math.log(max(rates.spacing_s(now), 5.0))])


def _slow(even: Array) -> list[float]:
    """The level, its surges and its cycles."""
    mean = float(even.sum()) / len(even)
    swings = even - mean
    epoch, minute = swings[-_EPOCH:], np.sort(swings[-2 * _EPOCH :])
    level = float(epoch.sum()) / _EPOCH
    spread = math.sqrt(max(float(epoch @ epoch) / _EPOCH - level**2, 0))
    power = np.abs(np.fft.rfft(swings * _SLOW_TAPER)) ** 2
    cycles = power[_CYCLES]
    scale = math.sqrt(swings @ swings / len(swings)) + _FLOOR
    return [
        mean + level,
        level / scale,
        math.log(spread + _FLOOR),
        math.log(minute[_EPOCH] - minute[2] + _FLOOR),
        math.log(minute[-3] - minute[_EPOCH] + _FLOOR),
        float((swings * swings) @ swings) / len(swings) / scale**3,
        float(cycles.max() / (power.sum() + _FLOOR**2)),
        *(np.log(_SLOW_BANDS @ power + _FLOOR**2) / 2).tolist(),
    ]


def _fast(even: Array) -> list[float]:
    """Pressure waves, and how strong and regular the breathing is."""
    power = np.abs(np.fft.rfft((even - even.sum() / len(even)) * _FAST_TAPER)) ** 2
    breaths = power[_BREATHS] + _FLOOR**2 / 1000
    shares = breaths / breaths.sum()
    return [
        *(np.log(_FAST_BANDS @ power + _FLOOR**2) / 2).tolist(),
        float(-shares @ np.log(shares)),
    ]


_PACES = 1 / np.array([[3.0], [10.0], [40.0], [360.0]])  # In epochs: from 90 s to 3 h.
_LEVELS_KEPT = 480
_FORGET_AFTER_S = 1800.0


class EpochHistory:
    """The history sets each epoch beside the last minutes and hours: sleep is a change."""

    def __init__(self) -> None:
        self._means = np.zeros((len(_PACES), 1))
        self._levels: deque[float] = deque(maxlen=_LEVELS_KEPT)
        self._count = 0
        self._last_t = 0.0

    def features(self, epoch: Array, t: float) -> Array:
        """Take in what `epochs` made of the minutes up to `t`, and return a network's input."""
        if t - self._last_t > _FORGET_AFTER_S:
            self._levels.clear()
            self._count = 0
        self._count, self._last_t = self._count + 1, t
        means = self._means + np.maximum(_PACES, 1 / self._count) * (epoch - self._means)
        self._means, level = means, float(means[0, 0])
        self._levels.append(level)
        ranked = sorted(self._levels)
        above = [level - ranked[int(share * (len(ranked) - 1))] for share in (0.05, 0.5, 0.95)]
        changes = (means[:-1] - means[1:]).ravel()
        # The level itself is left out: some people sleep at 90 a minute, and others sit at 55.
        return np.concatenate([epoch - means[0], changes, means[1, 1:], above])


_RECOVERY_S = 120.0
_FASTEST_SLEEP_BPM, _BPM_PER_LOG_ODDS = 100.0, 4.0  # The networks have never seen exercise.
_MAX_SPACING_S = 120.0  # At one rate in 5 minutes, they did no better than chance.
_MIN_PATIENCE_S, _GAP_FADES = 30.0, 0.9
_MAX_APNOEA_SPACING_S = 12.0  # Sparser rates cannot follow a cycle of half a minute.
_STAGE_LOG_ODDS = -0.7  # Light sleep is so common that at even odds little else would be named.


class SleepNetworks(NamedTuple):
    """These are the four networks for one source, beat intervals or heart rate."""

    asleep: Network
    deep: Network
    rem: Network
    apnoea: Network

    @classmethod
    def load(cls, folder: Path, source: str) -> "SleepNetworks":
        return cls(*(Network.load(folder / f"sleep_{source}_{name}.json") for name in cls._fields))

    def stage(self, features: Array) -> str:
        deep, rem = float(self.deep.log_odds(features)), float(self.rem.log_odds(features))
        if max(deep, rem) < _STAGE_LOG_ODDS:
            return "light"
        return "deep" if deep > rem else "rem"


class HeartTracker:
    """This tracker scores each epoch of one wearer's heart for sleep, stage and apnoea."""

    def __init__(self, for_beats: SleepNetworks, for_rates: SleepNetworks) -> None:
        self._for_beats, self._for_rates = for_beats, for_rates
        self._beats, self._rates = IntervalSeries(), IntervalSeries()
        self._rate_gap_s = 0.0
        self._beat_history, self._rate_history = EpochHistory(), EpochHistory()

    def __call__(self, step: Step) -> list[Finding]:
        rest = rest_at(step)
        # The baselines are of rest alone, or sitting down after exercise would look like sleep.
        if step.value("live") is False or (rest and step.t - rest.up_at < _RECOVERY_S):
            self._beats, self._rates = IntervalSeries(), IntervalSeries()
            return []
        self._take_in(step)
        if (epoch := of_beats(self._beats, step.t)) is not None:
            features, networks = self._beat_history.features(epoch, step.t), self._for_beats
        elif (
            self._rates_are_flowing(step.t) and (epoch := of_rates(self._rates, step.t)) is not None
        ):
            if self._rates.spacing_s(step.t) > _MAX_SPACING_S:
                return [Finding(HEART, TOO_SELDOM)]
            features, networks = self._rate_history.features(epoch, step.t), self._for_rates
        else:
            return []
        timed = networks is self._for_beats
        too_fast = max(60 * math.exp(-epoch[0]) - _FASTEST_SLEEP_BPM, 0) / _BPM_PER_LOG_ODDS
        log_odds = float(networks.asleep.log_odds(features)) - too_fast
        heart = HeartEpoch(log_odds, networks.stage(features), timed)
        findings = [Finding(HEART, heart)]
        # A rate made of beats that were too uneven to use has cycles of its own.
        usable = timed or (not self._beats.times and self._rate_gap_s <= _MAX_APNOEA_SPACING_S)
        if step.falls_on(60) and usable and not (rest and rest.since is None):
            chance = networks.apnoea.probability(features)
            note = "from beat intervals" if timed else "from heart rate"
            findings.append(
                Finding(APNOEA, chance, 0.8 if timed else 0.5, notes=(note,), window_s=60)
            )
        return findings

    def _rates_are_flowing(self, t: float) -> bool:
        """By the device's own pace: a minute's silence is a lost strap, but usual for a watch."""
        times = self._rates.times
        return bool(times) and t - times[-1] <= 2 * self._rate_gap_s + _MIN_PATIENCE_S

    def _take_in(self, step: Step) -> None:
        for reading in step.new("beat_intervals"):
            for t, ms in reading.value or ():
                self._beats.add(t, ms)
        for reading in step.new("heart_rate"):
            if reading.value:
                gap_s = reading.t - self._rates.times[-1] if self._rates.times else 0.0
                self._rate_gap_s = max(gap_s, _GAP_FADES * self._rate_gap_s)
                self._rates.add(reading.t, 60_000 / reading.value)
        self._beats.trim(step.t)
        self._rates.trim(step.t)
