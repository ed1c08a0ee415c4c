"""Falls whose impact was lost in a gap, as a body that lands often breaks the radio link."""

from collections import deque
from functools import cache

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array
from vitalgate_plugins.dsp.network import MODELS, Network

MODEL_FILE = MODELS / "lost_impacts.json"
# In samples at 50 Hz.
SECOND = 50
BEFORE, AFTER = 2 * SECOND, 3 * SECOND
SHORTEST, LONGEST = SECOND, 3 * SECOND
_EDGES = (50, 75, 90, 100, 110, 125, 150, 200)  # Of the samples, with the gap cut out.
_KEPT_S = (BEFORE + LONGEST + AFTER) // SECOND + 1
_NOISE_G = 0.03
_PLAIN = 0.982  # Chosen by cross-validation. Below it, sitting and lying down soon pass too.


def describe(around: Array) -> Array:
    """Each span's unrest and force, and its turn from the first span and from the last."""
    spans = np.split(around, _EDGES)
    postures = np.array([each.mean(axis=0) for each in spans])
    postures /= np.linalg.norm(postures, axis=1, keepdims=True) + 1e-9
    turns = np.arccos((postures @ postures[[0, -1]].T).clip(-1, 1))
    unrest = [np.log(np.linalg.norm(each.std(axis=0)) + _NOISE_G) for each in spans]
    force = [np.linalg.norm(each, axis=1).mean() for each in spans]
    return np.concatenate([unrest, force, turns[1:, 0], turns[1:-1, 1]])


@cache
def _network() -> Network:
    return Network.load(MODEL_FILE)


class GapJudge:
    """This judges each short gap by the movement before it and the rest after it."""

    def __init__(self) -> None:
        self._lost = np.zeros((SECOND, 3)), np.ones(SECOND, dtype=bool)
        self._seconds = deque([self._lost] * _KEPT_S, maxlen=_KEPT_S)
        self._whole_s = 0

    def add(self, second: tuple[Array, NDArray[np.bool_]] | None) -> float | None:
        """Takes each second's samples and which are missing. Gives the chance of a plain fall."""
        self._seconds.append(second or self._lost)
        self._whole_s = 0 if second is None or np.count_nonzero(second[1]) else self._whole_s + 1
        if self._whole_s != AFTER // SECOND:
            return None
        accel, missing = (np.concatenate(each) for each in zip(*self._seconds, strict=True))
        places = np.flatnonzero(missing)
        stop = places[-1] + 1
        start = places[places >= stop - LONGEST][0]
        if missing[start:stop].sum() < SHORTEST or missing[start - BEFORE : start].any():
            return None
        around = np.concatenate([accel[start - BEFORE : start], accel[stop : stop + AFTER]])
        chance = _network().probability(describe(around))
        return chance if chance >= _PLAIN else None
