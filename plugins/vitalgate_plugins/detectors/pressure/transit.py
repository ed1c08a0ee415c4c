"""The time from each heartbeat, seen in an ECG or as a jolt, to the pulse's steepest rise."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from vitalgate.api import Array, Detector, Estimates, Finding, Step, Windows
from vitalgate_plugins.detectors.pressure.kinds import PTT, TRANSIT, WINDOW_S, Transit
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS
from vitalgate_plugins.detectors.pulse.kinds import OPTICAL_PULSE
from vitalgate_plugins.dsp.filters import TINY, band_pass
from vitalgate_plugins.dsp.periodicity import vertex

_JOLT_RATE_HZ = 50.0
_JOLT_SPAN_S = 30.0

_BAND_HZ = (3.0, 12.0)
_STILL_G = 0.02
_JOLT_DELAYS_S = np.arange(0.07, 0.5, 0.01)
# Any sooner, it is the wrist's own artery.
_PLAUSIBLE = (_JOLT_DELAYS_S > 0.115) & (_JOLT_DELAYS_S < 0.455)
_MIN_JOLT_BEATS = 12
_MIN_CONTRAST = 7.0  # The peak over its standard error. Noise seldom reaches 5.
_SAME_LOBE_S, _SAME_LOBE_SHARE = 0.03, 0.7
_REST_S = 90.0  # Most accelerometers are too coarse to show a jolt, and looking costs time.


def _measure(windows: Windows) -> Estimates:
    """For each still window its band-passed axes, and for the others None."""
    axes = windows["accel"].transpose(0, 2, 1)
    axes = axes - axes.mean(axis=2, keepdims=True)
    samples = axes.shape[2]
    still = np.flatnonzero(np.einsum("nas,nas->n", axes, axes) < samples * _STILL_G**2)
    passed = axes[still].reshape(-1, samples) @ band_pass(samples, _JOLT_RATE_HZ, *_BAND_HZ)
    by_row = dict(zip(still.tolist(), passed.reshape(-1, 3, samples), strict=True))
    return Estimates(shaking=[by_row.get(row) for row in range(len(axes))])


class HeartbeatJolts:
    """This finds the heartbeat's jolt in a still wrist, by averaging on the pulse."""

    def __init__(self) -> None:
        self._previous: Array | None = None
        self._previous_t = -math.inf
        self._stretches: deque[tuple[float, Array]] = deque()
        """For each step, the shaking before its pulses: axes x beats x delays."""
        self._delay_s: float | None = None
        self._missed_s, self._resting_until = 0.0, -math.inf

    def update(
        self, t: float, shaking: Array | None, pulses: Sequence[float]
    ) -> tuple[float, float] | None:
        """The seconds from jolt to pulse and the jolt's size in g, if one stands out."""
        previous = self._previous if t - self._previous_t < 1.5 * WINDOW_S else None
        self._previous, self._previous_t = shaking, t
        if shaking is None or t < self._resting_until:
            self._stretches.clear()  # The wrist has probably turned.
            self._missed_s = 0.0
            return None
        # A pulse is reported seconds late, so its jolt may lie in the window before.
        recent = shaking if previous is None else np.hstack([previous, shaking])
        places = (np.subtract.outer(pulses, _JOLT_DELAYS_S) - t) * _JOLT_RATE_HZ + recent.shape[1]
        places = places[(places[:, -1] >= 0) & (places[:, 0] < recent.shape[1] - 1)]
        whole = places.astype(np.intp)
        left = recent[:, whole]
        self._stretches.append((t, left + (places - whole) * (recent[:, whole + 1] - left)))
        while self._stretches[0][0] < t - _JOLT_SPAN_S + WINDOW_S / 2:
            self._stretches.popleft()
        found = self._strongest(np.concatenate([each for _, each in self._stretches], axis=1))
        self._missed_s = 0.0 if found else self._missed_s + WINDOW_S
        if self._missed_s > _JOLT_SPAN_S + WINDOW_S:
            self._resting_until = t + _REST_S
        return found

    def _strongest(self, stretches: Array) -> tuple[float, float] | None:
        beats = stretches.shape[1]
        if beats < _MIN_JOLT_BEATS:
            return None
        mean = stretches.mean(axis=1)
        size = np.sqrt((mean * mean).sum(axis=0))
        peak = int(size.argmax())
        if not _PLAUSIBLE[peak]:
            return None
        if self._delay_s is not None:
            # A jolt rings, and hopping to its next lobe would look like a leap in pressure.
            near = size * (np.abs(_JOLT_DELAYS_S - self._delay_s) < _SAME_LOBE_S) * _PLAUSIBLE
            known = int(near.argmax())
            is_peak = size[known] >= max(size[known - 1], size[known + 1])
            if is_peak and near[known] > _SAME_LOBE_SHARE * size[peak]:
                peak = known
        along = np.tensordot(mean[:, peak] / (size[peak] + TINY), stretches, 1)
        error = float(np.sqrt(along.var(axis=0, ddof=1).mean() / beats))
        if size[peak] <= _MIN_CONTRAST * error + 1e-6:
            return None
        shift, _ = vertex(*along.mean(axis=0)[peak - 1 : peak + 2])
        self._delay_s = float(
            _JOLT_DELAYS_S[peak] + shift * (_JOLT_DELAYS_S[1] - _JOLT_DELAYS_S[0])
        )
        return self._delay_s, float(size[peak])


_R_PEAKS = "r_peaks"
_ECG_DELAY_S = (0.1, 0.75)  # A monitor's own filters can add a third of a second.
_ECG_SPAN_S = 20.0
_MIN_ECG_BEATS = 8
_STEADY_S, _MIN_STEADY_SHARE = 0.04, 0.7
_FIRST_SHARE = 0.85
_CONFIDENCE, _JOLT_CONFIDENCE, _TWO_CLOCKS_CONFIDENCE = 0.9, 0.6, 0.3


class _RPeaks:
    def __init__(self) -> None:
        self._peaks: list[float] = []
        self._pulses: deque[float] = deque()

    def update(self, t: float, peaks: Sequence[float], pulses: Sequence[float]) -> float | None:
        """The seconds from R peak to pulse that most of the recent beats agree on."""
        self._peaks = [each for each in self._peaks if each > t - _ECG_SPAN_S - 1] + list(peaks)
        if not peaks:
            return None
        self._pulses.extend(pulses)
        while self._pulses and self._pulses[0] < t - _ECG_SPAN_S:
            self._pulses.popleft()
        if not pulses or len(self._pulses) < _MIN_ECG_BEATS:
            return None
        delays = sorted(pulse - peak for pulse in self._pulses for peak in self._before(pulse))
        votes = [bisect_right(delays, each + _STEADY_S) - at for at, each in enumerate(delays)]
        needed = max(_MIN_STEADY_SHARE * len(self._pulses), _FIRST_SHARE * max(votes, default=0))
        # When the heart is fast, the beat before fits nearly as well. The shorter delay wins.
        first = next((at for at, count in enumerate(votes) if count >= needed), None)
        if first is None:
            return None
        best = max(range(first, first + votes[first]), key=votes.__getitem__)
        return fmean(delays[best : best + votes[best]])

    def _before(self, pulse: float) -> list[float]:
        first, last = (bisect_left(self._peaks, pulse - each) for each in reversed(_ECG_DELAY_S))
        return self._peaks[first:last]


class _Tracker:
    def __init__(self) -> None:
        self._r_peaks, self._jolts = _RPeaks(), HeartbeatJolts()
        self._known = False

    def __call__(self, step: Step) -> list[Finding]:
        pulses = [t for each in step.new(OPTICAL_PULSE.name) for t, _ in each.value.intervals]
        peaks = [t for each in step.new(_R_PEAKS) for t in each.value]
        found = self._time(step, pulses, peaks) if pulses or self._known else None
        was_known, self._known = self._known, found is not None
        if found is None:
            why = ("No steady delay: it needs a clear pulse, and an ECG or a still wrist",)
            return [Finding(PTT, None, notes=why)] if was_known else []
        if found.jolt_g is not None:
            confidence, span_s, note = _JOLT_CONFIDENCE, _JOLT_SPAN_S, "From the heartbeat's jolt"
        else:
            confidence, span_s, note = _CONFIDENCE, _ECG_SPAN_S, "From the ECG's R peak"
        if not found.one_clock:
            confidence, note = _TWO_CLOCKS_CONFIDENCE, f"{note}, across two devices' clocks"
        return [
            Finding(PTT, found.ms, confidence, notes=(note,), window_s=span_s),
            Finding(TRANSIT, found, confidence),
        ]

    def _time(self, step: Step, pulses: list[float], peaks: list[float]) -> Transit | None:
        devices = step.devices
        optical = next(devices[name] for name in CHANNELS if name in devices)
        from_ecg = None
        if delay_s := self._r_peaks.update(step.t, peaks, pulses):
            route = f"ecg {devices['ecg']} {optical}"
            from_ecg = Transit(1000 * delay_s, route, one_clock=devices["ecg"] == optical)
            if from_ecg.one_clock:
                return from_ecg
        if step.measured is None or devices["accel"] != optical:
            return from_ecg
        jolt = self._jolts.update(step.t, step.measured["shaking"], pulses)
        return Transit(1000 * jolt[0], f"jolt {optical}", jolt[1]) if jolt and pulses else from_ecg


transit = Detector(
    name="transit",
    gives=[PTT, TRANSIT],
    window_s=WINDOW_S,
    every_s=WINDOW_S,
    staggered=True,
    needs={"accel": _JOLT_RATE_HZ},  # For the jolt. With an ECG, the tracker does without.
    needs_any=dict.fromkeys(CHANNELS, 2 / WINDOW_S),  # Only so as to skip wearers with no pulse.
    reads=[OPTICAL_PULSE.name, _R_PEAKS],
    measure=_measure,
    track=_Tracker,
)
