"""Fits the network that scores breathing rates: `python -m training.breathing`.

It learns from the tuning half of `bidmc` (Pimentel et al., IEEE Trans. Biomed. Eng. 64(8), 2017;
PhysioNet), played at several speeds and through several imitated devices.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.pulse import records
from vitalgate.api import Array
from vitalgate_plugins.detectors.breathing import RATE_HZ, RATES, WINDOW_S, features, modulation
from vitalgate_plugins.dsp.network import Network

MODEL = Path(__file__).parents[1] / "plugins/vitalgate_plugins/models/breathing.json"
SPEEDS = 2 * (0.55, 0.7, 0.85, 1.0, 1.0, 1.2, 1.45, 1.75)
WIDTH, STEPS, BATCH, DECAY = 16, 6000, 64, 3e-4
EVERY_S, MADE_S = 8, 100
LABEL_SPREAD = 0.7


def imitate(ppg: Array, rng: np.random.Generator) -> Array:
    """Another device and body: slow waves of pressure, a filter that removes DC, and noise."""

    def noise(low_hz: float, high_hz: float) -> Array:
        band = signal.butter(2, [low_hz, high_hz], "band", fs=RATE_HZ, output="sos")
        made = signal.sosfilt(band, rng.normal(size=len(ppg)))
        return made / made.std()

    ppg = (ppg - ppg.mean()) / ppg.std()
    if rng.random() < 0.5:
        slow = noise(0.05, 0.12)
        warp = np.cumsum(slow) * rng.uniform(0, 0.04)
        ppg = np.interp(np.arange(len(ppg)) + warp, np.arange(len(ppg)), ppg)
        ppg = ppg * (1 + rng.uniform(0, 0.08) * slow) + rng.uniform(0, 0.6) * slow
    if rng.random() < 0.4:
        ppg = signal.sosfilt(signal.butter(4, 0.6, "high", fs=RATE_HZ, output="sos"), ppg)
    return ppg + rng.uniform(0, 0.3) ** 2 * noise(0.1, 6)


def examples(path: Path, rng: np.random.Generator) -> tuple[Array, Array]:
    """Features, and the rate of each window: NaN for those made to hold no breathing."""
    found, rates = [], []
    with np.load(path) as record:
        ppg, rate_hz = record["ppg"].astype(float), float(record["ppg_rate_hz"])
        reference, reference_t = record["ref_resp"], record["ref_resp_t"]
    ppg = (ppg - ppg.mean()) / ppg.std()
    beats = single_beats(ppg, rate_hz)
    bpm = 60 * rate_hz / np.median([len(each) for each in beats])

    def add(wave: Array, speed: float, truth_t: Array, truth: Array) -> None:
        played = signal.resample_poly(wave, round(250 * RATE_HZ / rate_hz / speed), 250)
        speed = len(wave) / rate_hz / (len(played) / RATE_HZ)
        size = round(WINDOW_S * RATE_HZ)
        starts = np.arange(rng.integers(100), len(played) - size, round(EVERY_S * RATE_HZ))
        centres = (starts + size / 2) / RATE_HZ * speed
        known = np.abs(centres[:, None] - truth_t).min(axis=1, initial=np.inf) <= 2
        if known.any():
            windows = imitate(played, rng)[starts[known, None] + np.arange(size)]
            found.append(features(modulation(windows)).astype(np.float32))
            rates.append(np.interp(centres[known], truth_t, truth) * speed)

    always = np.arange(0.0, 1000)
    for speed in (each for each in SPEEDS if 35 < each * bpm < 170):
        add(ppg, speed, reference_t, reference)
        for _ in range(2):
            add(without_breathing(beats, bpm * speed, rng), speed, always, always * np.nan)
            breaths = np.exp(rng.uniform(np.log(5), np.log(min(0.46 * bpm * speed, 52)))) / speed
            made = without_breathing(beats, bpm * speed, rng)
            made = with_breathing(made, breaths / 60 / rate_hz, breaths / bpm, rng)
            add(made, speed, always, np.full(len(always), breaths))
    return np.concatenate(found), np.concatenate(rates)


def single_beats(ppg: Array, rate_hz: float) -> list[Array]:
    """The usual beats, from foot to foot, each levelled at both ends."""
    passed = signal.sosfiltfilt(signal.butter(2, [0.6, 8], "band", fs=rate_hz, output="sos"), ppg)
    peaks, _ = signal.find_peaks(passed, distance=0.35 * rate_hz, prominence=1.2 * passed.std())
    feet = [a + passed[a:b].argmin() for a, b in pairwise(peaks)]
    usual = np.median(np.diff(feet))
    spans = [(a, b) for a, b in pairwise(feet) if abs((b - a) / usual - 1) < 0.15]
    return [ppg[a:b] - np.linspace(ppg[a], ppg[b], b - a, endpoint=False) for a, b in spans]


def without_breathing(beats: list[Array], bpm: float, rng: np.random.Generator) -> Array:
    """Real beats in a random order, or one of them repeated at randomly varying intervals."""
    count = round(MADE_S / 60 * bpm)
    if rng.random() < 0.5:
        return np.concatenate([beats[each] for each in rng.integers(len(beats), size=count)])
    beat = beats[rng.integers(len(beats))]
    jitter = signal.lfilter([1], [1, -rng.uniform(0, 0.6)], rng.normal(size=count))
    starts = np.cumsum(len(beat) * (1 + rng.uniform(0, 0.04) * jitter))
    t = np.arange(starts[-1])
    return sum(np.interp(t - start, np.arange(len(beat)), beat, 0, 0) for start in starts)


def with_breathing(
    wave: Array, per_sample: float, per_beat: float, rng: np.random.Generator
) -> Array:
    """Breathing of any rate, shown in some of three ways, since the ward's patients lack many."""
    t = np.arange(len(wave))
    wander = np.cumsum(rng.normal(0, rng.uniform(0.1, 0.4) * np.sqrt(per_sample), len(t)))
    phases = 2 * np.pi * per_sample * t + wander + rng.uniform(0, 2 * np.pi, (3, 1))
    # A breath is no sine, and its second harmonic can be the stronger, though not in the baseline.
    second = rng.uniform(0, 0.5, (3, 1)) * (per_beat < 0.23)
    second[1:] *= 8 if rng.random() < 0.4 else 1
    shapes = (np.sin(phases) + second * np.sin(2 * phases)) / np.hypot(1, second)
    shown = rng.permutation([1, rng.random() < 0.7, rng.random() < 0.7])
    baseline, swell, hurry = shapes * (shown * rng.uniform(0.3, 1, 3) * [0.7, 0.15, 0.07])[:, None]
    return np.interp(t + np.cumsum(hurry), t, wave) * (1 + swell) + baseline


def fit(found: Array, rates: Array) -> Network:
    """A softmax over the rates and "none of them", whose log odds are 0."""
    flat = found.reshape(-1, found.shape[2])[::7]
    low, high = np.quantile(flat, [0.0002, 0.9998], axis=0)
    mean, scale = flat.mean(axis=0), flat.std(axis=0)
    inputs = ((np.clip(found, low, high) - mean) / scale).astype(np.float32)
    wanted = np.nan_to_num(np.exp(-0.5 * ((RATES - rates[:, None]) / LABEL_SPREAD) ** 2))
    wanted /= np.maximum(wanted.sum(axis=1, keepdims=True), 1)

    rng = np.random.default_rng(0)
    hidden = rng.normal(0, 0.2, (len(mean), WIDTH))
    hidden_bias, output, bias = np.zeros(WIDTH), rng.normal(0, 0.2, WIDTH), np.zeros(1)
    parameters = hidden, hidden_bias, output, bias
    moments = [(np.zeros_like(each), np.zeros_like(each)) for each in parameters]
    for step in range(STEPS):
        batch = rng.integers(len(inputs), size=BATCH)
        x = inputs[batch].reshape(-1, len(mean))
        units = np.tanh(x @ hidden.astype(np.float32) + hidden_bias.astype(np.float32))
        odds = np.exp(units @ output + bias).reshape(BATCH, -1)
        error = (odds / (1 + odds.sum(axis=1, keepdims=True)) - wanted[batch]).ravel() / BATCH
        back = np.outer(error, output).astype(np.float32) * (1 - units**2)
        gradients = (
            x.T @ back + DECAY * hidden,
            back.sum(axis=0),
            error @ units + DECAY * output,
            error.sum(keepdims=True),
        )
        for parameter, gradient, (first, second) in zip(
            parameters, gradients, moments, strict=True
        ):
            first += 0.1 * (gradient - first)
            second += 0.01 * (gradient**2 - second)
            parameter -= 0.01 * (1 - step / STEPS) * first / (np.sqrt(second) + 1e-8)
    hidden = hidden / scale[:, None]
    return Network(low, high, hidden, hidden_bias - mean @ hidden, output, np.array(bias[0]))


def main() -> None:
    rng = np.random.default_rng(0)
    found, rates = zip(*(examples(p, rng) for p in records("bidmc", tuning=True)), strict=True)
    fit(np.concatenate(found), np.concatenate(rates)).save(MODEL)


if __name__ == "__main__":
    main()
