"""Passes on the connections of gateways that cannot reach the hub themselves.

Only bytes are passed. They log in at the hub with their own tickets, over their own TLS.
"""

import asyncio
import random
from collections import Counter
from contextlib import suppress
from urllib.parse import urlsplit

from vitalgate.config.hub import Relay
from vitalgate.runtime.supervision.health import Health

_MAX_CONNECTIONS = 64
_MAX_EACH = 16
_CONNECT_S = 3.0
_SILENT_S = 180.0  # NATS pings more often than this.
_CHUNK_BYTES = 65_536


async def relay(settings: Relay, urls: list[str], health: Health) -> None:
    senders, tasks = Counter[str](), set[asyncio.Task[None]]()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        nonlocal senders
        sender = (writer.get_extra_info("peername") or ("",))[0]
        senders[sender] += 1
        try:
            if senders[sender] > _MAX_EACH or senders.total() > _MAX_CONNECTIONS:
                health.shed("relay", "connections")
            elif hub := await _connect(urls):
                await asyncio.gather(_pump(reader, hub[1]), _pump(hub[0], writer))
        finally:
            senders -= Counter([sender])
            writer.close()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks.add(task := asyncio.create_task(carry(reader, writer)))
        task.add_done_callback(tasks.discard)

    server = await asyncio.start_server(accept, settings.host, settings.port)
    try:
        await asyncio.Future()
    finally:
        server.close()
        for task in tasks:
            task.cancel()


async def _connect(urls: list[str]) -> tuple[asyncio.StreamReader, asyncio.StreamWriter] | None:
    for url in map(urlsplit, random.sample(urls, len(urls))):
        with suppress(OSError):
            return await asyncio.wait_for(
                asyncio.open_connection(url.hostname, url.port), _CONNECT_S
            )
    return None


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        with suppress(OSError):
            while chunk := await asyncio.wait_for(reader.read(_CHUNK_BYTES), _SILENT_S):
                writer.write(chunk)
                await asyncio.wait_for(writer.drain(), _SILENT_S)
    finally:
        writer.transport.abort()
