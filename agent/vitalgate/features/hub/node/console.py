"""The hub's console: every gateway's health, and all their wearers together. It only shows."""

import asyncio
from collections import deque
from pathlib import Path
from typing import Annotated, Any, Protocol

import msgspec
from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles

from vitalgate.api import VitalgateError
from vitalgate.config.plugins import SILENT_ALARM
from vitalgate.config.settings import GatewaySettings
from vitalgate.features.hub.client import FAILURES
from vitalgate.features.hub.messages import Record
from vitalgate.features.hub.node.fleet import Fleet
from vitalgate.features.hub.node.shelf import EncryptedStream, Kept
from vitalgate.features.hub.node.watch import Watch
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.web import auth
from vitalgate.web.guard import Guard

_PAGES = Path(__file__).parents[1] / "static"
_DASHBOARD = Path(auth.__file__).parent / "static"
_NEWEST = 40
_ALARMS_AMONG = 100_000
_FIELDS = ("id", "t", "policy", "granted", "summary", "outcome")
router = APIRouter()


class Node(Protocol):
    settings: GatewaySettings
    storage: Storage
    health: Health
    watch: Watch
    fleet: Fleet | None


class Tail:
    """The newest of the journal. Only numbers are remembered, so what is erased is gone at once."""

    def __init__(self) -> None:
        self._alarms = deque[int](maxlen=_NEWEST)
        self._read = ("", 0)
        self._reading = asyncio.Lock()

    async def read(
        self, journal: EncryptedStream[Record]
    ) -> tuple[list[Kept[Record]], list[Kept[Record]]]:
        """Alarms, and all records, newest first."""
        async with self._reading:
            epoch, last = await journal.head()
            if epoch != self._read[0]:
                self._alarms.clear()
                self._read = epoch, max(last - _ALARMS_AMONG, 0)
            async for kept in journal.scan("*.alarm.*", self._read[1]):
                self._alarms.append(kept.sequence)
                self._read = epoch, kept.sequence
            self._read = epoch, max(last, self._read[1])
            alarms = await asyncio.gather(*map(journal.at, reversed(self._alarms)))
            newest = await asyncio.gather(*map(journal.at, range(last, max(last - _NEWEST, 0), -1)))
        return list(filter(None, alarms)), list(filter(None, newest))


def build_console(node: Node) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.state.gateway, app.state.tail = node, Tail()  # Logins are the dashboard's, in its store.
    app.include_router(auth.router)
    app.include_router(router)
    app.mount("/console", StaticFiles(directory=_PAGES))
    for name in ("base.css", "panels.css", "dom.js", "api.js", "icon.svg"):
        app.get(f"/{name}")(_serve(_DASHBOARD / name))
    app.get("/")(_serve(_PAGES / "index.html"))
    app.add_middleware(Guard, settings=node.settings.http)
    return app


def _serve(path: Path) -> Any:
    return lambda: FileResponse(path)


@router.get("/healthz")
async def healthz(request: Request) -> Response:
    """200 while the store can be read."""
    node: Node = request.app.state.gateway
    try:
        if node.fleet and await node.fleet.registry.shelf.head():
            return PlainTextResponse("ok\n")
    except FAILURES:
        pass
    return PlainTextResponse("the store is unavailable\n", 503)


@router.get("/api/fleet")
async def fleet(request: Request, session: Annotated[auth.Session, auth.STAFF]) -> Response:
    if not session.logged_in:  # Even on loopback, since it shows every site.
        raise HTTPException(401, "log in first: `vitalgate login` prints a link")
    node: Node = request.app.state.gateway
    picture: dict[str, Any] = {"name": node.settings.name, "store": False}
    revision, alarms, newest = None, list[Kept[Record]](), list[Kept[Record]]()
    try:
        if node.fleet:
            revision = (await node.fleet.directory.listings.head())[1]
            alarms, newest = await request.app.state.tail.read(
                node.fleet.archive.shelves["journal"]
            )
            picture["store"] = True
    except (*FAILURES, VitalgateError):
        pass
    hidden = () if session.responds else (SILENT_ALARM,)
    picture |= _gateways(node, revision)
    picture |= {"alarms": _entries(alarms, hidden), "decisions": _entries(newest, hidden)}
    picture["problems"] = node.health.problems()[:_NEWEST]
    return Response(msgspec.json.encode(picture), media_type="application/json")


def _gateways(node: Node, revision: int | None) -> dict[str, Any]:
    gateways, alerts, views = [], [], dict[str, list[dict[str, Any]]]()
    for name, ticket in sorted(node.watch.members.items()):
        gateway: dict[str, Any] = {"name": name, "role": ticket.role, "online": False}
        gateways.append(gateway)
        if heard := node.watch.of(name):
            status = heard.status
            shown = ("label", "version", "broker", "wearers", "unsent", "problems", "left_out")
            gateway |= {field: getattr(status, field) for field in shown}
            gateway |= {"online": heard.online, "silent_s": round(heard.silent_s)}
            gateway["behind"] = ticket.role != "reporter" and status.revision < (revision or 0)
            origin = {"gateway": name, "cut_off": not heard.online}
            alerts += [alert | origin for alert in status.alerts]
            for view, rows in status.views.items():
                views.setdefault(view, []).extend(row | origin for row in rows)
    return {"gateways": gateways, "alerts": alerts, "views": views}


def _entries(found: list[Kept[Record]], hidden: tuple[str, ...]) -> list[dict[str, Any]]:
    """Each entry once, as it last stood."""
    entries: dict[str, dict[str, Any]] = {}
    for kept in found:
        gateway, body = kept.subject.partition(".")[0], kept.value.body
        if body.get("policy") not in hidden:
            entry = {"gateway": gateway, **{name: body.get(name) for name in _FIELDS}}
            entries.setdefault(f"{gateway} {entry['id']} {entry['t']}", entry)
    return list(entries.values())
