"""A wearer's usual level of something: a weighted quantile of what has been seen, which fades."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

_MAX_WEIGHT = 1440.0  # Twelve hours, at a lesson every 30 s.
_FADE, _FADED = 0.9, 0.01
_KEPT_WEIGHT = 120.0  # Earlier days count as an hour, so that today can outweigh them.
_KEPT_QUANTILES = [(index + 0.5) / 10 for index in range(10)]


class Baseline:
    """A baseline is a running quantile of a wearer's values.

    They are counted in bins `grain` wide, so memory does not grow with time.
    """

    def __init__(self, quantile: float, grain: float) -> None:
        self._quantile, self._grain = quantile, grain
        self._bins: dict[int, float] = {}
        self.weight = 0.0
        self.level = 0.0
        """It means nothing while `weight` is 0."""

    def learn(self, value: float, weight: float = 1.0) -> None:
        place = round(value / self._grain)
        self._bins[place] = self._bins.get(place, 0.0) + weight
        self.weight += weight
        if self.weight > _MAX_WEIGHT:
            self._bins = {at: held * _FADE for at, held in self._bins.items() if held > _FADED}
            self.weight = sum(self._bins.values())
        (self.level,) = self._quantiles([self._quantile])

    def sketch(self) -> list[float]:
        """A weight and a few quantiles, for a memo."""
        if not self.weight:
            return []
        kept = [min(self.weight, _KEPT_WEIGHT), *self._quantiles(_KEPT_QUANTILES)]
        return [round(each, 3) for each in kept]

    def recall(self, sketch: Sequence[float]) -> None:
        for value in sketch[1:]:
            self.learn(value, sketch[0] / len(_KEPT_QUANTILES))

    def _quantiles(self, shares: Sequence[float]) -> list[float]:
        places = sorted(self._bins)
        below = list(accumulate(map(self._bins.__getitem__, places)))
        return [places[bisect_left(below, share * below[-1])] * self._grain for share in shares]


def against_baseline(subject: str, ratio: float) -> str:
    """A note such as "Heart rate 12% below baseline"."""
    if abs(ratio - 1) < 0.03:
        return f"{subject} at baseline"
    return f"{subject} {abs(ratio - 1):.0%} {'above' if ratio > 1 else 'below'} baseline"
