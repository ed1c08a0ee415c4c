"""Routes for the flight recorder's files. One may show a silent alarm, so they need a responder."""

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from vitalgate.store.recordings import RecordingFile
from vitalgate.web.auth import RESPONDER, Caller, Running

router = APIRouter(tags=["watching"], dependencies=[RESPONDER])


@router.get("/api/recordings")
async def recordings(session: Caller, gateway: Running) -> list[RecordingFile]:
    """The raw minutes kept around falls, alarms and incidents, newest first."""
    return await gateway.storage.read(lambda store: store.recordings.all(session.audience))


@router.get("/api/recordings/{wearer}/{name}")
async def recording(wearer: str, name: str, session: Caller, gateway: Running) -> FileResponse:
    """One of them, as NPZ for `vitalgate analyze`."""
    reader = session.audience
    if path := await gateway.storage.read(lambda it: it.recordings.path(reader, wearer, name)):
        return FileResponse(path, filename=f"{wearer}-{name}")
    raise HTTPException(404, "There is no such recording.")
