"""Routes that only look: health, metrics, the live stream and the journal."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import PlainTextResponse, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from vitalgate.runtime.certificates import authority_file
from vitalgate.web.auth import ANYONE, STAFF, Caller, Running, session_of
from vitalgate.web.feed import Feed

router = APIRouter(tags=["watching"])
_LOOK_EVERY_S = 0.05
_LOOKS_PER_LOGIN_CHECK = 10


@router.get("/healthz")
async def healthz(gateway: Running) -> Response:
    """200 once ready, and 503 while the broker is away."""
    if gateway.bus.connected.is_set():
        return PlainTextResponse("ok\n")
    return PlainTextResponse("not connected to the broker\n", 503)


@router.get("/metrics", dependencies=[STAFF])
async def metrics(gateway: Running) -> Response:
    """Prometheus text."""
    return Response(generate_latest(gateway.health.registry), media_type=CONTENT_TYPE_LATEST)


@router.get("/ca.crt")
def authority(gateway: Running) -> Response:
    """The certificate of the gateway's own authority, for a device to trust."""
    try:
        certificate = authority_file(gateway.settings.data_dir).read_bytes()
    except OSError:
        raise HTTPException(404, "this gateway has no authority of its own") from None
    return Response(certificate, media_type="application/x-x509-ca-cert")


@router.get("/api/decisions")
async def decisions(
    session: Caller, gateway: Running, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> list[dict[str, Any]]:
    """The journal, newest first."""
    entries = await gateway.storage.read(
        lambda store: store.journal.recent(session.audience, limit, session.person)
    )
    return [entry.as_json() for entry in entries]


@router.get("/api/live", dependencies=[ANYONE], include_in_schema=False)
async def live(request: Request, gateway: Running, board: bool = False) -> Response:
    """The dashboard's stream. With `board` it is lean: no readings and no waveforms."""
    feed: Feed = request.app.state.feed

    async def events() -> AsyncIterator[bytes]:
        yield b"retry: 1000\n\n"
        sent = None
        while not gateway.stopping.is_set() and (session := await session_of(request, gateway)):
            for _ in range(_LOOKS_PER_LOGIN_CHECK):
                if (update := await feed.newest(session, lean=board)) is not sent:
                    sent = update
                    yield update.event
                await asyncio.sleep(_LOOK_EVERY_S)

    return StreamingResponse(events(), media_type="text/event-stream")
