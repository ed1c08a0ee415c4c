"""Whether motion is a machine's or a replay, and whether the wearer's phone walks with the band.

Each bound lies beyond anything that the tuning people's walks reach.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import (
    Array,
    Combine,
    Detector,
    Estimates,
    Finding,
    Kind,
    Memo,
    Signal,
    Step,
    Windows,
)
from vitalgate_plugins.detectors.motion import replay
from vitalgate_plugins.detectors.motion.features import (
    EVERY_S,
    RATE_HZ,
    WINDOW_S,
    Features,
    autocorrelation,
    best_cycle,
    centred,
    describe,
    power,
    smoothed,
)
from vitalgate_plugins.detectors.motion.replay import MotionMemory
from vitalgate_plugins.dsp.vectors import dot, time_last

_SUSPECT = 1.5
"""A margin under 1 is a machine at once; under this, it is one if it lasts."""

_MIN_STRENGTH_G = 0.03
_MIN_STEADINESS = 0.4
_RHYTHMIC = 0.8
_SCRUBBING_HZ = 2.8  # A hand that brushes teeth is flatter and steadier than any walk.
_CIRCLING = 0.3  # A drill goes round, where a brush goes to and fro.
_MIN_SWING = 0.15  # Of the motion, for the shape of the swing to mean anything.
_BUZZ_G = 0.15  # More than a vehicle's seat passes on.
_MAX_NOISY_CHANGE = 0.1
_MAX_PULL_G = 2.5


class MachineSign(NamedTuple):
    """A machine sign is one test of a window's features that a person's motion passes."""

    note: str
    margin: Callable[[Features], Array]
    """The feature over its bound."""


def _only(where: NDArray[np.bool_], margin: Array) -> Array:
    return np.where(where, margin, np.inf)


def _over(bound: float, feature: Array) -> Array:
    """The margin of a feature that is large in a machine."""
    return bound / np.maximum(feature, bound / 100)


def _flatness(f: Features) -> Array:
    scrubbing = (f.pace_hz >= _SCRUBBING_HZ) & (f.off_line < _CIRCLING)
    return f.off_plane / np.where(scrubbing, 0.0006, 0.003)


def _sameness(f: Features) -> Array:
    """A vigorous body varies in proportion, and even a gentle one by some hundredths of a g."""
    gait_like = (f.rhythm > _RHYTHMIC) & (f.pace_hz < _SCRUBBING_HZ)
    in_proportion = _only(f.swing > _MIN_SWING, f.change / 0.0055)
    return np.minimum(in_proportion, _only(gait_like, f.change_g / 0.016))


_SIGNS = (
    MachineSign("pulled as by a spinning machine", lambda f: _over(_MAX_PULL_G, f.pull_g) ** 2),
    MachineSign("moves along one line", lambda f: f.off_line / 0.006),
    MachineSign("moves in one plane, as on a pivot or an axle", _flatness),
    MachineSign(
        "a pure tone, with no footfalls", lambda f: _only(f.rhythm > _RHYTHMIC, f.overtones / 0.015)
    ),
    MachineSign("every cycle is the same", _sameness),
    MachineSign(
        "cycles differ only by the sensor's noise",
        lambda f: _only(f.change < _MAX_NOISY_CHANGE, f.change_over_noise / 1.6),
    ),
    MachineSign("vibrates like a motor", lambda f: _only(f.strength_g > _BUZZ_G, f.swing / 0.06)),
    MachineSign("never stays one way up", lambda f: (f.pull_g / 0.42) ** 2),
    MachineSign(
        "tumbles and drops",
        lambda f: np.maximum(_over(0.35, f.turning_rad_s), _over(0.17, f.falling)) ** 2,
    ),
)


def _keeps_moving(features: Features) -> NDArray[np.bool_]:
    """A single gesture can be as flat as any machine, so only motion that goes on is judged."""
    return (features.strength_g > _MIN_STRENGTH_G) & (features.steadiness > _MIN_STEADINESS)


def _clearest(features: Features) -> tuple[NDArray[np.intp], Array]:
    """For each window, the first sign that it shows or else the nearest, and the least margin."""
    margins = np.array([sign.margin(features) for sign in _SIGNS])
    margins[:, ~_keeps_moving(features) & (features.pull_g < _MAX_PULL_G)] = np.inf
    return np.maximum(margins, 1).argmin(axis=0), margins.min(axis=0)


PHONE_ACCEL = Signal(
    name="phone_accel", unit="g", label="Phone acceleration", channels=3, limit=400, companion=True
)

_WALKING_G = 0.1
_WALKING_RHYTHM = 0.6
_ON_A_TABLE_G = 0.008  # Sensor noise, once smoothed.
_CARRIED_WALKING_G = 0.04
_PHONE_BAND_HZ = (0.35, 4.0)
# The band's cycle may be one step or a stride, and a pocket repeats only with the stride.
_MULTIPLES = np.array([1, 2])[:, None] * np.linspace(0.98, 1.02, 5)
_IN_STEP = 0.6  # Of the phone's correlation at its own best cycle.
_MIN_CORRELATION = 0.15


def phone_disagreement(phone_accel: Array, band: Features) -> Array:
    """1 where the band walks and the phone does not walk with it, 0 where it does, else NaN."""
    motion = centred(phone_accel)
    smooth = smoothed(motion, _PHONE_BAND_HZ[1])
    swing = smooth - smoothed(motion, _PHONE_BAND_HZ[0])
    fit = autocorrelation(swing)
    lags = np.round(band.cycle[:, None] * _MULTIPLES.ravel()).astype(np.intp)
    at_lags = np.take_along_axis(fit, np.minimum(lags, fit.shape[1] - 1), axis=1)
    with_band = np.where(lags < fit.shape[1], at_lags, -1).max(axis=1)
    needed = np.maximum(_IN_STEP * best_cycle(fit)[1], _MIN_CORRELATION)
    agrees = (with_band >= needed) & (power(swing) > _CARRIED_WALKING_G**2)
    walks = (band.strength_g > _WALKING_G) & (band.rhythm > _WALKING_RHYTHM)
    return np.where(walks & (power(smooth) > _ON_A_TABLE_G**2), ~agrees, np.nan)


_MOVING_G = 0.03  # Less than any walk that the gait detector will score.
_MIN_BOUNCE_G = 0.02
_RECENT_SAMPLES = 100


class MotionEvidence(NamedTuple):
    """This is what one window with motion in it shows of a machine or a replay."""

    note: str
    """The clearest sign of a machine."""
    margin: float
    """Under 1 where that sign is enough."""
    outline: replay.Outline | None
    """For the memory of past motion, where there is enough to tell one walk from another."""
    phone_disagrees: float
    """1, 0, or NaN where the phone proves nothing."""


def measure(windows: Windows) -> Estimates:
    accel = windows["accel"]
    motion, mean = centred(accel), np.einsum("nta->na", accel) / accel.shape[1]
    spun = np.linalg.norm(mean, axis=1) > _MAX_PULL_G
    places = np.flatnonzero((power(motion) > _MOVING_G**2) | spun)
    evidence: list[MotionEvidence | None] = [None] * len(windows)
    if len(places):
        features = describe(motion[places], mean[places].astype(np.float32))
        clearest, margins = _clearest(features)
        outlines = replay.outlines(features.traces)
        telling = _keeps_moving(features) & (features.traces[:, 0].std(axis=1) > _MIN_BOUNCE_G)
        disagrees = np.full(len(places), np.nan)
        if PHONE_ACCEL.name in windows:
            disagrees = phone_disagreement(windows[PHONE_ACCEL.name][places], features)
        for row, place in enumerate(places):
            evidence[place] = MotionEvidence(
                _SIGNS[clearest[row]].note,
                float(margins[row]),
                outlines[row] if telling[row] else None,
                float(disagrees[row]),
            )
    recent = time_last(accel[:, -_RECENT_SAMPLES:])
    exertion_g = np.sqrt(dot(recent, recent)).std(axis=1)
    return Estimates(evidence=evidence, exertion_g=exertion_g)


FAKE_MOTION = Kind(
    "fake_motion",
    label="Fake motion",
    valid_s=6,
    spoils_enrolment=(True, "the motion is not human"),
    combine=Combine(order=(False, True)),
)
EXERTION = Kind(
    "exertion_g",
    label="Exertion",
    unit="g",
    valid_s=6,
    internal=True,
    combine=Combine(rank=lambda reading: reading.value),
)
"""The deviation of the acceleration's magnitude over the last 4 s. A walk gives about 0.2."""

_SUSPECT_WINDOWS = 4
_HOLD_S = 10.0  # Until the motion that was called fake has left the window.
_REPLAY_HOLD_S = 20.0  # A pause in the replayed walk leaves nothing to match.
_STILL_SUSPECT = 2.0  # The margin that a known machine must clear to be believed again.
_PHONE_MEMORY_S = 60.0
# Windows overlap, so a few of them are little evidence unless all agree.
_UNANIMOUS_PHONE_VOTES, _MAJORITY_PHONE_VOTES = 5, 10


class MotionTracker:
    """This tracker decides whether one wearer's motion is fake, over several windows."""

    def __init__(self) -> None:
        self._memory, self._loaded = MotionMemory(), False
        self._suspect_windows = 0
        self._phone_votes: deque[tuple[float, float]] = deque()
        self._cause, self._fake_until = "", -math.inf

    def __call__(self, step: Step) -> Iterator[Finding | Memo]:
        if not self._loaded:
            self._loaded = True
            self._memory.load(step)
        evidence: MotionEvidence | None = None
        if step.measured is not None:
            evidence = step.measured["evidence"]
            yield Finding(EXERTION, step.measured["exertion_g"])
        if evidence is None:
            self._suspect_windows = 0
            return
        machine = self._machine(evidence, step.t)
        replay = self._replay(evidence, step.t)
        genuine = not (machine or replay) and step.t >= self._fake_until
        if genuine and evidence.outline is not None:
            added = self._memory.add(evidence.outline, step.t)
            if added and step.proven:  # Only a proven band can open or pay for anything.
                yield self._memory.newest_page()
        phone = self._phone(evidence, step.t)
        if cause := machine or replay or phone:
            self._cause = cause
            until = step.t + (_REPLAY_HOLD_S if replay else _HOLD_S)
            self._fake_until = max(self._fake_until, until)
        if step.t < self._fake_until:
            yield Finding(FAKE_MOTION, True, 0.95 if cause else 0.7, notes=(self._cause,))
        else:
            confidence = 0.5 if self._suspect_windows else 0.9
            yield Finding(FAKE_MOTION, False, confidence, notes=("no sign of a machine",))

    def _machine(self, evidence: MotionEvidence, t: float) -> str | None:
        self._suspect_windows = self._suspect_windows + 1 if evidence.margin < _SUSPECT else 0
        known = t < self._fake_until and evidence.note == self._cause
        enough = evidence.margin < (_STILL_SUSPECT if known else 1)
        return evidence.note if enough or self._suspect_windows >= _SUSPECT_WINDOWS else None

    def _replay(self, evidence: MotionEvidence, t: float) -> str | None:
        if evidence.outline is None:
            return None
        age_s = self._memory.replayed_after_s(evidence.outline, t)
        if age_s is None:
            return None
        when = f"{age_s:.0f} s earlier" if age_s > 0 else "from before the clock was set back"
        return f"a replay of the motion {when}"

    def _phone(self, evidence: MotionEvidence, t: float) -> str | None:
        votes = self._phone_votes
        while votes and votes[0][0] <= t - _PHONE_MEMORY_S:
            votes.popleft()
        if math.isnan(evidence.phone_disagrees):
            return None
        votes.append((t, evidence.phone_disagrees))
        share = sum(vote for _, vote in votes) / len(votes)
        needed = _UNANIMOUS_PHONE_VOTES if share == 1 else _MAJORITY_PHONE_VOTES
        if len(votes) < needed or share <= 0.5:
            return None
        return f"the phone was not walking with the band {share:.0%} of the time"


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
