"""Decisions and their outcomes as Home Assistant's events."""

import sqlite3
from collections import deque
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec

from vitalgate.api import Outcome
from vitalgate.config.plugins import REACTION, SILENT_ALARM
from vitalgate.engine.notices import Notice
from vitalgate.features.home_assistant import messages
from vitalgate.features.home_assistant.entities import Entity, Node
from vitalgate.store import Store

if TYPE_CHECKING:
    from vitalgate.runtime.gateway import Gateway

_TYPES = {"decision": ["granted", "refused"], "outcome": ["succeeded", "failed", "retrying"]}
_REMEMBERED = 4096


class _Entry(msgspec.Struct):
    """As much of a journal entry as an automation needs. Its reasons hold vitals, and stay out."""

    id: int
    t: float
    policy: str
    granted: bool
    action: str
    summary: str
    target: str | None = None
    wearer: str | None = None
    outcome: Outcome | None = None


class Events:
    def __init__(self, gateway: "Gateway", node_id: str) -> None:
        self._gateway = gateway
        self._relayed: deque[tuple[object, ...]] = deque(maxlen=_REMEMBERED)
        plugins = gateway.plugins
        real = [each for each in plugins.policies if each.name not in plugins.dry_run]
        self._names = {
            "decision": sorted(
                {SILENT_ALARM, REACTION, *(each.name for each in real)} - plugins.dry_run
            ),
            "outcome": [each.name for each in real if each.commands],
        }
        entities = [_entity(level, name) for level, names in self._names.items() for name in names]
        self.node = Node(node_id, gateway.settings.name or "vitalgate", "Gateway", entities)

    async def relay(self, level: str) -> None:
        """Pass on each new message of `vitalgate/<level>/`."""
        async with self._gateway.bus.listen(f"vitalgate/{level}/+") as heard:
            async for message in heard:
                if not message.retained:
                    with suppress(msgspec.DecodeError, UnicodeError, RecursionError):  # Not ours.
                        await self._pass_on(
                            level, msgspec.json.decode(message.payload, type=_Entry)
                        )

    async def _pass_on(self, level: str, entry: _Entry) -> None:
        if entry.policy not in self._names[level] or not (event := self._event(level, entry)):
            return
        # An alarm is announced until the broker confirms it, and a repeated request repeats its
        # outcome. Neither happened twice.
        mark = (entry.id, entry.t, entry.policy, entry.wearer, event["event_type"])
        if mark in self._relayed or not await self._is_ours(entry):
            return
        self._relayed.append(mark)
        topic = messages.event_topic(self.node.id, f"{level}-{entry.policy}")
        try:
            await self._gateway.bus.publish(topic, msgspec.json.encode(event))
        except ConnectionError:
            detail = "an event could not be sent, and is only in the journal"
            self._gateway.health.notice(Notice("home assistant", "offline", detail, refused=False))

    def _event(self, level: str, entry: _Entry) -> dict[str, Any] | None:
        event = {"id": entry.id, "t": entry.t, "action": entry.action, "target": entry.target}
        settings = self._gateway.settings.home_assistant
        # A summary about no one in particular may name anyone.
        if settings.shows(entry.wearer) if entry.wearer else "*" in settings.wearers:
            event |= {"wearer": entry.wearer, "summary": entry.summary}
        if level == "decision":
            return {"event_type": "granted" if entry.granted else "refused", **event}
        if entry.outcome is None or entry.outcome.state == "pending":
            return None
        unhappy = "retrying" if entry.outcome.retry else "failed"
        event_type = "succeeded" if entry.outcome.ok else unhappy
        return {"event_type": event_type, "outcome": entry.outcome.state, **event}

    async def _is_ours(self, entry: _Entry) -> bool:
        """Another gateway on the same broker publishes its decisions on the same topics."""
        # An alarm that could not be journalled matters more than whose it is.
        if entry.id == 0:
            return entry.target is None
        try:
            return await self._gateway.storage.call(partial(_journalled, entry))
        except OverflowError:
            return False
        except sqlite3.Error:
            return entry.target is None


def _journalled(entry: _Entry, store: Store) -> bool:
    query = "SELECT 1 FROM journal WHERE id = ? AND t = ? AND policy = ?"
    return store.db.execute(query, (entry.id, entry.t, entry.policy)).fetchone() is not None


def _entity(level: str, policy: str) -> Entity:
    name = f"{policy.replace('_', ' ').capitalize()} {level}"
    return Entity("event", f"{level}-{policy}", {"name": name, "event_types": _TYPES[level]})
