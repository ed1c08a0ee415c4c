"""Sends Home Assistant the difference between what there is and what it has been told."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vitalgate.features.home_assistant import messages
from vitalgate.features.home_assistant.entities import REFRESH_S, Node
from vitalgate.features.home_assistant.ledger import Ledger, LedgerFile
from vitalgate.runtime.mqtt.bus import Connection

_MAX_REMOVALS_KEPT = 1000
_FIRST_REFRESH_S = 0.5


@dataclass
class _Sent:
    config: bytes
    states: dict[str, bytes] = field(default_factory=dict)
    refresh_at: float = 0.0
    # States are not retained, and Home Assistant subscribes a while after it reads a config. So
    # they are repeated, quickly at first.
    refresh_s: float = _FIRST_REFRESH_S


class Publisher:
    def __init__(self, bus: Connection, prefix: str, ledger: Ledger, file: LedgerFile) -> None:
        self._bus = bus
        self._prefix = prefix
        self._ledger = ledger
        self._file = file
        self._sent: dict[str, _Sent] = {}
        self._deleted: set[str] = set()

    def start_over(self) -> None:
        """Take it that no one remembers anything."""
        self._sent.clear()
        self._deleted.clear()

    async def publish(self, nodes: Sequence[Node], *, listening: bool) -> None:
        """`listening` means that Home Assistant has just said so, and will hear of removals."""
        wanted = {messages.config_topic(self._prefix, node.id): node for node in nodes}
        told = self._ledger.told
        for topic, node in wanted.items():
            told[topic] = sorted({*told.get(topic, ()), *map(messages.component_id, node.entities)})
        if self._file.is_behind(self._ledger):  # First, so that no crash leaves a config unlisted.
            await asyncio.to_thread(self._file.save, self._ledger)

        gone = [topic for topic in told if topic not in wanted]
        for topic in gone:
            await self._delete(topic, listening)
        for topic, node in wanted.items():
            await self._update(topic, node)
        self._forget(gone if listening else gone[:-_MAX_REMOVALS_KEPT])
        if listening:
            self._narrow_to(wanted)

    async def delete_if_stray(self, topic: str) -> None:
        """A config of one of this gateway's wearers that the ledger has let go of."""
        ours = messages.config_topic(self._prefix, f"{self._ledger.gateway}_")
        if topic.startswith(ours.removesuffix("/config")) and topic not in self._ledger.told:
            await self._bus.publish(topic, b"", confirm=True, retain=True)

    async def _delete(self, topic: str, listening: bool) -> None:
        self._sent.pop(topic, None)
        if listening:
            node = messages.stand_in(topic, self._ledger.told[topic])
            config = messages.config(node, self._ledger.gateway, ())
            await self._bus.publish(topic, config, confirm=True)
        if listening or topic not in self._deleted:
            await self._bus.publish(topic, b"", confirm=True, retain=True)
            self._deleted.add(topic)

    async def _update(self, topic: str, node: Node) -> None:
        config = messages.config(node, self._ledger.gateway, self._ledger.told[topic])
        if topic not in self._sent or self._sent[topic].config != config:
            self._deleted.discard(topic)
            await self._bus.publish(topic, config, confirm=True, retain=True)
            self._sent[topic] = _Sent(config)
        sent = self._sent[topic]
        if (now := time.monotonic()) >= sent.refresh_at:
            sent.states.clear()
            sent.refresh_at = now + sent.refresh_s
            sent.refresh_s = min(2 * sent.refresh_s, REFRESH_S)
        for entity in node.entities:
            if (state := messages.state(entity)) != sent.states.get(entity.key):
                await self._bus.publish(messages.state_topic(node.id, entity.key), state)
                sent.states[entity.key] = state

    def _forget(self, topics: Sequence[str]) -> None:
        for topic in topics:
            del self._ledger.told[topic]
            self._deleted.discard(topic)

    def _narrow_to(self, wanted: Mapping[str, Node]) -> None:
        for topic, node in wanted.items():
            self._ledger.told[topic] = sorted(map(messages.component_id, node.entities))
