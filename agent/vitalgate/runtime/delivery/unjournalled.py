"""Alarms and outcomes that the journal could not take. They wait in memory, to be written later."""

from dataclasses import replace

from vitalgate.api import Decision, Outcome
from vitalgate.store import Store
from vitalgate.store.journal import PENDING, Entry

_MAX_ENTRIES = 2000


def cannot_wait(decision: Decision) -> bool:
    """It only tells someone, so a missing record harms less than silence would."""
    tells = decision.target is None or decision.action == "notify" or decision.category != "routine"
    return decision.granted and decision.durable and tells


class Unjournalled:
    """Its entries have negative ids. It is used on the store's thread alone."""

    def __init__(self) -> None:
        self.waiting: dict[int, Entry] = {}
        self._written_as: dict[int, int] = {}
        self._outcomes: dict[int, Outcome] = {}
        self._last_id = 0

    def is_behind(self) -> bool:
        """This alone may be asked from any thread."""
        return bool(self.waiting or self._outcomes)

    def add(self, decisions: list[Decision]) -> list[Entry]:
        added = []
        for decision in decisions:
            keys = ((each.decision.policy, each.decision.key) for each in self.waiting.values())
            if decision.key is None or (decision.policy, decision.key) not in keys:
                self._last_id -= 1
                added.append(Entry(self._last_id, decision, PENDING))
                if len(self.waiting) < _MAX_ENTRIES:
                    self.waiting[self._last_id] = added[-1]
        return added

    def settle(self, store: Store, id: int, outcome: Outcome) -> None:
        """For any entry, wherever it now is."""
        if id in self.waiting:
            self.waiting[id] = replace(self.waiting[id], outcome=outcome)
        stored = self._written_as.get(id, id)
        if not (outcome.retry or id in self.waiting):
            self._written_as.pop(id, None)
        if stored > 0:
            self._outcomes[stored] = outcome
            self._write_outcome(store, stored)

    def write(self, store: Store) -> None:
        """In the order in which they were decided, or as far as the disk allows."""
        for id in list(self._outcomes):
            self._write_outcome(store, id)
        for id, entry in list(self.waiting.items()):
            if id not in self._written_as:
                self._written_as[id] = store.journal.record([entry.decision])[0].id
            if entry.outcome and entry.outcome != PENDING:
                store.journal.settle(self._written_as[id], entry.outcome)
                if not entry.outcome.retry:
                    del self._written_as[id]
            del self.waiting[id]

    def _write_outcome(self, store: Store, id: int) -> None:
        store.journal.settle(id, self._outcomes[id])
        del self._outcomes[id]
