"""Rates beyond the reach of the ordinary windows: a few beats in 20 s, or an ECG with no baseline.

Each is given only for a plain signal, and then outranks the ordinary count, which may have taken
two waves for two beats or three beats for one.
"""

import numpy as np

from vitalgate.api import Array, Detector, Estimates, Kind, Windows
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS
from vitalgate_plugins.detectors.pulse.kinds import BRIDGES_S, RATE_HZ
from vitalgate_plugins.dsp import qrs
from vitalgate_plugins.dsp.filters import TINY, rms
from vitalgate_plugins.dsp.periodicity import periodicity

_WINDOW_S, _EVERY_S = 20.0, 6.0
SLOW_WAVE = Kind("slow_wave_rate", label="Slow pulse wave", valid_s=_EVERY_S + 1, internal=True)
EXTREME_ECG = Kind("extreme_ecg_rate", label="Extreme ECG", valid_s=_EVERY_S + 1, internal=True)

_SLOW_S = (1.5, 4.6)  # Between two beats. Any longer is a pause, and no rate.
_SLOW_BELOW_BPM = 30.0
_ONE_BEAT_S = 0.9  # A beat's other waves lie within this.
_MIN_BEATS = 4
_ALIKE = 0.8
_RISE_SHARE, _ENERGY_SHARE = 0.4, 0.08  # Of a beat's. Anything larger between two is a beat too.
_MIN_SKEW = 0.9  # Of the slope. Breathing, a blink and a knock rise and fall alike.
_MAX_ABRUPTNESS = 0.85
_MAX_CLIMB = 0.5  # Of all its movement. A pulse falls back, and steps of gain do not.
_STILL_G = 0.03

_RACING_S, _RACING_OVER_S = (0.17, 0.29), 6.0
_REGULAR = 0.75
_MIN_SHARPNESS = 0.12  # A tremor is as regular, but smooth.
_MAX_HISS = 0.3


def _slow_rate(
    height: Array, shape: Array, rate_hz: float, share: float, *, gaps: bool, odd: int = 0
) -> float:
    """For one window: the rate of the peaks of `height`, if they are few, alike and all there is.

    So many `odd` pairs may be unlike, as those around an extra beat are.
    """
    reach, left = round(_ONE_BEAT_S * rate_hz), height.copy()
    peaks: list[int] = []
    while left.max() > share * (np.median(height[peaks]) if peaks else 0):
        if len(peaks) > _WINDOW_S / _SLOW_S[0]:
            return np.nan
        peaks.append(at := int(left.argmax()))
        left[max(at - reach // 3, 0) : at + reach] = 0
    before = reach // 3
    inner = np.array(sorted(at for at in peaks if before <= at < len(height) - reach))
    if len(inner) < _MIN_BEATS:
        return np.nan
    spans_s = np.diff(inner) / rate_hz
    edges_s = np.array([min(peaks), len(height) - max(peaks)]) / rate_hz
    if spans_s.min() < _SLOW_S[0] or max(*spans_s, *edges_s) > _SLOW_S[1]:
        return np.nan
    likeness = np.corrcoef(shape[inner[:, None] + np.arange(-before, reach)]).diagonal(1)
    bpm = 60 / float(spans_s.min() if gaps else spans_s.mean())  # A gap may hide a beat.
    return bpm if np.sort(likeness)[odd] > _ALIKE and bpm < _SLOW_BELOW_BPM else np.nan


def _has_gaps(windows: Windows, signal: str, row: int) -> bool:
    return signal in windows.bridged and bool(windows.bridged[signal][row].any())


def _measure_wave(windows: Windows) -> Estimates:
    bpm = np.full(len(windows), np.nan)
    still = windows["accel"].var(axis=1).sum(axis=1) < _STILL_G**2 if "accel" in windows else True
    for name in (name for name in CHANNELS if name in windows):
        light = windows[name]
        slope = light[:, 4:] + light[:, 3:-1] - light[:, 1:-3] - light[:, :-4]
        returns = np.abs(slope.sum(axis=1)) < _MAX_CLIMB * np.abs(slope).sum(axis=1)
        slope -= slope.mean(axis=1, keepdims=True)
        slope /= rms(slope)[:, None] + TINY
        skew = (slope * slope * slope).mean(axis=1)
        rising = slope * np.sign(skew)[:, None]
        # Cheap, and it leaves out nearly every ordinary pulse.
        high = rising > _RISE_SHARE * rising.max(axis=1, keepdims=True)
        few = (high[:, 1:] > high[:, :-1]).sum(axis=1) <= _WINDOW_S
        likely = still & few & returns & (np.abs(skew) > _MIN_SKEW)
        for row in np.flatnonzero(likely & np.isnan(bpm)):
            around = light[row, (at := int(rising[row].argmax())) : at + 5]
            if np.abs(np.diff(around)).max() < _MAX_ABRUPTNESS * np.ptp(around):  # Not a switch.
                gaps = _has_gaps(windows, name, int(row))
                bpm[row] = _slow_rate(rising[row], slope[row], RATE_HZ, _RISE_SHARE, gaps=gaps)
    return Estimates(slow_wave_rate=bpm)


def _measure_ecg(windows: Windows) -> Estimates:
    lead = qrs.filtered(windows["ecg"] - windows["ecg"][:, :1])
    wave, sharp = (each[:, -round(_RACING_OVER_S * qrs.RATE_HZ) :] for each in lead[:2])
    # From far below a beat's length, so that hum shows its own period.
    period_s, regularity = periodicity(wave, qrs.RATE_HZ, 0.02, 2 * _RACING_S[1])
    racing = (period_s > _RACING_S[0]) & (period_s < _RACING_S[1]) & (regularity > _REGULAR)
    racing &= rms(sharp) > _MIN_SHARPNESS * rms(wave)
    plain = lead.hiss < _MAX_HISS
    bpm = np.where(racing & plain, 60 / period_s, np.nan)
    for row in np.flatnonzero(plain & ~racing):
        energy = np.convolve(lead.sharp[row] ** 2, qrs.QRS_WINDOW, "same")
        gaps = _has_gaps(windows, "ecg", int(row))
        bpm[row] = _slow_rate(energy, lead.wave[row], qrs.RATE_HZ, _ENERGY_SHARE, gaps=gaps, odd=2)
    return Estimates(extreme_ecg_rate=bpm)


slow_wave = Detector(
    name="slow_wave",
    gives=[SLOW_WAVE],
    window_s=_WINDOW_S,
    every_s=_EVERY_S,
    staggered=True,
    catches_up=True,
    bridges_s=BRIDGES_S,
    needs_any=dict.fromkeys(CHANNELS, RATE_HZ),
    wants={"accel": RATE_HZ},
    measure=_measure_wave,
)
extreme_ecg = Detector(
    name="extreme_ecg",
    gives=[EXTREME_ECG],
    window_s=_WINDOW_S,
    every_s=_EVERY_S,
    staggered=True,
    catches_up=True,
    bridges_s=BRIDGES_S,
    needs={"ecg": qrs.RATE_HZ},
    measure=_measure_ecg,
)
