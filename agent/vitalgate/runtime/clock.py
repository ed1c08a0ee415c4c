"""How far the time of day can be believed, on a machine that may boot without knowing it."""

import asyncio
import ctypes
import math
import sys
import time
from pathlib import Path

from vitalgate.engine.notices import Notice
from vitalgate.runtime.supervision.health import Health
from vitalgate.store.disk import write_whole

FILE_NAME = "clock"
BEHIND_S = 300.0
"""A clock that is further behind a time already seen is wrong."""
_TIME_ERROR = 5  # What adjtimex(2) returns while no time server is being followed.
_LOOK_EVERY_S = 5.0
_SAVE_EVERY_S = 600.0
_BELIEVE_AFTER_S = 3600.0
_STEP_S = 5.0


def is_synchronised() -> bool:
    if sys.platform != "linux":
        return False
    nothing_to_set = ctypes.create_string_buffer(512)
    return ctypes.CDLL(None).adjtimex(nothing_to_set) not in (-1, _TIME_ERROR)


def latest_known(data_dir: Path) -> float:
    """The latest time that a gateway in this folder was sure of, or 0."""
    try:
        known = float((data_dir / FILE_NAME).read_text())
    except (OSError, ValueError):
        return 0.0
    return known if math.isfinite(known) else 0.0


class WallClock:
    """Keeps a time that has certainly passed, and carries it on by the monotonic clock.

    It follows a synchronised clock anywhere. It follows any other only forwards, and only once
    that has run for an hour without a step.
    """

    def __init__(self, data_dir: Path, health: Health) -> None:
        self._file = data_dir / FILE_NAME
        self._health = health
        self._steady_since = time.monotonic()
        self._wall_base = time.time() - time.monotonic()
        self._base = (latest_known(data_dir) or time.time()) - time.monotonic()
        self.look()

    def not_before(self) -> float:
        return self._base + time.monotonic()

    def look(self) -> None:
        wall_base = time.time() - time.monotonic()
        if abs(wall_base - self._wall_base) > _STEP_S:
            self._steady_since = time.monotonic()
        self._wall_base = wall_base
        if is_synchronised():
            self._base = wall_base
        elif time.monotonic() - self._steady_since > _BELIEVE_AFTER_S:
            self._base = max(self._base, wall_base)
        if self._base - wall_base > BEHIND_S:
            detail = f"the clock is at least {(self._base - wall_base) / 60:.0f} min behind; set it"
            self._health.notice(Notice("gateway", "wrong_clock", detail, refused=False))

    async def run(self) -> None:
        saved_at = -math.inf
        try:
            while True:
                self.look()
                if time.monotonic() - saved_at > _SAVE_EVERY_S:
                    saved_at = time.monotonic()
                    await asyncio.to_thread(self.save)
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            self.save()

    def save(self) -> None:
        try:
            write_whole(self._file, f"{self.not_before():.0f}\n".encode())
        except OSError as error:
            self._health.notice(Notice("clock", "store", str(error), refused=False))
