"""Finds the QRS complexes in a stack of ECG windows, whatever their sign."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp.filters import TINY
from vitalgate_plugins.dsp.periodicity import vertex

RATE_HZ = 125.0

_SHAPE_BAND_HZ = (0.8, 30.0)  # Between breathing and the mains.
_QRS_BAND_HZ = (8.0, 22.0)
QRS_WINDOW = np.hanning(19)  # About as long as a wide complex.
_RIVALS = 4  # Peaks of energy on each side that can lie within the refractory time.
_MIN_CONTRAST = 6.0  # The energy's 95th percentile over its lower quartile. Noise and hum are even.
_ABOVE_QRS_HZ = ((41.0, 48.0), (52.0, 58.0))  # Hum, even aliased, misses at least one.


class Lead(NamedTuple):
    """A lead is a stack of ECG windows, filtered for its shape and for its complexes."""

    wave: Array
    """Windows x samples, without drift or hum."""
    sharp: Array
    """The same, without P and T waves."""
    hiss: Array
    """By window, the power above the QRS band over that in it. Noise and clicks give near 1."""


class Complexes(NamedTuple):
    """These are a stack's QRS complexes, in one flat list ordered by window and by time."""

    window: NDArray[np.intp]
    position: Array
    """The fractional sample at the middle of its energy."""
    energy: Array


def filtered(ecg: Array) -> Lead:
    """From windows x samples at `RATE_HZ`."""
    samples = ecg.shape[1]
    # With its ends level, a window wraps round without a step.
    ramp = (ecg[:, -1:] - ecg[:, :1]) * np.linspace(0, 1, samples)
    spectrum = np.fft.rfft(ecg - ramp)
    hz, power = np.fft.rfftfreq(samples, 1 / RATE_HZ), spectrum.real**2 + spectrum.imag**2
    qrs, *above = (
        power[:, (hz > low) & (hz < high)].mean(axis=1)
        for low, high in (_QRS_BAND_HZ, *_ABOVE_QRS_HZ)
    )
    return Lead(
        np.fft.irfft(spectrum * _gain(samples, *_SHAPE_BAND_HZ), samples),
        np.fft.irfft(spectrum * _gain(samples, *_QRS_BAND_HZ), samples),
        np.minimum(*above) / (qrs + TINY),
    )


def find_complexes(lead: Lead, min_energy: float, refractory_s: float) -> Complexes:
    """`min_energy` is a share of the energy's 95th percentile, which lies within the complexes."""
    spans = np.lib.stride_tricks.sliding_window_view(lead.sharp**2, len(QRS_WINDOW), axis=1)
    energy = np.einsum("wsk,k->ws", spans, QRS_WINDOW)
    quiet, loud = np.percentile(energy[:, ::3], [25, 95], axis=1)
    least = np.where(loud > _MIN_CONTRAST * quiet + TINY, min_energy * loud, np.inf)
    at = energy[:, 1:-1]
    window, index = np.nonzero(
        (at > energy[:, :-2]) & (at >= energy[:, 2:]) & (at > least[:, None])
    )
    shift, height = vertex(*(energy[window, index + step] for step in range(3)))
    position = index + 1 + shift + len(QRS_WINDOW) // 2
    return outweighing(Complexes(window, position, height), refractory_s, 1.0)


def outweighing(found: Complexes, within_s: float, share: float) -> Complexes:
    """Those that have at least this share of the energy of every other one so near."""
    window, position, energy = found
    keep = np.ones(len(window), dtype=bool)
    for step in range(1, _RIVALS + 1):
        near = position[step:] - position[:-step] < within_s * RATE_HZ
        near &= window[step:] == window[:-step]
        keep[:-step] &= ~near | (energy[:-step] >= share * energy[step:])
        keep[step:] &= ~near | (energy[step:] > share * energy[:-step])
    return Complexes(window[keep], position[keep], energy[keep])


@cache
def _gain(samples: int, low_hz: float, high_hz: float) -> Array:
    """A Butterworth band-pass run both ways. At this rate a filter matrix would take 12 MB."""
    hz = np.fft.rfftfreq(samples, 1 / RATE_HZ)
    gain: Array = hz**4 / (hz**4 + low_hz**4) / (1 + (hz / high_hz) ** 8)
    return gain
