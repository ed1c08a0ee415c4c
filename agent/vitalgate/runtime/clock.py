"""The one clock that the gateway reads, and how far its time of day can be believed."""

import asyncio
import ctypes
import math
import sys
import time
from pathlib import Path

from vitalgate.engine.notices import Notice, Notify
from vitalgate.store.disk import write_whole

FILE_NAME = "clock"
BEHIND_S = 300.0
"""A clock that is further behind a time already seen is wrong."""
_TIME_ERROR = 5  # What adjtimex(2) returns while no time server is being followed.
_LOOK_EVERY_S = 5.0
_SAVE_EVERY_S = 600.0
_BELIEVE_AFTER_S = 3600.0
STEP_S = 5.0


class Clock:
    """The machine's clocks. The test kit hands the gateway simulated ones in their place."""

    def time(self) -> float:
        """Unix seconds. A Pi may boot without knowing them, and have them set at any moment."""
        return time.time()

    def monotonic(self) -> float:
        """The event loop's time."""
        return time.monotonic()

    def is_synchronised(self) -> bool:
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


class KnownTime:
    """A time that has certainly passed, kept in a file and carried on by the monotonic clock.

    It follows a synchronised clock anywhere. It follows any other only forwards, and only once
    that has run for an hour without a step.
    """

    def __init__(self, data_dir: Path, clock: Clock, notify: Notify) -> None:
        self._clock = clock
        self._file = data_dir / FILE_NAME
        self._notify = notify
        self._steady_since = self._clock.monotonic()
        self._wall_base = self._clock.time() - self._clock.monotonic()
        self._base = (latest_known(data_dir) or self._clock.time()) - self._clock.monotonic()
        self.look()

    def not_before(self) -> float:
        return self._base + self._clock.monotonic()

    def look(self) -> None:
        wall_base = self._clock.time() - self._clock.monotonic()
        if abs(wall_base - self._wall_base) > STEP_S:
            self._steady_since = self._clock.monotonic()
        self._wall_base = wall_base
        if self._clock.is_synchronised():
            self._base = wall_base
        elif self._clock.monotonic() - self._steady_since > _BELIEVE_AFTER_S:
            self._base = max(self._base, wall_base)
        if self._base - wall_base > BEHIND_S:
            detail = f"the clock is at least {(self._base - wall_base) / 60:.0f} min behind; set it"
            self._notify(Notice("gateway", "wrong_clock", detail, refused=False))

    async def run(self) -> None:
        saved_at = -math.inf
        try:
            while True:
                self.look()
                if self._clock.monotonic() - saved_at > _SAVE_EVERY_S:
                    saved_at = self._clock.monotonic()
                    await asyncio.to_thread(self.save)
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            self.save()

    def save(self) -> None:
        try:
            write_whole(self._file, f"{self.not_before():.0f}\n".encode())
        except OSError as error:
            self._notify(Notice("clock", "store", str(error), refused=False))
