"""Percentiles of any number of values, in bounded memory."""

from collections import Counter

import numpy as np


class Tally:
    """This counts numbers by their leading digits, which are all that is ever shown of them."""

    def __init__(self, digits: int) -> None:
        self._format = f".{digits}g"
        self._counts: Counter[float] = Counter()

    def __len__(self) -> int:
        return self._counts.total()

    def add(self, value: float, times: int = 1) -> None:
        self._counts[float(format(value, self._format))] += times

    def percentile(self, percent: float) -> float:
        values = sorted(self._counts)
        passed = np.cumsum([self._counts[value] for value in values])
        rank = percent / 100 * (len(self) - 1)
        below, above = np.searchsorted(passed, [np.floor(rank), np.ceil(rank)], side="right")
        return float(values[below] + (values[above] - values[below]) * (rank % 1))
