"""How alike a window is to delayed copies of itself."""

import numpy as np

from vitalgate.api import Array
from vitalgate_plugins.dsp.filters import TINY, power_of

# Every multiple of a period fits about as well as the period, so the first good peak wins.
_NEARLY_BEST = 0.85


def periodicity(
    stack: Array, rate_hz: float, shortest_s: float, longest_s: float
) -> tuple[Array, Array]:
    """Each row's period in seconds, and its autocorrelation there. Rows must have no offset."""
    samples = stack.shape[1]
    lags = np.arange(int(shortest_s * rate_hz) - 1, int(longest_s * rate_hz) + 2)
    size = 1 << int(samples + lags[-1]).bit_length()
    products = np.fft.irfft(power_of(np.fft.rfft(stack, size)), size)
    fit = products[:, lags] / (products[:, :1] + TINY) * (samples / (samples - lags))

    before, at, after = fit[:, :-2], fit[:, 1:-1], fit[:, 2:]
    shift, height = vertex(before, at, after)
    height = np.where((at > before) & (at >= after), np.maximum(height, 0), 0.0)
    first = np.argmax(height >= _NEARLY_BEST * height.max(axis=1, keepdims=True), axis=1)
    rows = np.arange(len(stack))
    return (lags[1 + first] + shift[rows, first]) / rate_hz, np.minimum(height[rows, first], 1)


def vertex(before: Array, at: Array, after: Array) -> tuple[Array, Array]:
    """The offset in samples and the height of the parabola through a peak and its neighbours."""
    shift = np.clip((after - before) / (2 * np.maximum(2 * at - before - after, TINY)), -0.5, 0.5)
    return shift, at + (after - before) * shift / 4
