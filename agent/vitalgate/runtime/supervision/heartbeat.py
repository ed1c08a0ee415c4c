"""Calls an outside URL while the gateway works, so that someone notices when it has died."""

import asyncio
import http.client
from contextlib import closing
from urllib.parse import urlsplit

from vitalgate.api import Reading
from vitalgate.config.settings import Heartbeat
from vitalgate.runtime.supervision.health import Health

_TIMEOUT_S = 10.0


def _call(url: str) -> str | None:
    """Gives what went wrong, in words that hold nothing of the URL. No redirect is followed."""
    parts = urlsplit(url)
    secure = parts.scheme == "https"
    connect = http.client.HTTPSConnection if secure else http.client.HTTPConnection
    try:
        with closing(connect(parts.netloc, timeout=_TIMEOUT_S)) as connection:
            connection.request("GET", (parts.path or "/") + (parts.query and f"?{parts.query}"))
            status = connection.getresponse().status
    except (OSError, ValueError, http.client.HTTPException) as error:
        return f"it could not be sent: {type(error).__name__}"
    return None if 200 <= status < 300 else f"the server answered {status}"


class HeartbeatService:
    """This service beats only after a pass of the engine, and while the broker is connected."""

    def __init__(self, settings: Heartbeat, connected: asyncio.Event, health: Health) -> None:
        self._settings = settings
        self._connected = connected
        self._health = health
        self._passed = asyncio.Event()

    def note_pass(self, _: list[Reading]) -> None:
        if self._connected.is_set():
            self._passed.set()

    async def run(self) -> None:
        while True:
            self._passed.clear()
            await self._passed.wait()
            if problem := await asyncio.to_thread(_call, self._settings.url.get_secret_value()):
                self._health.warn("heartbeat", "unreachable", problem)
            await asyncio.sleep(self._settings.every_s)
