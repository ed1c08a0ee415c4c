"""Routes for what people tell the gateway: forms about a wearer, and commands to a policy."""

from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel, Field, JsonValue

from vitalgate.api import Command
from vitalgate.web.auth import Caller, Running, Session
from vitalgate.web.feature import features_of

router = APIRouter(tags=["entering"])


class NewCommand(BaseModel):
    name: Annotated[str, Field(max_length=64)]
    wearer: Annotated[str | None, Field(max_length=96)] = None
    params: dict[str, JsonValue] = {}


def _require(session: Session, wearer: str | None, *, own: bool = True) -> None:
    if not (session.responds or (own and session.person is not None and session.person == wearer)):
        status = 403 if session.logged_in else 401
        raise HTTPException(status, "This needs the role admin or responder.")


@router.get("/api/forms")
async def forms(_: Caller, gateway: Running) -> dict[str, dict[str, Any]]:
    """What can be entered about a wearer, each form with its JSON schema."""
    return {
        name: {"label": form.label, "own": form.own, "schema": form.model.model_json_schema()}
        for name, form in gateway.facts.forms.items()
    }


@router.get("/api/wearers/{wearer}/facts")
async def facts(wearer: str, session: Caller, gateway: Running) -> list[dict[str, Any]]:
    """All that has been entered about a wearer, oldest first."""
    session.must_see(wearer)
    found = await gateway.storage.call(lambda store: store.facts.of(wearer))
    return [asdict(fact) for fact in found]


@router.post("/api/wearers/{wearer}/facts/{form}", status_code=201)
async def enter(
    wearer: str,
    form: str,
    value: dict[str, JsonValue],
    session: Caller,
    gateway: Running,
    request: Request,
) -> dict[str, Any]:
    """Fill in a form. The wearer need not have a sensor.

    With `casualty`, it is refused if that one has left, since the sensor may be on another.
    """
    known = gateway.facts.forms.get(form)
    _require(session, wearer, own=bool(known and known.own))
    for feature in features_of(request).values():
        feature.check_entry(request, wearer)
    return asdict(await gateway.facts.enter(wearer, form, value, session.author))


@router.post("/api/policies/{policy}/commands")
async def command(
    policy: str, new: NewCommand, session: Caller, gateway: Running
) -> list[dict[str, Any]]:
    """Tell a policy something, such as "acknowledge". The answer is what it decided."""
    _require(session, new.wearer)
    told = Command(
        name=new.name,
        wearer=new.wearer,
        params=new.params,
        by=session.author,
        own=not session.responds,
    )
    return [entry.as_json() for entry in await gateway.command(policy, told)]
