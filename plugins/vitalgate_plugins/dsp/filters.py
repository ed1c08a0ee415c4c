"""Zero-phase filters for short windows, as matrices: `stack @ matrix` filters every row.

They are penalised least-squares smoothers (Whittaker). Away from the edges they act as a
Butterworth filter run both ways; at the edges they need no padding and barely ring.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array

TINY = 1e-30
"""Added to a divisor that a flat window would make zero."""
_BLOCK = 64
_Float = TypeVar("_Float", bound=np.floating[Any])


@cache
def low_pass(samples: int, rate_hz: float, cutoff_hz: float, order: int = 2) -> Array:
    """Halves the amplitude at `cutoff_hz`, and falls by 12 dB an octave for each `order`."""
    roughness = np.diff(np.eye(samples), order, axis=0)
    penalty = (2 * np.sin(np.pi * cutoff_hz / rate_hz)) ** (-2 * order)
    matrix: Array = np.linalg.inv(np.eye(samples) + penalty * roughness.T @ roughness)
    return _without_dust(matrix)


@cache
def band_pass(samples: int, rate_hz: float, low_hz: float, high_hz: float) -> Array:
    high_pass = np.eye(samples) - low_pass(samples, rate_hz, low_hz, 3)
    return _without_dust(high_pass @ low_pass(samples, rate_hz, high_hz, 4))


@cache
def steady_band_pass(samples: int, rate_hz: float) -> Array:
    """A gentle band-pass around 2 Hz under which an exact repeat stays exact.

    It treats every sample alike, at the price of dropping a third of a second at each edge.
    """
    edge, lag = round(0.24 * rate_hz), round(0.2 * rate_hz)
    smooth = low_pass(samples, rate_hz, 3.5, 3)[:, edge:-edge]
    return smooth[:, lag:] - smooth[:, :-lag]


@cache
def moving_mean(samples: int, rate_hz: float, span_s: float) -> Array:
    """A Hann-weighted mean over `span_s`. No weight is negative, so it suits a power."""
    apart = np.abs(np.subtract.outer(np.arange(samples), np.arange(samples))) / (span_s * rate_hz)
    weights = np.where(apart < 0.5, np.cos(np.pi * apart) ** 2, 0.0)
    matrix: Array = weights / weights.sum(axis=0)
    return matrix


@cache
def in_singles(make: Callable[..., Array], *arguments: float) -> Array:
    """`make(*arguments)` as float32, which halves the cost of filtering a float32 stack."""
    matrix = make(*arguments)
    return np.where(np.abs(matrix) < 1e-10, 0.0, matrix).astype(np.float32)


def filtered(stack: NDArray[_Float], matrix: Array) -> NDArray[_Float]:
    """`stack @ matrix` in one product. With over two dimensions, numpy makes many slow ones."""
    rows: NDArray[Any] = stack.reshape(-1, stack.shape[-1]) @ matrix
    return rows.reshape(*stack.shape[:-1], matrix.shape[1])


@cache
def banded(
    make: Callable[..., Array], *arguments: float, dtype: type = float
) -> Callable[[Array], Array]:
    """Filters as `make(*arguments)` does, skipping the weights that are too small to matter."""
    matrix = make(*arguments)
    blocks: list[tuple[slice, slice, Array]] = []
    matters = np.abs(matrix) > max(np.finfo(dtype).eps / 10, 1e-13)
    for first in range(0, matrix.shape[1], _BLOCK):
        to = slice(first, first + _BLOCK)
        rows = np.flatnonzero(matters[:, to].any(axis=1))
        near = slice(rows[0], rows[-1] + 1)
        blocks.append((near, to, (matrix * matters)[near, to].astype(dtype)))
    width = matrix.shape[1]

    def apply(stack: Array) -> Array:
        rows = stack.reshape(-1, stack.shape[-1])
        result: Array = np.empty((len(rows), width), dtype)
        for near, to, weights in blocks:
            np.matmul(rows[:, near], weights, out=result[:, to])
        return result.reshape(*stack.shape[:-1], width)

    return apply


def rms(stack: NDArray[np.floating[Any]]) -> Array:
    """The root mean square along the last axis."""
    result: Array = np.sqrt(np.einsum("...i,...i->...", stack, stack) / stack.shape[-1])
    return result


def power_of(spectrum: NDArray[np.complex128]) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def _without_dust(matrix: Array) -> Array:
    """Weights that have decayed to nothing would make slow, subnormal products."""
    return np.where(np.abs(matrix) < 1e-18, 0.0, matrix)
