"""Signs of fibrillation and other rhythms, from the last minute of beats. See docs/pulse.md.

In fibrillation each interval is a fresh draw from one broad hump. Extra beats and flutter are as
uneven, but they cluster and repeat; breathing and sleep sway the rate smoothly. A network finds
fibrillation, and each other sign is a plain rule.
"""

import math
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from vitalgate.api import Array, Combine, Detector, Finding, Kind, Step, hookimpl
from vitalgate_plugins.dsp.network import MODELS, Network

MIN_BEATS = 7
_FLOOR = 0.008  # About the timing error of a beat, as a share of an interval.
_TOLERANCES = (0.03, 0.08)
_MAX_COMPARED = 96  # Comparing every pair of beats grows as the square.
_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def describe(rr_ms: Array) -> Array:
    """The features of at least `MIN_BEATS` intervals in order."""
    log_rr = np.log(rr_ms)
    ordered = np.sort(log_rr)
    median = ordered[len(ordered) // 2]
    x = log_rr - median
    sizes = [
        *(_quantiles(np.abs(x[lag:] - x[:-lag])) for lag in (1, 2, 3)),
        _quantiles(np.abs(x[2:] - 2 * x[1:-1] + x[:-2])),
        np.diff(_quantiles(x)),
        [np.diff(ordered[len(x) // 10 : len(x) - len(x) // 10]).max()],
    ]
    likeness, nearest = _repetition(x[-_MAX_COMPARED:])
    return np.concatenate(
        [
            [median, np.log(len(x))],
            np.log(np.concatenate([*sizes, nearest]) + _FLOOR),
            likeness,
            _memory(x),
        ]
    )


def _quantiles(values: Array) -> Array:
    found: Array = np.sort(values)[(_SHARES * len(values)).astype(np.intp)]
    return found


def _repetition(x: Array) -> tuple[list[float], Array]:
    """How often one, two and three intervals in a row recur, and how near their best match is."""
    one = np.abs(x[:, None] - x)
    np.fill_diagonal(one, np.inf)
    two = np.maximum(one[1:, 1:], one[:-1, :-1])
    three = np.maximum(two[1:, 1:], two[:-1, :-1])
    likeness = []
    for tolerance in _TOLERANCES:
        a, b, c = (np.count_nonzero(each < tolerance) + 2 for each in (one, two, three))
        chance = a / one.size
        likeness += [np.log(chance), np.log(b / a / chance), np.log(c / b / chance)]
    return likeness, np.concatenate([_quantiles(each.min(axis=1))[1:4] for each in (two, three)])


def _memory(x: Array) -> list[float]:
    """How much an interval tells of the next ones, by size and by rank."""
    found = []
    for series in (x, np.argsort(np.argsort(x, kind="stable")) / len(x)):
        centred = series - series.mean()
        power = centred @ centred + 1e-9
        found += [centred[lag:] @ centred[:-lag] / power for lag in (1, 2, 3, 4)]
    # An early beat is followed by a pause that makes up for it.
    change = x[1:] - x[:-1]
    sudden = change[:-1] < -0.12
    count = np.count_nonzero(sudden)
    rebounds = np.count_nonzero(change[1:][sudden] > -change[:-1][sudden])
    steady = np.abs(change) < 0.04
    calm_runs = np.count_nonzero(steady[1:] & steady[:-1])
    return [*found, count / len(x), (rebounds + 1) / (count + 2), calm_runs / len(x)]


_FAST_BPM, _SLOW_BPM = 100.0, 50.0
# The atria flutter at 250 to 350 a minute, and most often every second wave gets through.
_TWO_TO_ONE_MS = (340.0, 490.0)
_LOCKED = 0.07
_ONSET_BEATS, _ONSET_RATIO = 8, 1.3
_EARLY, _PAUSE = 0.85, 1.2
_LOW_SDNN_MS = 8.0


def _extra_beats(rr_ms: Array) -> int:
    """How many beats came early and were followed by a pause."""
    before, beat, after = rr_ms[:-2], rr_ms[1:-1], rr_ms[2:]
    early = (beat < _EARLY * before) & (beat < 0.9 * rr_ms.mean()) & (after > _PAUSE * beat)
    return int(np.count_nonzero(early))


def _locked_at_flutter_rate(rr_ms: Array) -> bool:
    """Whether the latest beats are steady at about 150 a minute, as exercise can also make them."""
    latest = np.sort(rr_ms[-30:])
    low, middle, high = (latest[len(latest) * quarter // 4] for quarter in (1, 2, 3))
    return bool(
        _TWO_TO_ONE_MS[0] < middle < _TWO_TO_ONE_MS[1] and high - low < 2 * _LOCKED * middle
    )


def _quickens_at_once(rr_ms: Array) -> bool:
    """Whether the rate jumps within a beat or two and stays there. Effort raises it gradually."""
    if len(rr_ms) < 2 * _ONSET_BEATS:
        return False
    runs = np.sort(np.lib.stride_tricks.sliding_window_view(rr_ms, _ONSET_BEATS))
    before, after = runs[:-_ONSET_BEATS, 1], runs[_ONSET_BEATS:, -2]
    return bool((before > _ONSET_RATIO * after).any())


def _in_steps_of_one_wave(rr_ms: Array) -> bool:
    """Whether the intervals are two, three and four of one flutter wave, in no fixed order."""
    shortest = np.sort(rr_ms)[len(rr_ms) // 8]
    if not _TWO_TO_ONE_MS[0] < shortest < _TWO_TO_ONE_MS[1]:
        return False
    waves = 2 * rr_ms / rr_ms[np.abs(rr_ms / shortest - 1) < 2 * _LOCKED].mean()
    whole = np.round(waves)
    fits = (np.abs(waves - whole) < 0.2) & (whole <= 4)
    longer = whole > 2
    # Extra beats can fall on such steps by chance, but then each short interval stands alone.
    in_pairs = (~longer[1:] & ~longer[:-1]).mean()
    return bool(fits.mean() > 0.9 and longer.mean() > 0.15 and in_pairs > 0.05)


RHYTHM = Kind(
    "rhythm", label="Heart rhythm", valid_s=35, combine=Combine(order=("regular", "irregular"))
)
RHYTHM_FINDING = Kind(
    "rhythm_finding",
    label="Rhythm sign",
    valid_s=35,
    combine=Combine(rank=lambda reading: reading.value == "fibrillation"),
)
_EVERY_S = 10.0

_WINDOW_S = 60.0
_JUDGE_EVERY_S = 20.0
_ENOUGH_BEATS = 25
# Probabilities of fibrillation. Few beats, gaps or a pulse wave must be surer either way.
_LIKELY, _SURELY, _SURELY_NOT = 0.38, 0.75, 0.03
# The share of the time that the intervals account for. Noise shows as beats left out.
_WHOLE, _USABLE = 0.85, 0.5
_EXERTION_G, _RECOVERY_S = 0.1, 180.0
_MANY_EXTRA_BEATS = 3
_ONSET_HOLDS_S = 90.0
_ELECTRICAL = frozenset({"from the device", "from the ECG"})  # Any other source is a pulse wave.


class _Run(NamedTuple):
    rr_ms: Array
    span_s: float
    covered: float
    optical: bool


class RhythmTracker:
    """This tracker judges the rhythm of one wearer's last minute of beats."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._beats: deque[tuple[float, float]] = deque()
        self._optical_at = self._exerted_at = self._upset_at = -math.inf
        self._judged_at: float | None = None

    def __call__(self, step: Step) -> list[Finding]:
        fresh = self._take(step)
        if not fresh:
            spoke, self._judged_at = self._judged_at is not None, None
            return _unknown("no signal: no beats") if spoke else []
        span_s = step.t - self._beats[0][0]
        settled = self._judged_at is not None and span_s > _WINDOW_S - _EVERY_S
        if settled and not step.falls_on(_JUDGE_EVERY_S):
            return []
        self._judged_at = step.t
        if len(self._beats) < MIN_BEATS:
            return _unknown("too few beats")
        return self._judge(self._run(step.t), step.t)

    def _take(self, step: Step) -> bool:
        if any((each.value or 0) > _EXERTION_G for each in step.new("exertion_g")):
            self._exerted_at = step.t
        for reading in step.new("beat_intervals"):
            self._beats.extend(reading.value)
            if _ELECTRICAL.isdisjoint(reading.notes):
                self._optical_at = step.t
        while self._beats and self._beats[0][0] < step.t - _WINDOW_S:
            self._beats.popleft()
        return bool(self._beats) and self._beats[-1][0] >= step.t - _EVERY_S

    def _run(self, t: float) -> _Run:
        rr_ms = np.array([ms for _, ms in self._beats])
        start = self._beats[0][0] - rr_ms[0] / 1000
        covered = rr_ms.sum() / 1000 / (self._beats[-1][0] - start)
        span_s = min(math.ceil(t - start), _WINDOW_S)
        return _Run(rr_ms, span_s, covered, t - self._optical_at < _WINDOW_S)

    def _judge(self, run: _Run, t: float) -> list[Finding]:
        if run.covered < _USABLE:
            return _unknown("too many beats are missing")
        chance = self._network.probability(describe(run.rr_ms))
        whole = run.covered >= _WHOLE
        clear = whole and not run.optical and len(run.rr_ms) >= _ENOUGH_BEATS
        shaken = run.optical and t - self._exerted_at < _WINDOW_S
        if chance >= (_LIKELY if clear else _SURELY) and whole and not shaken:
            self._upset_at = t
            why = "uneven beats with no pattern, as in fibrillation"
            return _verdict(run, "irregular", max(chance, 0.5), "fibrillation", why)
        if clear or chance <= _SURELY_NOT:
            return _verdict(run, "regular", 1 - chance, *self._sign(run, t))
        return _unknown("the beats are too few or too noisy to tell")

    def _sign(self, run: _Run, t: float) -> tuple[str | None, str]:
        rr_ms, bpm = run.rr_ms, 60_000 / run.rr_ms.mean()
        if len(rr_ms) < _ENOUGH_BEATS or run.covered < _WHOLE:
            return None, "no sign of fibrillation; too few beats to say more"
        resting = t - self._exerted_at > _RECOVERY_S
        if resting and self._flutters(rr_ms, t):
            return "flutter", "beats locked to a very fast wave, as in flutter"
        if resting and bpm > _FAST_BPM:
            return "fast", f"{bpm:.0f} a minute, with no exertion seen"
        if bpm < _SLOW_BPM:
            return "slow", f"{bpm:.0f} a minute"
        if (early := _extra_beats(rr_ms)) >= _MANY_EXTRA_BEATS:
            return "extra beats", f"{early} early beats, each with a pause after it"
        if resting and run.span_s >= _WINDOW_S and rr_ms.std() < _LOW_SDNN_MS:
            return "low variability", "the beats hardly vary, as with a pacemaker or under strain"
        return "none", "no sign of fibrillation"

    def _flutters(self, rr_ms: Array, t: float) -> bool:
        """A locked rate counts while it lasts, if it began at once or out of fibrillation."""
        if _locked_at_flutter_rate(rr_ms) and (
            t - self._upset_at < _ONSET_HOLDS_S or _quickens_at_once(rr_ms)
        ):
            self._upset_at = t
            return True
        return _in_steps_of_one_wave(rr_ms)


def _verdict(run: _Run, rhythm: str, sure: float, sign: str | None, why: str) -> list[Finding]:
    return [
        Finding(RHYTHM, rhythm, sure, notes=(why,), window_s=run.span_s),
        Finding(RHYTHM_FINDING, sign, sure, notes=(why,), window_s=run.span_s),
    ]


def _unknown(why: str) -> list[Finding]:
    return [Finding(kind, None, notes=(why,)) for kind in (RHYTHM, RHYTHM_FINDING)]


MODEL_FILE = MODELS / "rhythm.json"


def rhythm(network: Network) -> Detector:
    return Detector(
        name="rhythm",
        scope="device",
        catches_up=True,
        gives=[RHYTHM, RHYTHM_FINDING],
        every_s=_EVERY_S,
        staggered=True,
        reads=["beat_intervals", "exertion_g"],
        track=partial(RhythmTracker, network),
    )


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [rhythm(Network.load(MODEL_FILE))]
