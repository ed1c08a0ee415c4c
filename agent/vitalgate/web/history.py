"""A wearer's stored readings over HTTP. A month of them is far more than a Pi can hold at once."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

from vitalgate.runtime.storage import Storage
from vitalgate.store import Store
from vitalgate.web.auth import Caller, Running

router = APIRouter(tags=["watching"])
_READ_AT_ONCE_S = 3 * 3600.0


@router.get("/api/history/{wearer}", response_model=list[dict[str, Any]])
async def history(
    wearer: str, session: Caller, gateway: Running, since: Annotated[float, Query(ge=0)] = 0
) -> Response:
    """A wearer's stored readings from the Unix time `since`, oldest first."""
    session.must_see(wearer)
    await gateway.storage.flush()
    return StreamingResponse(_list(gateway.storage, wearer, since), media_type="application/json")


def with_history(fields: dict[str, Any], storage: Storage, wearer: str) -> Response:
    """These fields as a JSON object, and after them the wearer's whole `history`."""

    async def pieces() -> AsyncIterator[bytes]:
        yield msgspec.json.encode(fields | {"history": None}).removesuffix(b"null}")
        async for piece in _list(storage, wearer, 0.0):
            yield piece
        yield b"}"

    return StreamingResponse(pieces(), media_type="application/json")


async def _list(storage: Storage, wearer: str, since: float) -> AsyncIterator[bytes]:
    yield b"["
    comma = b""
    while stretch := await storage.read(partial(_next_stretch, wearer=wearer, since=since)):
        items, since = stretch
        if items:
            yield comma + items
            comma = b","
    yield b"]"


def _next_stretch(store: Store, wearer: str, since: float) -> tuple[bytes, float] | None:
    """Its readings as JSON with commas between, and when it ends."""
    if (first := store.history.first_from(since)) is None:
        return None
    until = first + _READ_AT_ONCE_S
    readings = store.history.of(wearer, first, until)
    return msgspec.json.encode(readings)[1:-1], until
