"""Routes for the flight recorder's files. One may show a silent alarm, so they need a responder."""

import asyncio

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from vitalgate.store.recordings import RecordingFile
from vitalgate.web.auth import RESPONDER, Running

router = APIRouter(tags=["watching"], dependencies=[RESPONDER])


@router.get("/api/recordings")
async def recordings(gateway: Running) -> list[RecordingFile]:
    """The raw minutes kept around falls, alarms and incidents, newest first."""
    return await asyncio.to_thread(gateway.recordings.all)


@router.get("/api/recordings/{wearer}/{name}")
def recording(wearer: str, name: str, gateway: Running) -> FileResponse:
    """One of them, as NPZ for `vitalgate analyze`."""
    if path := gateway.recordings.path(wearer, name):
        return FileResponse(path, filename=f"{wearer}-{name}")
    raise HTTPException(404, "There is no such recording.")
