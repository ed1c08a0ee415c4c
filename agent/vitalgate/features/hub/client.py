"""A NATS connection, which its owner makes anew whenever it is lost."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from vitalgate.api import VitalgateError

try:
    from nats.aio.client import Client
    from nats.errors import Error as NatsError
except ImportError:
    raise VitalgateError("a fleet needs `pip install 'vitalgate[hub]'`") from None

__all__ = ["FAILURES", "Client", "connected", "free_local_port"]
FAILURES = (NatsError, OSError, TimeoutError)


class _Steady(Client):
    async def _process_msg(self, *parts: Any, **named: Any) -> None:
        """A sender chooses its reply subject. One that is not UTF-8 would end all reading."""
        with suppress(UnicodeDecodeError):
            await super()._process_msg(*parts, **named)


def free_local_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@asynccontextmanager
async def connected(urls: list[str], **options: Any) -> AsyncIterator[Client]:
    """It never reconnects by itself, since it would then send what it had queued, however old."""

    async def quiet(_: Exception) -> None:
        """The call that is affected fails too."""

    for url in urls:
        client = _Steady()
        try:
            await client.connect(
                url, allow_reconnect=False, error_cb=quiet, ping_interval=10, **options
            )
            break
        except FAILURES:
            if url == urls[-1]:
                raise
    try:
        yield client
    finally:
        with suppress(*FAILURES):
            await client.close()
