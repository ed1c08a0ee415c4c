"""Measures all that one window of light and acceleration shows, for a whole stack at once."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from vitalgate.api import Array, Estimates, Windows
from vitalgate_plugins.detectors.pulse.beats import (
    beat_abruptness,
    beat_asymmetry,
    beat_rate,
    beat_variation,
    best_runs,
    mean_by_window,
    touched_by,
)
from vitalgate_plugins.detectors.pulse.kinds import RATE_HZ
from vitalgate_plugins.detectors.pulse.moving_rate import RATES_BPM, Singles, odds_while_moving
from vitalgate_plugins.dsp.beats import PULSE_BAND_HZ, Beats, Waves, find_beats, pulse_waves
from vitalgate_plugins.dsp.filters import (
    TINY,
    band_pass,
    banded,
    low_pass,
    moving_mean,
    power_of,
    rms,
    steady_band_pass,
)
from vitalgate_plugins.dsp.periodicity import vertex
from vitalgate_plugins.dsp.vectors import time_last

_PADDED = 512
_STEP_HZ = RATE_HZ / _PADDED
_LINE_BAND_HZ = (0.6, 3.6)
_TOP_HZ = 5.4  # Overtones have little power above this.
_LINE_HALF_WIDTH_HZ = 0.13
_FLANKS_HZ = (0.22, 0.4)  # From a line.
_HISS_BAND_HZ = (6.0, 11.0)
_HIDING_G = 0.1  # A rhythm of this amplitude in the movement halves the pulse's weight there.
_BURST_S = 2.0
_QUIETEST = 1e-3  # Of the window's power, so that a flat moment does not outweigh all the rest.

_BINS = np.arange(*(round(hz / _STEP_HZ) for hz in _LINE_BAND_HZ))
_SEEN_BINS = 2 * _BINS[-1] + 2
_APART_HZ = np.abs(_BINS[:, None] - _BINS) * _STEP_HZ
_NEAR = (_APART_HZ <= _LINE_HALF_WIDTH_HZ).astype(float)
_BESIDE = (_FLANKS_HZ[0] < _APART_HZ) & (_FLANKS_HZ[1] > _APART_HZ)
# Noise fills a line's flanks as well, whatever its colour.
_ABOVE_FLANKS = _NEAR - _NEAR @ (_BESIDE / _BESIDE.sum(axis=0))

LINE_RATES_BPM = 60 * _STEP_HZ * _BINS


def _hiss(ppg: Array) -> Array:
    """The RMS that white noise, at the level found above the pulse band, has over all bands.

    A median over frequencies, so that the harmonics of a sharp pulse do not count.
    """
    samples = ppg.shape[1]
    taper = np.hanning(samples)
    spectrum = np.fft.rfft((ppg - ppg.mean(axis=1, keepdims=True)) * taper)
    low, high = (round(hz * samples / RATE_HZ) for hz in _HISS_BAND_HZ)
    median = np.sort(power_of(spectrum[:, low:high]), axis=1)[:, (high - low) // 2]
    level: Array = np.sqrt(median / (np.log(2) * (taper @ taper)))
    return level


def _spectral_lines(waves: Waves, accel: Array | None) -> dict[str, Array]:
    """The columns for each window's strongest rhythm, and for how far each rate stands out.

    Frequencies at which the wearer moves are weighted down first, as a Wiener filter would.
    `accel` is windows x axes x samples, without its mean.
    """
    # Each moment counts inversely to its power, so the lulls between movements decide.
    local = banded(moving_mean, waves.slope.shape[1], RATE_HZ, _BURST_S)(waves.slope**2)
    local += _QUIETEST * local.mean(axis=1, keepdims=True) + TINY
    whole = power_of(np.fft.rfft(waves.slope / local, _PADDED)[:, :_SEEN_BINS])
    # A share of the unweighted power, or a gap in the movement's spectrum would pass for a line.
    whole /= whole[:, _BINS[0] : round(_TOP_HZ / _STEP_HZ)].sum(axis=1, keepdims=True) + TINY
    if accel is not None:
        shaking = power_of(np.fft.rfft(accel, _PADDED)[..., :_SEEN_BINS]).sum(axis=1)
        whole /= (1 + shaking * (2 / (accel.shape[2] * _HIDING_G)) ** 2) ** 2
    overtone = (whole[:, 2 * _BINS - 1] + whole[:, 2 * _BINS] + whole[:, 2 * _BINS + 1]) / 3

    # Halfway back from the slope to the wave, so that no harmonic outweighs its fundamental.
    power = whole[:, _BINS] / _BINS
    rows, peak = np.arange(len(power)), power[:, 1:-1].argmax(axis=1) + 1
    shift, _ = vertex(*(power[rows, peak + step] for step in (-1, 0, 1)))
    return {
        "line_bpm": LINE_RATES_BPM[peak] + 60 * _STEP_HZ * shift,
        "line_share": (power * _NEAR[peak]).sum(axis=1) / (power.sum(axis=1) + TINY),
        "support": (whole[:, _BINS] + overtone) @ _ABOVE_FLANKS,
    }


_JOLT = np.arange(-3, 2)  # Samples around a rise in which a tap would shake the sensor.
_MIN_JOLT_G = 0.02  # Well above the jolt of the heartbeat itself.


def _movement(axes: Array, bpm: Array, beats: Beats) -> dict[str, Array]:
    """For windows of acceleration (n x 3 x samples, with no mean), the motion columns."""
    count, _, samples = axes.shape
    power = np.einsum("nas,nas->n", axes, axes) / samples

    phase = (np.outer(bpm / 60, np.arange(samples)) * (2 * np.pi / RATE_HZ)).astype(np.float32)
    at_rate = axes @ np.stack([np.cos(phase), np.sin(phase)], axis=2) / samples
    in_step = 2 * (at_rate * at_rate).sum(axis=(1, 2)) / (power + TINY)

    change = np.diff(axes, axis=2)
    jerk = np.einsum("nas,nas->ns", change, change)
    near_rise = np.zeros(jerk.shape, dtype=bool)
    index = np.rint(beats.t_s * RATE_HZ).astype(np.intp)[:, None] + _JOLT
    near_rise[beats.window[:, None], np.clip(index, 0, samples - 2)] = True
    near, far = (
        (jerk * where).sum(axis=1) / np.maximum(where.sum(axis=1), 1)
        for where in (near_rise, ~near_rise)
    )
    jolt = np.where(near > _MIN_JOLT_G**2, near / (far + TINY), np.zeros(count))
    return {"motion_g": np.sqrt(power), "in_step": in_step, "jolt": jolt}


CHANNELS = ("ppg", "ppg_green", "ppg_ir", "ppg_red")
TAIL_S = 2.6
"""The end of the window, judged alone so that removal shows at once. Longer than any beat."""
TRACE_S = (5.0, 7.0)
"""The step's worth of wave that is kept to recognise a replay, clear of the window's edge."""

_LEVEL_SAMPLES = 13  # Half a second.
_EDGE = 20  # Samples in which the pulse leaks into the slow filter.
_RHYTHMIC = 0.8
_PATCHY = 0.25
_SLOWEST_BPM, _STEP_BPM = float(RATES_BPM[0]), float(RATES_BPM[1] - RATES_BPM[0])
_MAX_COUNTS_WHEN_SCALED = 4096  # Up to here, a positive signal may be a monitor's scaled trace.


class PulseEvidence(NamedTuple):
    """This is all that was measured in one window.

    Amplitudes are in the sensor's own units, and times are from the window's start.
    """

    channels: tuple[str, ...]
    # Sudden change, over all channels.
    level: float
    colour: Array
    """The level in each channel."""
    lowest: float
    """The mean of the darkest half second in the tail."""
    highest: float
    strength: float
    """The RMS in the pulse band."""
    tail_strength: float
    flat: bool
    # Perfusion and noise, in the clearest channel.
    perfusion: float
    """AC over DC; NaN where the device has removed DC."""
    raw_counts: bool
    hiss: float
    """The RMS of the sensor's white noise, as a share of that in the pulse band."""
    wander: float
    """The RMS below the pulse band, as a share of the same."""
    # Self-similarity, of the best run of beats.
    score: float
    start_s: float
    end_s: float
    likeness: float
    steepness: float
    bpm: float
    counted_s: float
    beats: list[tuple[float, float]]
    """The time and interval, in seconds, of each clean beat."""
    line_bpm: float
    """The strongest rhythm in the spectrum that is not the movement's."""
    line_share: float
    support: Array
    """By `LINE_RATES_BPM`, the share of the power that stands out there and at twice it."""
    # Shape and variability.
    asymmetry: float
    reflection: float
    abruptness: float
    variation: float
    noise_variation: float
    discordant: bool
    """Another wavelength has a strong rhythm of its own."""
    trace: Array
    gaps: NDArray[np.bool_] | None = None
    """Which samples of the light were bridged, if any were."""
    # Motion; NaN without an accelerometer.
    motion_g: float = np.nan
    in_step: float = np.nan
    """The share of the movement that is at the pulse's rate."""
    jolt: float = np.nan
    """How many times harder the sensor shakes at each rise than between them."""
    rate_odds: Singles | None = None
    """The log odds of a pulse at each of `moving_rate.RATES_BPM`. Only while the wearer moves."""

    @property
    def tail_is_patchy(self) -> bool:
        return self.gaps is not None and self.gaps[-round(TAIL_S * RATE_HZ) :].mean() > _PATCHY

    def end_of_gap_over(self, seconds: float) -> float | None:
        """Where in the window the last bridged gap ends that is at least so long."""
        if self.gaps is None:
            return None
        count = round(seconds * RATE_HZ)
        starts = np.flatnonzero(sliding_window_view(self.gaps, count).all(axis=1))
        return float(starts[-1] + count) / RATE_HZ if len(starts) else None

    def log_odds_at(self, bpm: float) -> float:
        """NaN at rest."""
        if self.rate_odds is None:
            return np.nan
        place = round((bpm - _SLOWEST_BPM) / _STEP_BPM)
        return self.rate_odds.item(min(max(place, 0), len(RATES_BPM) - 1))


def measure(windows: Windows) -> Estimates:
    count = len(windows)
    channels = tuple(name for name in CHANNELS if name in windows)
    light = np.stack([windows[name] for name in channels])
    every = pulse_waves(light.reshape(-1, light.shape[2]), RATE_HZ)
    clearest = every.clearest(count)
    ppg, waves = light.reshape(-1, light.shape[2])[clearest], every.select(clearest)

    marks = [windows.bridged[name] for name in channels if name in windows.bridged]
    gaps = np.any(marks, axis=0) if marks else None
    beats = find_beats(waves, gaps)
    runs = best_runs(beats, count)
    bpm, counted_s = beat_rate(beats, runs.clean, count)
    exact = runs.clean & ~beats.patchy
    axes, motion = None, dict[str, Any]()
    if "accel" in windows:
        axes = time_last(windows["accel"])
        axes = axes - axes.mean(axis=2, keepdims=True)
        motion |= _movement(axes, bpm, beats)
        # Movement is periodic too, so the worst channel may seem clearest. Green suffers least.
        slope = np.where(every.periodicity[:count, None] > 0, every.slope[:count], waves.slope)
        motion["rate_odds"] = odds_while_moving(slope, axes, motion["motion_g"])
    hiss = _hiss(ppg)

    def over_run(values: Array) -> Array:
        return mean_by_window(beats, values, runs.member, count)

    interval_s = over_run(beats.interval_s)
    if gaps is not None:  # An interval that hides a beat would make a loop seem to vary.
        exact_s = mean_by_window(beats, beats.interval_s, runs.member & ~beats.patchy, count)
        interval_s = np.where(exact_s > 0, exact_s, interval_s)
    asymmetry, reflection = beat_asymmetry(waves, runs.start_s, runs.end_s, interval_s)
    variation, noise_variation = beat_variation(ppg, interval_s, hiss, RATE_HZ, gaps)
    times_s, spans_s = beats.t_s[exact].tolist(), beats.interval_s[exact].tolist()
    pairs = list(zip(times_s, spans_s, strict=True))
    bounds = np.searchsorted(beats.window[exact], np.arange(count + 1)).tolist()
    return Estimates(
        channels=[channels] * count,
        **_sudden_change(light, every),
        **_perfusion_and_noise(ppg, waves, hiss),
        raw_counts=(ppg.min(axis=1) > _MAX_COUNTS_WHEN_SCALED) & ("ppg" not in channels),
        score=runs.score,
        start_s=runs.start_s,
        end_s=runs.end_s,
        likeness=over_run(beats.likeness),
        steepness=over_run(beats.steepness),
        bpm=bpm,
        counted_s=counted_s,
        beats=[pairs[first:last] for first, last in pairwise(bounds)],
        **_spectral_lines(waves, axes),
        asymmetry=asymmetry,
        reflection=reflection,
        abruptness=over_run(beat_abruptness(ppg, beats, RATE_HZ)),
        variation=variation,
        noise_variation=noise_variation,
        discordant=_discordant(every, waves),
        trace=_trace(light.sum(axis=0), gaps),
        gaps=[None] * count if gaps is None else [row if row.any() else None for row in gaps],
        **motion,
    )


def _sudden_change(light: Array, every: Waves) -> dict[str, Array]:
    channels, count, _ = light.shape
    tail = light[:, :, -round(TAIL_S * RATE_HZ) :]
    levels = tail.sum(axis=0).reshape(count, -1, _LEVEL_SAMPLES).mean(axis=2)
    swings = tail - tail[:, :, :1]
    tail_wave = swings @ band_pass(tail.shape[2], RATE_HZ, *PULSE_BAND_HZ)
    return {
        "level": levels.mean(axis=1),
        "colour": tail.mean(axis=2).T,
        "lowest": levels.min(axis=1),
        "highest": levels.max(axis=1),
        "strength": rms(every.wave).reshape(channels, count).sum(axis=0),
        "tail_strength": rms(tail_wave).sum(axis=0),
        # Resampling a constant leaves rounding errors, in proportion to the whole window.
        "flat": (np.abs(swings).max(axis=2) <= 1e-9 * np.abs(light).max(axis=2)).all(axis=0),
    }


def _perfusion_and_noise(ppg: Array, waves: Waves, hiss: Array) -> dict[str, Array]:
    samples = ppg.shape[1]
    swings, strength = ppg - ppg[:, :1], rms(waves.wave) + TINY
    slow = swings @ low_pass(samples, RATE_HZ, PULSE_BAND_HZ[0], 3)[:, _EDGE:-_EDGE]
    level = np.abs(ppg.mean(axis=1))
    has_dc = level > np.ptp(ppg, axis=1)
    return {
        "perfusion": np.where(has_dc, 2 * np.sqrt(2) * strength / (level + TINY), np.nan),
        "hiss": hiss / strength,
        "wander": slow.std(axis=1) / strength,
    }


def _trace(ppg: Array, gaps: NDArray[np.bool_] | None) -> Array:
    """NaN where a gap has touched it, which would otherwise hide a replay."""
    kept = slice(*(round(t_s * RATE_HZ) for t_s in TRACE_S))
    kernel = steady_band_pass(ppg.shape[1], RATE_HZ)
    trace = (ppg - ppg[:, :1]) @ kernel[:, kept]
    if gaps is not None:
        trace[touched_by(gaps, kernel.shape[1])[:, kept]] = np.nan
    return trace


def _discordant(every: Waves, clearest: Waves) -> NDArray[np.bool_]:
    """One heart drives every wavelength, so two strong rhythms that differ are not both a pulse."""
    count = len(clearest.period_s)
    ratio = every.period_s.reshape(-1, count) / clearest.period_s
    ratio = np.maximum(ratio, 1 / ratio)
    apart = np.abs(ratio / np.rint(ratio) - 1) > 0.1  # A period may be read as its own multiple.
    return np.asarray((apart & (every.periodicity.reshape(-1, count) > _RHYTHMIC)).any(axis=0))
