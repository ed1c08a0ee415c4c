"""Stacks of three-axis windows, (n, 3, samples). With time last, numpy's loops are long ones."""

import numpy as np

from vitalgate.api import Array


def time_last(accel: Array) -> Array:
    """From windows as the engine gives them, (n, samples, 3)."""
    return np.ascontiguousarray(accel.transpose(0, 2, 1))


def dot(first: Array, second: Array) -> Array:
    """The scalar product over the three axes, at each sample."""
    product: Array = np.einsum("nat,nat->nt", first, second)
    return product


def cross(first: Array, second: Array) -> Array:
    """The vector product at each sample, for a third of the cost of `np.cross`."""
    product = np.empty_like(first)
    for axis, (one, other) in enumerate(((1, 2), (2, 0), (0, 1))):
        np.multiply(first[:, one], second[:, other], out=product[:, axis])
        product[:, axis] -= first[:, other] * second[:, one]
    return product


_BLOCK_S = 2.0
_MOVING_G = 0.04  # RMS. A resting wrist gives about 0.01, and a slow walk over 0.1.


def moving_share(accel: Array, rate_hz: float) -> Array:
    """By window (n x samples x 3, a whole number of 2 s blocks), from 0 to 1."""
    blocks = time_last(accel).reshape(len(accel), 3, -1, round(_BLOCK_S * rate_hz))
    blocks = blocks - np.einsum("nabt->nab", blocks)[..., None] / blocks.shape[3]
    power = np.einsum("nabt,nabt->nb", blocks, blocks) / blocks.shape[3]
    share: Array = (power > _MOVING_G**2).mean(axis=1)
    return share
