"""The route on which a device, such as a phone, posts its samples."""

import hmac
import time

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from starlette.requests import ClientDisconnect

from vitalgate.api import Push, RefusedError
from vitalgate.config.settings import is_loopback
from vitalgate.web.auth import Running

router = APIRouter(tags=["sensors"])
_MAX_PUSHES_PER_S = 50


@router.post("/push/{source}/{token}", response_class=PlainTextResponse)
async def push(source: str, token: str, request: Request, gateway: Running) -> Response:
    """Hand a body of at most 1 MiB to a source, such as `sensor_logger`, as the token's device."""
    await gateway.roster_sync.catch_up()
    peer = request.client.host if request.client else ""
    tokens = ((id, each.token or "") for id, each in gateway.host.roster.admissions.items())
    device = next(
        (id for id, own in tokens if hmac.compare_digest(own.encode(), token.encode())), None
    )
    if device is None:
        gateway.health.refuse(peer, RefusedError("token", "a push with an unknown token"))
        return PlainTextResponse("Unknown token. Add the device again in the dashboard.", 401)
    take = next((each.push for each in gateway.plugins.sources if each.name == source), None)
    if take is None:
        return PlainTextResponse("No source of that name takes pushes.", 404)
    if _too_fast(request.app.state.pushes, device):
        problem = f"a device may push {_MAX_PUSHES_PER_S} times a second; batch its samples"
        gateway.health.refuse(device, RefusedError("overload", problem))
        return PlainTextResponse(problem, 429)
    # Behind a proxy every peer is this machine, so the proxy's word on TLS is what counts.
    proxied = request.headers.get("x-forwarded-proto")
    direct = proxied is None and gateway.settings.http.names == []
    secure = gateway.settings.http.tls or (is_loopback(peer) and (direct or proxied == "https"))
    try:
        body = await request.body()
    except ClientDisconnect:  # A phone walked out of range.
        gateway.health.refuse(device, RefusedError("cut_off", "a push was cut off part of the way"))
        return PlainTextResponse("The body was cut off.", 400)
    pushed = Push(device=device, body=body, query=dict(request.query_params), secure=secure)
    status, text = take(gateway.inlet(source), pushed)
    return PlainTextResponse(text, status)


def _too_fast(counts: dict[str, tuple[int, int]], device: str) -> bool:
    second = int(time.monotonic())
    counted_in, count = counts.get(device, (second, 0))
    counts[device] = second, count + 1 if counted_in == second else 1
    return counts[device][1] > _MAX_PUSHES_PER_S
