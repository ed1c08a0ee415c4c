"""Tells systemd that the daemon is ready, and that it is still alive."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

_LONGEST_PAUSE_S = 5.0


async def report_to_systemd(status: Callable[[], Awaitable[str]], stopping: asyncio.Event) -> None:
    """Speaks sd_notify(3). Does nothing unless systemd is listening."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    watchdog_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
    pause_s = min(watchdog_s / 4 or _LONGEST_PAUSE_S, _LONGEST_PAUSE_S)
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        manager.connect("\0" + address[1:] if address.startswith("@") else address)
        await loop.sock_sendall(manager, b"READY=1")
        while not stopping.is_set():
            # If this loop or `status` is stuck, nothing is sent, and systemd steps in.
            news = f"WATCHDOG=1\nSTATUS={await status()}"
            await loop.sock_sendall(manager, news.encode())
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), pause_s)
