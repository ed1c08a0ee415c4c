"""A driver's own ratings on the Karolinska Sleepiness Scale, and the limit that they imply."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

from pydantic import Field

from vitalgate.api import Detector, Finding, Form, Kind, Memo, Settings, Step, hookimpl
from vitalgate_plugins.detectors.personal_memo import PersonalMemo

LIMIT = Kind("drowsiness_limit", label="Personal drowsiness limit", valid_s=300, digits=2)

_EVERY_S = 30
_REPEAT_S = 240
_RATED_S = 300.0  # A rating is paired with the mean drowsiness over this long before it.
_ALERT_KSS, _SLEEPY_KSS = 5, 7
_MAX_PAIRS = 40
_USUAL = 0.7
# The limit is bounded, so that ratings can neither turn warnings off nor make them constant.
_LIMITS = [hundredths / 100 for hundredths in range(50, 81)]
_MARGIN = 0.05
_USUAL_WEIGHT, _MISS_WEIGHT = 2.0, 2.0  # Against a false warning's 1.


class SleepinessForm(Settings):
    """This form takes a rating on the Karolinska Sleepiness Scale."""

    kss: int = Field(
        title="1 extremely alert, 3 alert, 5 neither, 7 sleepy, 9 fighting sleep", ge=1, le=9
    )


SLEEPINESS = Form("sleepiness", SleepinessForm, label="How sleepy are you?", own=True)


def best_limit(pairs: Sequence[Sequence[float]]) -> float:
    """The one that best parts sleepy ratings from alert ones. A pair is (drowsiness, rating)."""

    def cost(limit: float) -> float:
        missed = [limit + _MARGIN - seen for seen, kss in pairs if kss >= _SLEEPY_KSS]
        false = [seen + _MARGIN - limit for seen, kss in pairs if kss <= _ALERT_KSS]
        return (
            _USUAL_WEIGHT * (limit - _USUAL) ** 2
            + _MISS_WEIGHT * sum(max(by, 0) ** 2 for by in missed)
            + sum(max(by, 0) ** 2 for by in false)
        )

    return min(_LIMITS, key=cost)


class _Tracker:
    def __init__(self) -> None:
        self._memo = PersonalMemo("sleepiness")
        self._recent: deque[tuple[float, float]] = deque(maxlen=100)
        self._pairs: list[list[float]] = []
        self._seen: set[float] = set()
        """The times of the ratings that have been dealt with. A clock can be set back."""
        self._said_t = -math.inf
        self._limit: float | None = None

    def __call__(self, step: Step) -> Iterator[Finding | Memo]:
        seen = [(each.t, each.value) for each in step.new("drowsiness") if each.value is not None]
        if self._memo.wearer_changed(step, worn=bool(seen)):
            if self._limit is not None:
                yield Finding(LIMIT, None, notes=("The sensor has changed hands",))
            self._recent.clear()
            self._seen = {each.t for each in step.facts(SLEEPINESS.name)}
            self._adopt(self._memo.load(step).get("pairs", []))
        self._recent += seen
        rated = self._pair_new_ratings(step)
        if self._limit is not None and step.t - self._said_t >= _REPEAT_S:
            self._said_t, count = step.t, len(self._pairs)
            note = f"From {count} sleepiness rating{'s' * (count > 1)}"
            yield Finding(LIMIT, self._limit, count / (count + 3), notes=(note,))
            yield from self._memo.save(step, {"pairs": self._pairs}, at_once=rated)

    def _pair_new_ratings(self, step: Step) -> bool:
        ratings = step.facts(SLEEPINESS.name)
        new = [each for each in ratings if each.t not in self._seen and each.t <= step.t]
        for rating in new:
            before = [value for t, value in self._recent if 0 <= rating.t - t <= _RATED_S]
            if before:
                pair = [round(sum(before) / len(before), 3), rating.value["kss"]]
                self._adopt([*self._pairs, pair][-_MAX_PAIRS:])
            self._seen.add(rating.t)
        return bool(new)

    def _adopt(self, pairs: list[list[float]]) -> None:
        self._pairs, self._said_t = pairs, -math.inf
        self._limit = best_limit(pairs) if pairs else None


sleepiness = Detector(
    name="sleepiness",
    gives=[LIMIT],
    every_s=_EVERY_S,
    staggered=True,
    reads=["drowsiness", "identity"],
    track=_Tracker,
    forms=[SLEEPINESS],
)


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return [sleepiness]
