"""One comparison of one reading."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, StrictFloat, StrictStr, model_validator

from vitalgate.api import Kind, Reading, Reason, Settings
from vitalgate_plugins.policies.names import misspelt

Value = StrictBool | StrictFloat | StrictStr
_FLAG, _NUMBER, _TEXT = "true or false", "a number", "text"
# A kind with a unit is a number. Of those without, these are known; the rest show it as they run.
_HOLDS = {
    **dict.fromkeys(("live", "asleep", "fall", "tap", "fake_motion", "lying", "near"), _FLAG),
    **dict.fromkeys(("trust", "drowsiness", "stress", "risk", "steps", "mets", "strain"), _NUMBER),
    **dict.fromkeys(("news2", "rts", "shock_index", "hrv_lf_hf"), _NUMBER),
    **dict.fromkeys(("activity", "identity", "rhythm", "room", "triage"), _TEXT),
}
_FRACTIONS = ("trust", "drowsiness", "stress", "risk")
_WORDS = {
    "rhythm": ["regular", "irregular"],
    "triage": ["immediate", "delayed", "minor", "unknown", "expectant", "dead"],
}


def _sort_of(value: Any) -> str:
    return _FLAG if isinstance(value, bool) else _TEXT if isinstance(value, str) else _NUMBER


def _folded(value: Any) -> Any:
    return value.casefold() if isinstance(value, str) else value


def in_words(value: Any) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, int | float) else str(value)


class Condition(Settings):
    """One comparison that a reading must pass for a rule to hold."""

    kind: str
    above: StrictFloat | None = None
    below: StrictFloat | None = None
    equals: Value | None = None
    one_of: Annotated[list[Value], Field(min_length=1)] | None = None
    happens: StrictBool = False
    """Each new reading that is not false is an event."""
    min_confidence: Annotated[float, Field(ge=0, le=1)] = 0.0

    @model_validator(mode="after")
    def _is_one_comparison(self) -> Self:
        bounded = self.above is not None or self.below is not None
        given = sum([bounded, self.equals is not None, self.one_of is not None])
        if given > 1 or not (given or self.happens):
            raise ValueError("give above, below or both; or equals; or one_of; or happens = true")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("nothing is both above and below these; write two rules")
        if len({*map(_sort_of, self._choices)}) > 1:
            raise ValueError("one_of must be all numbers, all text, or true and false")
        return self

    def is_event(self, kinds: Mapping[str, Kind]) -> bool:
        return self.happens or kinds[self.kind].event

    @property
    def _choices(self) -> list[Value]:
        return self.one_of or ([] if self.equals is None else [self.equals])

    @property
    def _expects(self) -> str | None:
        if self.above is not None or self.below is not None:
            return _NUMBER
        return _sort_of(self._choices[0]) if self._choices else None

    def misfit(self, kind: Kind, words: Mapping[str, list[str]]) -> str | None:
        """Why it could never be met, if that can be told before any reading."""
        holds = _NUMBER if kind.unit else _HOLDS.get(self.kind)
        if self.happens and self.kind in _HOLDS and not kind.event:
            return f"{self.kind} is a state, not an event; compare it with something"
        if holds and self._expects not in (None, holds):
            fix = {_NUMBER: "above or below", _FLAG: "equals = true", _TEXT: 'equals = "…"'}[holds]
            return f"{self.kind} is {holds}, not {self._expects}; use {fix}"
        if (self.happens or kind.event) and self.equals is False:
            return f"{self.kind} is an event, and its absence proves nothing; use happens = true"
        if self.kind in _FRACTIONS and not kind.unit and (self.above or 0) >= 1:
            return f"{self.kind} runs from 0 to 1, so it is never above {self.above:g}"
        for word in self._choices:
            if hint := misspelt(str(word), {**_WORDS, **words}.get(self.kind, [])):
                return f"{self.kind} is never {word!r}; {hint}"
        return None

    def cannot_compare(self, value: Any) -> str | None:
        if value is None or self._expects in (None, _sort_of(value)):
            return None
        return f"{self.kind} is {_sort_of(value)}, not {self._expects}"

    def holds(self, reading: Reading | None) -> bool | None:
        """None for unknown."""
        if reading is None or reading.value is None or reading.confidence < self.min_confidence:
            return None
        value = reading.value
        if self.cannot_compare(value):
            return None
        if self._choices:
            return _folded(value) in map(_folded, self._choices)
        above, below = self.above, self.below
        within = (above is None or value > above) and (below is None or value < below)
        return value is not False and bool(within)

    def reason(self, reading: Reading | None, kinds: Mapping[str, Kind]) -> Reason:
        """As it stands, whether or not it is met. Between events, an event is simply over."""
        holds, is_event = self.holds(reading), self.is_event(kinds)
        if holds is None or reading is None or (is_event and not holds):
            return Reason(f"{self.kind} is {'over' if is_event else 'unknown'}", True, reading)
        text = f"{self.kind} is {in_words(reading.value)}"
        bounds = {"above": self.above, "below": self.below}
        if wanted := " and ".join(f"{k} {v:g}" for k, v in bounds.items() if v is not None):
            text += f", {'' if holds else 'not '}{wanted}"
        return Reason(text, True, reading)
