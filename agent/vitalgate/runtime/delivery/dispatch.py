"""Journals and announces decisions and their outcomes. `Deliveries` carries them out."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec
import structlog

from vitalgate.api import Actuator, Decision, Outcome
from vitalgate.config.plugins import ALARM
from vitalgate.config.settings import Reaction
from vitalgate.engine.notices import Notice
from vitalgate.runtime.delivery.deliveries import Deliveries
from vitalgate.runtime.delivery.reactions import cause_of, reactions_to
from vitalgate.runtime.delivery.unjournalled import Unjournalled, cannot_wait
from vitalgate.runtime.mqtt.bus import MqttBus
from vitalgate.runtime.queues import Recent
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import Store
from vitalgate.store.journal import DRY_RUN, Entry

log = structlog.get_logger()
_MAX_ANNOUNCEMENTS = 4096
_RETRY_JOURNAL_S = 2.0
_AWAIT_BROKER_S = 3.0  # No longer than an unlock holds, since programs act on announcements.


def _carried_out(store: Store, policy: str) -> list[Entry]:
    return store.journal.carried_out(policy)


class Dispatcher:
    def __init__(
        self,
        actuators: Sequence[Actuator],
        storage: Storage,
        bus: MqttBus,
        health: Health,
        report: Callable[[list[tuple[Decision, Outcome]]], Awaitable[None]],
        reactions: Sequence[Reaction] = (),
        dry_run: Collection[str] = (),
    ) -> None:
        """`report` tells policies how their decisions are getting on."""
        self._report = report
        self._reactions = reactions
        self._dry_run = dry_run
        self._storage = storage
        self._bus = bus
        self._health = health
        self._announcements = Recent[tuple[str, Entry]](
            _MAX_ANNOUNCEMENTS, lambda _: health.shed("decisions", "announcements")
        )
        self._deliveries = Deliveries(
            actuators, storage, bus, health, partial(self._announce, "decision"), self._settle
        )
        self._unjournalled = Unjournalled()
        self._catching_up: asyncio.Task[None] | None = None
        self.watchers: list[Callable[[Entry], None]] = []
        """Each is shown every new entry."""
        self._remembering: frozenset[str] = frozenset()
        self.revision = 0
        """Rises with every change to the journal."""
        self.latest: dict[tuple[str, str], Entry] = {}
        """The newest decision of each policy and action."""

    async def recover(self, remembering: Iterable[str], not_before: float = math.inf) -> None:
        """Remind these policies of their past, and take up the outbox."""
        self._remembering = frozenset(remembering)
        outbox = await self._storage.call(lambda store: store.journal.recover())
        for name in self._remembering:
            await self._tell(await self._storage.call(partial(_carried_out, policy=name)))
        for entry in outbox:
            # A clock that is wrongly ahead must not lose an alarm. Money is never sent late.
            harmless = entry.decision.target is None or entry.decision.policy == ALARM
            now = min(time.time(), not_before if harmless else math.inf)
            self._deliveries.start(entry, now, tried=True)

    async def submit(self, decisions: Sequence[Decision]) -> list[Entry]:
        """What cannot be journalled is not done, though an alarm is still delivered."""
        if not decisions:
            return []
        # In one transaction, so that no alarm is stored without the message that it sets off.
        batch = [
            *decisions,
            *(r for d in decisions for r in reactions_to(d, None, self._reactions)),
        ]

        def record(store: Store) -> list[Entry]:
            self._unjournalled.write(store)
            return store.journal.record(batch, self._is_dry)

        try:
            entries = await self._storage.call(record)
        except sqlite3.Error as error:
            self._health.notice(Notice("journal", "store", f"{error}; only alarms are delivered"))
            alarms = await self._deliver_alarms(decisions)
            return [each for each in alarms if each.decision in decisions]
        self.revision += 1
        await self._tell([entry for entry in entries if not entry.repeat])
        for entry in entries:
            dry = entry.outcome == DRY_RUN
            if entry.repeat:
                self._announcements.put(("dry_run" if dry else "outcome", entry))
                continue
            decision = entry.decision
            self.latest[decision.policy, decision.action] = entry
            for watch in self.watchers:
                watch(entry)
            self._health.decisions.labels(decision.policy, str(decision.granted).lower()).inc()
            log.info("decision", id=entry.id, policy=decision.policy, granted=decision.granted)
            if dry:  # On a topic of its own, since programs act on `vitalgate/decision/`.
                self._announcements.put(("dry_run", entry))
                continue
            if entry.outcome:
                self._deliveries.start(entry, time.time())
            if decision.target is not None or not entry.outcome:  # Else announcing is delivering.
                self._announcements.put(("decision", entry))
        return entries[: len(decisions)]

    async def settled(self, entry: Entry, timeout_s: float) -> Entry:
        """The entry with its final outcome, or as it was if that takes too long."""
        return await self._deliveries.settled(entry, timeout_s)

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
            await self._deliveries.stop()
            if self._catching_up:
                self._catching_up.cancel()
                await asyncio.wait([self._catching_up])
            raise

    async def _deliver_alarms(self, decisions: Sequence[Decision]) -> list[Entry]:
        alarms = [each for each in decisions if cannot_wait(each) and not self._is_dry(each)]
        alarms += [r for alarm in alarms for r in reactions_to(alarm, None, self._reactions)]
        entries = await self._storage.call(lambda _: self._unjournalled.add(alarms))
        await self._tell(entries)
        for entry in entries:
            self._deliveries.start(entry, time.time())
        self._catch_up_soon()
        return entries

    def _catch_up_soon(self) -> None:
        if self._catching_up is None or self._catching_up.done():
            self._catching_up = asyncio.create_task(self._catch_up())

    async def _catch_up(self) -> None:
        while self._unjournalled.is_behind():
            await asyncio.sleep(_RETRY_JOURNAL_S)
            with suppress(sqlite3.Error):
                await self._storage.call(self._unjournalled.write)
                self.revision += 1

    async def _tell(self, entries: Sequence[Entry]) -> None:
        granted = (
            entry
            for entry in entries
            if entry.decision.policy in self._remembering and entry.decision.granted
        )
        if outcomes := [(entry.decision, entry.outcome) for entry in granted if entry.outcome]:
            await self._report(outcomes)

    def _is_dry(self, decision: Decision) -> bool:
        return cause_of(decision) in self._dry_run

    async def _settle(self, entry: Entry, outcome: Outcome) -> Entry:
        entry = replace(entry, outcome=outcome)
        try:
            await self._storage.call(
                partial(self._unjournalled.settle, id=entry.id, outcome=outcome)
            )
        except sqlite3.Error as error:
            self._health.notice(Notice("journal", "store", str(error)))
            self._catch_up_soon()
        self.revision += 1
        await self._tell([entry])
        self._health.outcomes.labels(entry.decision.policy, outcome.state).inc()
        (log.info if outcome.ok else log.warning)("outcome", id=entry.id, state=outcome.state)
        self._announcements.put(("outcome", entry))
        await self.submit(list(reactions_to(entry.decision, outcome, self._reactions)))
        return entry

    async def _announce(self, level: str, entry: Entry) -> Outcome:
        topic = f"vitalgate/{level}/{entry.decision.policy}"
        payload = msgspec.json.encode(entry.as_json() | {"id": max(entry.id, 0)})
        try:
            await self._bus.publish(topic, payload, confirm=True)
        except ConnectionError as error:
            return Outcome("unreachable", str(error), retry=True)
        return Outcome("published", "the broker has it", ok=True)
