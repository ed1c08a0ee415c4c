"""The live stream's frames. Each is built once, however many screens are watching."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from vitalgate.runtime.gateway import Gateway
from vitalgate.web.auth import Session
from vitalgate.web.feature import Feature
from vitalgate.web.snapshot import snapshot

_EVERY_S = 0.5
_AFTER_A_CHANGE_S = 0.1
_MAX_SHARE = 0.25  # Of the time, however fast things change.
_PROBLEMS_SHOWN = 30


@dataclass(frozen=True, eq=False)
class Picture:
    event: bytes
    revisions: tuple[int, ...]
    taken_at: float
    took_s: float


class Feed:
    def __init__(self, gateway: Gateway, features: Sequence[Feature]) -> None:
        self._features = features
        self._gateway = gateway
        self._pictures: dict[tuple[object, ...], Picture] = {}
        self._taking = asyncio.Lock()

    async def newest(self, session: Session, *, board: bool) -> Picture:
        """The same object until it is out of date, which a decision or an entry hastens."""
        audience = (session.audience, session.person, board)
        if not self._is_fresh(audience):
            async with self._taking:
                if not self._is_fresh(audience):
                    started, revisions = self._gateway.clock.monotonic(), self._revisions()
                    state = msgspec.json.encode(
                        await _state(self._gateway, self._features, session, board)
                    )
                    took_s = self._gateway.clock.monotonic() - started
                    event = b"data: " + state + b"\n\n"
                    self._pictures[audience] = Picture(event, revisions, started, took_s)
        return self._pictures[audience]

    def _revisions(self) -> tuple[int, ...]:
        gateway = self._gateway
        return (
            gateway.dispatcher.revision,
            gateway.facts.revision,
            *(each.revision() for each in self._features),
        )

    def _is_fresh(self, audience: tuple[object, ...]) -> bool:
        if (picture := self._pictures.get(audience)) is None:
            return False
        good_for_s = _EVERY_S
        if picture.revisions != self._revisions():
            good_for_s = min(_EVERY_S, max(_AFTER_A_CHANGE_S, picture.took_s / _MAX_SHARE))
        return self._gateway.clock.monotonic() - picture.taken_at < max(
            good_for_s, picture.took_s + 0.05
        )


async def _state(
    gateway: Gateway, features: Sequence[Feature], session: Session, board: bool
) -> dict[str, Any]:
    dry = ", ".join(sorted(gateway.plugins.dry_run))
    banners = [gateway.settings.http.banner, dry and f"Dry run, nothing is carried out: {dry}"]
    state = {
        "name": gateway.settings.name,
        "banner": " · ".join(filter(None, banners)),
        "broker": gateway.bus.connected.is_set(),
        "revision": gateway.dispatcher.revision,
        "facts_revision": gateway.facts.revision,
        "problems": gateway.health.problems()[:_PROBLEMS_SHOWN] if session.sees_all else [],
    }
    for feature in features:
        state |= feature.live(session)
    return state | await gateway.host.call(
        partial(snapshot, reader=session.audience, only=session.person, board=board)
    )
