"""Spells of sleep and wake, from which what was seen live and what was uploaded make one diary."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple


class Spell(NamedTuple):
    """A spell is an unbroken stretch of sleep or of wake. In a memo it is a list."""

    start: float
    end: float
    sure: float | None = None
    """The mean confidence of sleep, or None for wake."""
    settled_at: float = 0
    screened_min: float = 0
    apnoea_min: float = 0

    def within(self, start: float, end: float) -> "Spell":
        share = (end - start) / (self.end - self.start)
        minutes = round(share * self.screened_min, 1), round(share * self.apnoea_min, 1)
        return Spell(start, end, self.sure, self.settled_at, *minutes)

    def brief(self) -> list[float]:
        times = [round(self.start), round(self.end)]
        if self.sure is None:
            return [*times]
        minutes = self.screened_min, self.apnoea_min
        return [*times, round(self.sure, 3), round(self.settled_at), *minutes]


def spells_in(memo: Any) -> list[Spell]:
    return [Spell(*each) for each in memo or () if each[0] < each[1]]


def extend(spells: list[Spell], new: Spell) -> None:
    """Add one at the end, where it joins the last if it goes on from that."""
    last = spells[-1] if spells else None
    if not (last and last.end == new.start and (last.sure is None) == (new.sure is None)):
        spells.append(new)
        return
    sure = last.sure
    if sure is not None and new.sure is not None:
        sure += (new.sure - sure) * (new.end - new.start) / (new.end - last.start)
    minutes = last.screened_min + new.screened_min, last.apnoea_min + new.apnoea_min
    spells[-1] = Spell(last.start, new.end, sure, last.settled_at, *minutes)


def _outside(spell: Spell, others: Sequence[Spell]) -> Iterator[Spell]:
    start = spell.start
    for other in others:
        if other.end > start and other.start < spell.end:
            if other.start > start:
                yield spell.within(start, other.start)
            start = other.end
    if start < spell.end:
        yield spell.within(start, spell.end)


def combined(first: Sequence[Spell], second: Sequence[Spell]) -> list[Spell]:
    """In order of time. The second count only where the first say nothing."""
    parts = [*first, *(part for each in second for part in _outside(each, first))]
    spells: list[Spell] = []
    for each in sorted(parts, key=lambda each: each.start):
        extend(spells, each)
    return spells
