"""Keeps memory in hand: it collects garbage in portions, and restarts in order after a leak."""

import asyncio
import atexit
import ctypes
import gc
import os
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path

from vitalgate.runtime.supervision.health import Health
from vitalgate.runtime.supervision.watchdog import Watchdog, resident_bytes

_LOOK_EVERY_S = 1.0
_SHARE_OF_MACHINE = 0.75
_WEIGH_FROM = 0.5
_SHED_FROM = 0.8
_SHED_EVERY_S = 300.0
_BLAME_FROM_BYTES = 8e6
_RESTARTS_APART_S = 600.0
_WHY = "VITALGATE_RESTARTED_BECAUSE"
_WHOLE_EVERY_S = 600.0


class MemoryGuard:
    """The service that notices a leak, names the likely plugin, and restarts the gateway."""

    def __init__(
        self,
        limit_mb: float | None,
        health: Health,
        watchdog: Watchdog,
        shedders: Sequence[Callable[[], Awaitable[object]]],
        stopping: asyncio.Event,
    ) -> None:
        self._limit = limit_mb * 1e6 if limit_mb else _SHARE_OF_MACHINE * _machine_bytes()
        self._health = health
        self._watchdog = watchdog
        self._shedders = shedders
        self._stopping = stopping

    async def run(self) -> None:
        shed_from = restart_from = time.monotonic()
        if why := os.environ.pop(_WHY, None):
            self._health.warn("gateway", "memory", f"it restarted itself: {why}")
            restart_from += _RESTARTS_APART_S  # A limit that is too low must not keep it down.
        while not self._stopping.is_set():
            await asyncio.sleep(_LOOK_EVERY_S)
            resident = resident_bytes()
            # Weighing starts early, or a quick leak could be over before it was traced.
            self._watchdog.weighing = resident > _WEIGH_FROM * self._limit
            if resident <= _SHED_FROM * self._limit:
                continue
            self._health.warn("gateway", "memory", self._account())
            if time.monotonic() >= shed_from:
                shed_from = time.monotonic() + _SHED_EVERY_S
                await self._shed()
            elif resident_bytes() > self._limit and time.monotonic() >= restart_from:
                environment = os.environ | {_WHY: self._account()}
                command = [sys.executable, *sys.orig_argv[1:]]
                # Only a new process gives a leak back. It keeps this one's id, as systemd needs.
                atexit.register(os.execve, sys.executable, command, environment)
                self._stopping.set()

    async def _shed(self) -> None:
        for shed in self._shedders:
            await shed()
        gc.collect()
        with suppress(AttributeError):  # Only glibc has it.
            ctypes.CDLL(None).malloc_trim(0)

    def _account(self) -> str:
        text = f"memory is at {resident_bytes() / 1e6:.0f} MB of {self._limit / 1e6:.0f}"
        for plugin, grown in self._watchdog.grown.copy().most_common(1):
            if grown >= _BLAME_FROM_BYTES:
                return f"{text}; it grew by {grown / 1e6:.0f} MB while {plugin} ran"
        return f"{text} (max_memory_mb)"


def _machine_bytes() -> float:
    """Or what a container, or systemd's `MemoryMax`, allows."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError):
        group = Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        limits.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()))
    return min(limits)


class GarbageCollector:
    """A schedule that collects reference cycles in small portions.

    Python's own follows the growth in the number of objects. A crowd's readings only replace one
    another, so it lets seconds of them gather, then stops every thread for a tenth of a second.
    """

    def __init__(self) -> None:
        self._whole_at = time.monotonic()

    def collect(self) -> None:
        """Call it after each pass of the engine, while what that made is still in the cache."""
        if time.monotonic() - self._whole_at < _WHOLE_EVERY_S:
            gc.collect(0)
        else:
            self._whole_at = time.monotonic()
            gc.collect()
