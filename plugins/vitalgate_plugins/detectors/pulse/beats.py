"""What a window's beats show: their best run, their rate, their shape and how they vary.

Motion spoils a wrist's pulse for a second or two at a time, so a run of beats that resemble one
another finds pulses that a score over the whole window would miss.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp.beats import (
    LONGEST_BEAT_S,
    Beats,
    Waves,
    following,
    median_interval_s,
    preceding,
    sample_at,
)
from vitalgate_plugins.dsp.filters import TINY, rms, steady_band_pass

_CHANCE_LIKENESS = 0.82  # Peaks of noise look alike too, but seldom more than this.
_LIKENESS_RANGE = (0.2, 0.99)
_IN_STEP, _IN_STEP_BONUS = 0.12, 0.3  # An interval within this share of the one before.
_MAX_GROWTH = 2.0  # From one beat's steepness to the next, beyond which it costs.
_CLEAN_LIKENESS = 0.75
_GAP_REACH = 12  # Samples each way, over which the filter spreads a gap.
_LEAST_COMPARED_S = 1.5


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs are each window's best stretch of beats that resemble one another."""

    score: Array
    """By window. About 1 for each well-matched pair of beats."""
    start_s: Array
    end_s: Array
    member: NDArray[np.bool_]
    """By beat: whether the interval that it ends is in its window's best run."""
    clean: NDArray[np.bool_]
    """By beat: whether the interval that it ends can be trusted."""


def best_runs(beats: Beats, windows: int) -> Runs:
    place = np.arange(len(beats.window)) - np.searchsorted(beats.window, beats.window)
    shape = (windows, int(place.max(initial=0)) + 1)
    scores, times = np.zeros(shape), np.zeros(shape)
    pair_scores = _pair_scores(beats)
    scores[beats.window, place] = pair_scores
    times[beats.window, place] = beats.t_s

    # The stretch with the largest sum runs from a low of the running total to a later high.
    total = np.cumsum(scores, axis=1)
    gain = total - np.minimum.accumulate(total, axis=1)
    last = gain.argmax(axis=1)
    first = np.where(np.arange(shape[1]) <= last[:, None], total, np.inf).argmin(axis=1)
    member = (place > first[beats.window]) & (place <= last[beats.window])

    alike = (beats.likeness > _CLEAN_LIKENESS) & (beats.interval_s < LONGEST_BEAT_S)
    supported = pair_scores + np.maximum(preceding(pair_scores), _next(pair_scores, beats)) > 0.5
    rows = np.arange(windows)
    # At a window's edge, a reflection or ripple may have lost the beat that would outweigh it.
    growth = beats.steepness / (preceding(beats.steepness) + TINY)
    at_end = following(place) == 0
    orphan = ((place == 1) & (growth > _MAX_GROWTH)) | (at_end & (growth < 1 / _MAX_GROWTH))
    clean = alike & (member | supported) & ~orphan
    return Runs(gain[rows, last], times[rows, first], times[rows, last], member, clean)


def mean_by_window(beats: Beats, values: Array, among: NDArray[np.bool_], windows: int) -> Array:
    """The mean over each window's chosen beats, or 0 where it has none."""
    chosen = beats.window[among]
    counts = np.maximum(np.bincount(chosen, minlength=windows), 1)
    return np.bincount(chosen, values[among], windows) / counts


def _pair_scores(beats: Beats) -> Array:
    """The evidence that each beat and the one before it come from a heart."""
    interval_s = beats.interval_s
    likeness = np.arctanh(np.clip(beats.likeness, *_LIKENESS_RANGE)) - np.arctanh(_CHANCE_LIKENESS)
    in_step = np.abs(interval_s - preceding(interval_s)) < _IN_STEP * interval_s
    growth = np.abs(np.log((beats.steepness + TINY) / (preceding(beats.steepness) + TINY)))
    # A short beat has few samples to disagree in, so it proves less.
    weight = np.sqrt(np.minimum(interval_s, 1.5))
    score = (likeness + _IN_STEP_BONUS * in_step) * weight
    score -= np.maximum(growth - np.log(_MAX_GROWTH), 0)
    return np.where(interval_s == 0, 0.0, np.where(interval_s < LONGEST_BEAT_S, score, -1.0))


def _next(values: Array, beats: Beats) -> Array:
    """Each beat's successor's value, or 0 for a window's last."""
    return np.where(following(beats.interval_s) > 0, following(values), 0.0)


_MOSTLY = 0.6
_ODD_BEAT_LIKENESS = 0.4


def beat_rate(beats: Beats, clean: NDArray[np.bool_], windows: int) -> tuple[Array, Array]:
    """Each window's beats a minute, and the seconds of intervals that the rate rests on."""
    interval_s = beats.interval_s

    def total(values: Array | NDArray[np.bool_]) -> Array:
        return np.bincount(beats.window, values, windows).astype(float)

    spans = interval_s / (median_interval_s(beats, clean, windows)[beats.window] + TINY)
    # Leaving out the odd-looking beats of a clean window would leave out the early ones. Only at
    # the window's edge is an odd beat more likely a stray ripple.
    inner = (preceding(interval_s) > 0) & (following(interval_s) > 0)
    odd = (beats.likeness > _ODD_BEAT_LIKENESS) & (interval_s < LONGEST_BEAT_S) & inner
    mostly_clean = (total(clean) >= _MOSTLY * total(interval_s > 0))[beats.window]
    used = clean | (odd & mostly_clean)
    # A long interval hides premature beats, which an ECG counts but which barely reach the skin.
    counts = np.maximum(np.rint(spans), 1)
    seconds = total(interval_s * used)
    return 60 * total(counts * used) / (seconds + TINY), seconds


_AROUND_RISE = np.arange(-5, 6)  # Samples.
_REFLECTION = 0.3  # Of a beat, from its main wave to the reflected one.


def beat_asymmetry(
    waves: Waves, start_s: Array, end_s: Array, interval_s: Array
) -> tuple[Array, Array]:
    """The skewness, over whole beats, of the slope and of the change over part of a beat.

    The first is about 1 for a quick rise and a slow fall; the second also sees a smaller wave
    that follows the main one. Both are 0 for anything that looks the same played backwards:
    a sine, a blink, a bump, noise.
    """
    count, samples = waves.wave.shape
    times = np.arange(samples) / waves.rate_hz

    def skewness(values: Array, from_s: Array, to_s: Array) -> Array:
        # The two ends fade in and out, so that together they count as one.
        margin_s = np.minimum(times - from_s[:, None], to_s[:, None] - times)
        weight = np.clip(0.5 + margin_s * waves.rate_hz, 0, 1)
        squares = weight / (weight.sum(axis=1, keepdims=True) + TINY) * values * values
        result: Array = (squares * values).sum(axis=1) / (squares.sum(axis=1) ** 1.5 + TINY)
        return result

    lag_s = _REFLECTION * interval_s
    earlier = (times - lag_s[:, None]) * waves.rate_hz
    change = waves.wave - sample_at(waves.wave, np.arange(count), earlier)[0]
    change /= rms(change)[:, None] + TINY
    # Cut between beats, where half of one cannot pass for a skew.
    first_s = np.where(start_s < 2 * lag_s, start_s + interval_s, start_s)
    reflection = np.abs(skewness(change, first_s - lag_s, end_s - lag_s))
    return skewness(waves.levelled, start_s, end_s), reflection


def beat_abruptness(ppg: Array, beats: Beats, rate_hz: float) -> Array:
    """By beat, the share of its rise that takes just two samples. A switch or a knock gives 1."""
    index = np.rint(beats.t_s * rate_hz).astype(np.intp)[:, None] + _AROUND_RISE
    around = ppg[beats.window[:, None], np.clip(index, 0, ppg.shape[1] - 1)]
    steepest = np.abs(around[:, 6:9] - around[:, 4:7]).max(axis=1)
    steepest = np.maximum(steepest, np.abs(around[:, 5] - around[:, 3]))
    share: Array = steepest / (np.ptp(around, axis=1) + TINY)
    return share


def touched_by(gaps: NDArray[np.bool_], kept: int) -> NDArray[np.bool_]:
    """Which of the `kept` samples that `steady_band_pass` gives have been changed by a gap."""
    dropped = (gaps.shape[-1] - kept) // 2
    padded = np.pad(gaps, [(0, 0)] * (gaps.ndim - 1) + [(_GAP_REACH, _GAP_REACH)])
    near: NDArray[np.bool_] = np.any(sliding_window_view(padded, 2 * _GAP_REACH + 1, axis=-1), -1)
    return near[..., dropped : dropped + kept]


def beat_variation(
    ppg: Array, interval_s: Array, hiss: Array, rate_hz: float, gaps: NDArray[np.bool_] | None
) -> tuple[Array, Array]:
    """How much the wave differs from itself a beat earlier, and how much `hiss` alone would.

    Both are shares of the wave's RMS. Changes of timing, height and shape all count, so a paced
    heart still varies with each breath. What a gap has touched is left out, and the first is NaN
    if too little remains.
    """
    count, samples = ppg.shape
    kernel = steady_band_pass(samples, rate_hz)
    wave = (ppg - ppg[:, :1]) @ kernel
    earlier = np.arange(1, wave.shape[1] - 1) - (interval_s * rate_hz)[:, None]
    delayed, overlap = sample_at(wave, np.arange(count), earlier)
    unknown = np.zeros(count, dtype=bool)
    if gaps is not None:
        touched = touched_by(gaps, wave.shape[1])
        touched_earlier, _ = sample_at(touched.astype(float), np.arange(count), earlier)
        overlap &= ~touched[:, 1:-1] & (touched_earlier == 0)
        unknown = gaps.any(axis=1) & (overlap.sum(axis=1) < _LEAST_COMPARED_S * rate_hz)
    before, now, after = wave[:, :-2], wave[:, 1:-1], wave[:, 2:]
    residue = (now - delayed) * overlap
    # An error in the delay leaves some slope, and interpolating leaves some curvature.
    for term in ((after - before) * overlap, (after + before - 2 * now) * overlap):
        fit = (residue * term).sum(axis=1) / ((term * term).sum(axis=1) + TINY)
        residue -= fit[:, None] * term
    noise_gain = np.sqrt(2) * np.linalg.norm(kernel[:, kernel.shape[1] // 2])
    variation = np.where(unknown, np.nan, rms(residue) / (rms(now * overlap) + TINY))
    return variation, noise_gain * hiss / (rms(wave) + TINY)
