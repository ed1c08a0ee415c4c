"""The route on which a door's reader or a till asks over HTTP."""

import hmac
from typing import Any

from fastapi import APIRouter, HTTPException, Request

from vitalgate.api import RefusedError
from vitalgate.api._wire import parse_request
from vitalgate.web.auth import Running, bearer

router = APIRouter(tags=["terminals"])
_WAIT_FOR_OUTCOME_S = 15.0
_REQUEST = {
    "type": "object",
    "required": ["id", "t"],
    "properties": {"id": {"type": "string"}, "t": {"type": "number"}, "wearer": {"type": "string"}},
    "additionalProperties": {"description": "The policy's own fields, such as pin or amount."},
}
_BODY = {
    "requestBody": {"required": True, "content": {"application/json": {"schema": _REQUEST}}},
    "security": [{"HTTPBearer": []}],
}


@router.post("/api/request/{terminal_id}", openapi_extra=_BODY)
async def ask(terminal_id: str, request: Request, gateway: Running) -> dict[str, Any]:
    """Ask a policy, with the terminal's key as the bearer token. Asking again is safe.

    Returns the decision, with its outcome if that comes in time.
    """
    await gateway.roster_sync.catch_up()  # So that a key ends the moment that it is removed.
    terminal = gateway.host.roster.terminals.get(terminal_id)
    if terminal is None or not hmac.compare_digest(bearer(request).encode(), terminal.key):
        gateway.health.refuse(terminal_id, RefusedError("signature", "a wrong terminal or key"))
        raise HTTPException(401, "send the terminal's key as a bearer token")
    try:
        entries = await gateway.answer(parse_request(await request.body(), terminal))
    except RefusedError as error:
        gateway.health.refuse(terminal_id, error)
        raise HTTPException(503 if error.cause == "unavailable" else 400, str(error)) from None
    if not entries:  # A report, such as a band's distance, that called for no decision.
        return {}
    return (await gateway.dispatcher.settled(entries[0], _WAIT_FOR_OUTCOME_S)).as_json()
