"""The live stream's frames. Each is built once, however many screens are watching."""

import asyncio
import time
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import msgspec

from vitalgate.runtime.gateway import Gateway
from vitalgate.web.auth import Seat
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
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._pictures: dict[tuple[object, ...], Picture] = {}
        self._taking = asyncio.Lock()

    async def newest(self, seat: Seat, *, board: bool) -> Picture:
        """The same object until it is out of date, which a decision or an entry hastens."""
        audience = (seat.sees_all, seat.person, board)
        if not self._is_fresh(audience):
            async with self._taking:
                if not self._is_fresh(audience):
                    started, revisions = time.monotonic(), self._revisions()
                    state = msgspec.json.encode(await _state(self._gateway, seat, board))
                    took_s = time.monotonic() - started
                    event = b"data: " + state + b"\n\n"
                    self._pictures[audience] = Picture(event, revisions, started, took_s)
        return self._pictures[audience]

    def _revisions(self) -> tuple[int, ...]:
        gateway = self._gateway
        return gateway.dispatcher.revision, gateway.facts.revision, gateway.incidents.revision

    def _is_fresh(self, audience: tuple[object, ...]) -> bool:
        if (picture := self._pictures.get(audience)) is None:
            return False
        good_for_s = _EVERY_S
        if picture.revisions != self._revisions():
            good_for_s = min(_EVERY_S, max(_AFTER_A_CHANGE_S, picture.took_s / _MAX_SHARE))
        return time.monotonic() - picture.taken_at < max(good_for_s, picture.took_s + 0.05)


async def _state(gateway: Gateway, seat: Seat, board: bool) -> dict[str, Any]:
    dry = ", ".join(sorted(gateway.plugins.dry_run))
    banners = [gateway.settings.http.banner, dry and f"Dry run, nothing is carried out: {dry}"]
    state = {
        "name": gateway.settings.name,
        "banner": " · ".join(filter(None, banners)),
        "broker": gateway.bus.connected.is_set(),
        "revision": gateway.dispatcher.revision,
        "facts_revision": gateway.facts.revision,
        "board": _board(gateway) if seat.sees_all and gateway.incidents.ranks else None,
        "problems": gateway.health.problems()[:_PROBLEMS_SHOWN] if seat.sees_all else [],
    }
    if not board:
        ranking = gateway.dispatcher.latest.get(("ranking", "rank")) if seat.sees_all else None
        state["ranking"] = ranking.decision.params.get("order", []) if ranking else []
    return state | await gateway.host.call(partial(snapshot, only=seat.person, board=board))


def _board(gateway: Gateway) -> dict[str, Any]:
    desk = gateway.incidents
    return {
        "kit": desk.kit,
        "revision": desk.revision,
        "incident": desk.current and asdict(desk.current),
        "casualties": {wearer: each.id for wearer, each in desk.present.items()},
        "reused": desk.just_freed(),
        "attached": desk.attached,
        "servers": [target for _, target in desk.courier.routes],
    }
