"""What a tracker learns, stored under the name of the person that it was learned from."""

import json
import math
from typing import Any

from vitalgate.api import Memo, Step

_NEW_WEARER_AFTER_S = 60.0  # A shared band that is silent for this long may be on someone else.
_KEEP_S = 30 * 86_400.0
_MAX_BYTES = 60_000  # A memo holds 64 kB.
_UNPAIRED = ""


class PersonalMemo:
    """A personal memo is one memo with an entry for each person who wears the band.

    The detector that uses it must read `identity`.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._people: tuple[str, ...] | None = None
        self._worn_t = -math.inf
        self.person: str | None = None
        """None on a shared band, until its wearer is recognised."""

    def wearer_changed(self, step: Step, *, worn: bool) -> bool:
        """Whether to start afresh from `load`, as at the first step. Call it at every step."""
        before, paired_anew = self.person, step.people != self._people
        self._people, put_on = step.people, False
        if len(step.people) <= 1:
            self.person = step.people[0] if step.people else _UNPAIRED
        else:
            put_on = worn and step.t - self._worn_t > _NEW_WEARER_AFTER_S
            # Identity lapses in sleep, and the band has not changed hands for that.
            if (named := step.value("identity")) in step.people:
                self.person = named
            elif put_on or paired_anew:
                self.person = None
        if worn:
            self._worn_t = step.t
        return paired_anew or self.person != before or (put_on and self.person is None)

    def load(self, step: Step) -> dict[str, Any]:
        """What was last kept for this person. It is empty if nothing was."""
        return dict(self._entries(step).get(self.person, {}).get("kept", {}))

    def save(self, step: Step, kept: dict[str, Any], *, at_once: bool = False) -> list[Memo]:
        if self.person is None:
            return []
        entries = self._entries(step)
        entries[self.person] = {"t": step.t, "kept": kept}
        while len(entries) > 1 and len(json.dumps(entries)) > _MAX_BYTES:
            del entries[min(entries, key=lambda person: entries[person]["t"])]
        return [Memo(self._name, entries, at_once=at_once)]

    def _entries(self, step: Step) -> dict[str | None, Any]:
        """Without those that are stale, or whose person the band is no longer paired with."""
        return {
            person: entry
            for person, entry in (step.memo(self._name) or {}).items()
            if person in (step.people or (_UNPAIRED,)) and step.t - entry["t"] < _KEEP_S
        }
