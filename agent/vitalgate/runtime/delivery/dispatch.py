"""Journals and announces decisions and their outcomes. `Deliveries` carries them out."""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import msgspec
import structlog

from vitalgate.api import Actuator, Decision, Outcome
from vitalgate.config.settings import Reaction
from vitalgate.engine.notices import Notice
from vitalgate.engine.stored import Stored
from vitalgate.runtime.delivery.deliveries import Deliveries
from vitalgate.runtime.delivery.reactions import cause_of, reactions_to
from vitalgate.runtime.mqtt.bus import Connection
from vitalgate.runtime.queues import SheddingQueue
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import Store
from vitalgate.store.journal import DRY_RUN, PENDING, Entry

log = structlog.get_logger()
_MAX_ANNOUNCEMENTS = 4096
_RETRY_JOURNAL_S = 2.0
_RESTORE_WITHIN_S = 10.0
_AWAIT_BROKER_S = 3.0  # No longer than an unlock holds, since programs act on announcements.
_MAX_ENTRIES = 2000


def _cannot_wait(decision: Decision) -> bool:
    """It only tells someone, so a missing record harms less than silence would."""
    tells = decision.target is None or decision.action == "notify" or decision.category != "routine"
    return decision.granted and decision.durable and tells


class DeferredWrites:
    """Alarms and outcomes that the journal could not take, kept in memory to be written later.

    Its entries have negative ids. It is used on the store's thread alone.
    """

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


class Dispatcher:
    """The way out for decisions. It stores each with the state behind it, then sets it going."""

    def __init__(
        self,
        actuators: Sequence[Actuator],
        storage: Storage,
        bus: Connection,
        health: Health,
        report: Callable[[list[tuple[Decision, Outcome]]], None],
        reactions: Sequence[Reaction] = (),
        dry_run: Collection[str] = (),
    ) -> None:
        """`report` tells policies how their decisions are getting on, without waiting for them."""
        self._report = report
        self._reactions = reactions
        self._dry_run = dry_run
        self._volatile = {(a, e.target) for e in actuators if e.volatile for a in e.actions}
        self._storage = storage
        self._clock = storage.clock
        self._unsaved = Stored()
        self._bus = bus
        self._health = health
        self._announcements = SheddingQueue[tuple[str, Entry]](
            _MAX_ANNOUNCEMENTS, lambda _: health.shed("decisions", "announcements")
        )
        self.deliveries = Deliveries(
            actuators, storage, bus, health, partial(self._announce, "decision"), self._settle
        )
        self._deferred = DeferredWrites()
        self._catching_up: asyncio.Task[None] | None = None
        self.watchers: list[Callable[[Entry], None]] = []
        """Each is shown every new entry."""
        self.revision = 0
        """Rises with every change to the journal."""

    async def recover(self, not_before: float = math.inf) -> None:
        """Take up the outbox."""
        outbox = await self._storage.call(lambda store: store.journal.outbox())
        for entry in outbox:
            # A clock that is wrongly ahead must not lose an alarm. Money is never sent late.
            harmless = entry.decision.target is None or entry.decision.category != "routine"
            now = min(self._clock.time(), not_before if harmless else math.inf)
            self.deliveries.start(entry, now, tried=True)

    async def restore(self, commands: Collection[tuple[str, str, str]]) -> None:
        """Repeat the orders that stood, if the config still has their policy, action and target."""
        allowed = {*commands, *((each.policy, each.do, each.target) for each in self._reactions)}
        orders = await self._storage.call(lambda store: store.journal.standing_orders())
        await self.submit(
            [
                replace(each, t=self._clock.time(), valid_s=_RESTORE_WITHIN_S)
                for each in orders
                if (each.action, each.target) in self._volatile
                and (cause_of(each), each.action, each.target) in allowed
            ]
        )

    async def submit(
        self, decisions: Sequence[Decision], changes: Stored | None = None
    ) -> list[Entry]:
        """What cannot be journalled is not done, though an alarm is still delivered."""
        if not (decisions or changes):
            return []
        # In one transaction, so that no alarm is stored without the message that it sets off.
        batch = [*decisions, *self._reactions_to(decisions)]
        try:
            entries = await self._storage.call(partial(self._record, batch, changes or Stored()))
        except sqlite3.Error as error:
            self._health.notice(Notice("journal", "store", f"{error}; only alarms are delivered"))
            alarms = await self._deliver_alarms(decisions)
            return [each for each in alarms if each.decision in decisions]
        self.revision += bool(entries or (changes and changes.alarms))
        self._tell([entry for entry in entries if not entry.repeat])
        for entry in entries:
            dry = entry.outcome == DRY_RUN
            if entry.repeat:
                self._announcements.put(("dry_run" if dry else "outcome", entry))
                continue
            decision = entry.decision
            for watch in self.watchers:
                watch(entry)
            if decision.audience != "responders":  # A viewer may read the metrics.
                self._health.decisions.labels(decision.policy, str(decision.granted).lower()).inc()
            log.info("decision", id=entry.id, policy=decision.policy, granted=decision.granted)
            if dry:  # On a topic of its own, since programs act on `vitalgate/decision/`.
                self._announcements.put(("dry_run", entry))
                continue
            if entry.outcome:
                self.deliveries.start(entry, self._clock.time())
            if decision.target is not None or not entry.outcome:  # Else announcing is delivering.
                self._announcements.put(("decision", entry))
        return entries[: len(decisions)]

    async def settled(self, entry: Entry, timeout_s: float) -> Entry:
        """The entry with its final outcome, or as it was if that takes too long."""
        return await self.deliveries.settled(entry, timeout_s)

    async def run(self) -> None:
        try:
            # What a restart takes up is ready before the broker is.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._bus.connected.wait(), _AWAIT_BROKER_S)
            async for level, entry in self._announcements:
                if not (await self._announce(level, entry)).ok:
                    detail = "a decision was journalled but could not be published"
                    self._health.notice(Notice("decisions", "offline", detail))
        except asyncio.CancelledError:  # After an error it is run again, and deliveries go on.
            await self.deliveries.stop()
            if self._catching_up:
                self._catching_up.cancel()
                await asyncio.wait([self._catching_up])
            raise

    def _record(self, decisions: list[Decision], changes: Stored, store: Store) -> list[Entry]:
        """On the store's thread. Changes that the disk refuses are offered again with the next."""
        self._unsaved.update(changes)
        self._deferred.write(store)
        with nullcontext() if decisions else store.without_waiting_for_the_disk(), store.db:
            store.wearings.save(self._unsaved)
            entries = store.journal.record(decisions, self._is_dry, self._volatile)
        self._unsaved = Stored()
        return entries

    def _reactions_to(
        self, causes: Sequence[Decision], outcome: Outcome | None = None
    ) -> list[Decision]:
        now = self._clock.time()
        return [r for cause in causes for r in reactions_to(cause, outcome, self._reactions, now)]

    async def _deliver_alarms(self, decisions: Sequence[Decision]) -> list[Entry]:
        alarms = [each for each in decisions if _cannot_wait(each) and not self._is_dry(each)]
        alarms += self._reactions_to(alarms)
        entries = await self._storage.call(lambda _: self._deferred.add(alarms))
        self._tell(entries)
        for entry in entries:
            self.deliveries.start(entry, self._clock.time())
        self._catch_up_soon()
        return entries

    def _catch_up_soon(self) -> None:
        if self._catching_up is None or self._catching_up.done():
            self._catching_up = asyncio.create_task(self._catch_up())

    async def _catch_up(self) -> None:
        while self._deferred.is_behind():
            await asyncio.sleep(_RETRY_JOURNAL_S)
            with suppress(sqlite3.Error):
                await self._storage.call(self._deferred.write)
                self.revision += 1

    def _tell(self, entries: Sequence[Entry]) -> None:
        granted = (entry for entry in entries if entry.decision.granted)
        if outcomes := [(entry.decision, entry.outcome) for entry in granted if entry.outcome]:
            self._report(outcomes)

    def _is_dry(self, decision: Decision) -> bool:
        return cause_of(decision) in self._dry_run

    async def _settle(self, entry: Entry, outcome: Outcome) -> Entry:
        entry = replace(entry, outcome=outcome)
        try:
            await self._storage.call(partial(self._deferred.settle, id=entry.id, outcome=outcome))
        except sqlite3.Error as error:
            self._health.notice(Notice("journal", "store", str(error)))
            self._catch_up_soon()
        self.revision += 1
        self._tell([entry])
        if entry.decision.audience != "responders":
            self._health.outcomes.labels(entry.decision.policy, outcome.state).inc()
        (log.info if outcome.ok else log.warning)("outcome", id=entry.id, state=outcome.state)
        self._announcements.put(("outcome", entry))
        await self.submit(self._reactions_to([entry.decision], outcome))
        return entry

    async def _announce(self, level: str, entry: Entry) -> Outcome:
        topic = f"vitalgate/{level}/{entry.decision.policy}"
        payload = msgspec.json.encode(entry.as_json() | {"id": max(entry.id, 0)})
        try:
            await self._bus.publish(topic, payload, confirm=True)
        except ConnectionError as error:
            return Outcome("unreachable", str(error), retry=True)
        return Outcome("published", "the broker has it", ok=True)
