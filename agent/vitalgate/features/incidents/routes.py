"""Routes for incidents, their casualties and the hand-over."""

import asyncio
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, StringConstraints

from vitalgate.engine.intake.checks import DEVICE_ID
from vitalgate.features.incidents import mist
from vitalgate.features.incidents.courier import POLICY
from vitalgate.features.incidents.desk import IncidentDesk
from vitalgate.features.incidents.exports import EXPORTS, Format
from vitalgate.features.incidents.records import Record
from vitalgate.features.incidents.timeline import departure, events
from vitalgate.runtime.gateway import Gateway
from vitalgate.web.auth import RESPONDER, STAFF, Session
from vitalgate.web.feature import Feature, features_of

router = APIRouter(tags=["incidents"])


async def _desk(request: Request) -> IncidentDesk:
    desk: IncidentDesk = features_of(request)["incidents"].part
    return desk


Desk = Annotated[IncidentDesk, Depends(_desk)]
Responder = Annotated[Session, RESPONDER]
Device = Annotated[str, Path(pattern=f"^(?:{DEVICE_ID.pattern})$")]
Zone = Annotated[str, Query(max_length=64, description="The time zone of a MIST sheet.")]


class Naming(BaseModel):
    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=80)]


class HandOver(BaseModel):
    to: Annotated[str, StringConstraints(strip_whitespace=True, max_length=80)] = ""
    send: bool = True


@router.get("/api/incidents", dependencies=[STAFF])
async def incidents(desk: Desk) -> list[dict[str, Any]]:
    """Every incident, newest first."""
    return [asdict(each) for each in await desk.gateway.storage.call(lambda s: s.incidents.all())]


@router.post("/api/incidents", dependencies=[RESPONDER])
async def open_incident(naming: Naming, desk: Desk) -> dict[str, Any]:
    """Open an incident with everyone on the board, or rename the one that is open."""
    return asdict(await desk.open(naming.name))


@router.post("/api/incidents/{id}/close", status_code=204)
async def close_incident(id: int, session: Responder, desk: Desk) -> None:
    """Archive everyone who is still on the board, and free their sensors."""
    await desk.close(id, session.author)


@router.get("/api/incidents/{id}/casualties", dependencies=[STAFF])
async def casualties(id: int, desk: Desk) -> list[dict[str, Any]]:
    """Who is or was in an incident, and how the sending of each record stands."""
    deliveries = await desk.courier.deliveries()
    return [
        {name: getattr(each, name) for name in ("id", "wearer", "title", "triage", "crew", "until")}
        | {"status": departure(each), "deliveries": deliveries.get(each.id, {})}
        for each in await _in_incident(id, desk)
    ]


@router.get("/api/incidents/{id}/export/{format}", dependencies=[RESPONDER])
async def export_incident(id: int, format: Format, desk: Desk, zone: Zone = "") -> Response:
    """Every record of an incident, open or closed."""
    records = await _in_incident(id, desk)
    return await _export(records, format, f"incident-{id}", _time_zone(zone, desk))


@router.post("/api/wearers/{wearer}/casualty", dependencies=[RESPONDER])
async def casualty_on(wearer: str, desk: Desk) -> dict[str, Any]:
    """The casualty that a wearer on the board is now. If no incident is open, one opens."""
    return asdict(await desk.casualty_on(wearer))


@router.put("/api/wearers/{wearer}/sensors/{device}", dependencies=[RESPONDER], status_code=204)
async def attach_sensor(wearer: str, device: Device, desk: Desk) -> None:
    """Count a further unpaired sensor as this casualty's."""
    await desk.attach(device, wearer)


@router.delete("/api/wearers/{wearer}/sensors/{device}", dependencies=[RESPONDER], status_code=204)
async def detach_sensor(wearer: str, device: Device, desk: Desk) -> None:
    """Take a further sensor off this casualty."""
    if desk.attached.get(device) == wearer:
        await desk.attach(device, None)


@router.get("/api/casualties/{id}", dependencies=[STAFF])
async def casualty(id: str, desk: Desk) -> dict[str, Any]:
    """A casualty's details, vital signs and log."""
    (record,) = await _one(id, desk)
    return {
        "details": record.entered("casualty"),
        "observations": [each._asdict() for each in record.observations()],
        "events": [each._asdict() for each in events(record)],
    }


@router.get("/api/casualties/{id}/export/{format}", dependencies=[RESPONDER])
async def export_casualty(id: str, format: Format, desk: Desk, zone: Zone = "") -> Response:
    """One casualty's record, before or after they have left."""
    records = await _one(id, desk)
    return await _export(records, format, f"casualty-{records[0].id[:8]}", _time_zone(zone, desk))


@router.post("/api/casualties/{id}/hand-over", status_code=204)
async def hand_over(id: str, how: HandOver, session: Responder, desk: Desk) -> None:
    """Archive the record, send it to the configured servers, and free the sensors."""
    await desk.hand_over(id, how.to, session.author, send=how.send)


@router.post("/api/casualties/{id}/remove", status_code=204)
async def remove_casualty(id: str, session: Responder, desk: Desk) -> None:
    """Archive the record and free the sensors, with no hand-over."""
    await desk.hand_over(id, None, session.author, send=False)


@router.post("/api/casualties/{id}/send", dependencies=[RESPONDER], status_code=204)
async def send_record(id: str, desk: Desk) -> None:
    """Send an archived record to the configured servers, even if they have had it."""
    await desk.courier.send_again(id)


async def _one(id: str, desk: Desk) -> list[Record]:
    return await desk.records(lambda store: [store.incidents.casualty(id)])


async def _in_incident(id: int, desk: Desk) -> list[Record]:
    return await desk.records(lambda s: s.incidents.casualties(s.incidents.get(id).id))


def _time_zone(name: str, desk: Desk) -> ZoneInfo:
    """One that is not known here gives way to the gateway's own. The sheet says which it has."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return desk.gateway.settings.time_zone


async def _export(records: Sequence[Record], format: Format, name: str, zone: ZoneInfo) -> Response:
    if format == "mist":
        return HTMLResponse(await asyncio.to_thread(mist.sheets, records, zone, served=True))
    export = EXPORTS[format]
    headers = {"Content-Disposition": f'attachment; filename="{name}{export.suffix}"'}
    text = await asyncio.to_thread(export.write, records)
    return Response(text, headers=headers, media_type=export.media_type)


async def incidents_feature(gateway: Gateway) -> Feature:
    desk = IncidentDesk(gateway)
    await desk.recover()
    if gateway.settings.dry_run:
        gateway.dry_run.add(POLICY)

    def live(session: Session) -> dict[str, Any]:
        board = {
            "kit": desk.kit,
            "revision": desk.revision,
            "incident": desk.current and asdict(desk.current),
            "casualties": {wearer: each.id for wearer, each in desk.present.items()},
            "reused": desk.just_freed(),
            "attached": desk.attached,
            "servers": [target for _, target in desk.courier.routes],
        }
        return {"board": board if session.sees_all and desk.ranks else None}

    def check_entry(request: Request, wearer: str) -> None:
        casualty, present = request.query_params.get("casualty"), desk.present.get(wearer)
        if casualty and not (present and present.id == casualty):
            raise HTTPException(409, "Not saved: this casualty has left the board.")

    return Feature(
        name="incidents",
        services={"incidents": desk.run},
        routers=[router],
        package=__package__,
        part=desk,
        live=live,
        revision=lambda: desk.revision,
        check_entry=check_entry,
    )
