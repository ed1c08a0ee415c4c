"""Keeps the database within its limit, and off the last of the disk."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vitalgate.store import Store

RESERVE_BYTES = 32 << 20
"""History leaves this much for the journal, enrolments and lockouts."""
_BALLAST = "ballast"
_BALLAST_BYTES = 8 << 20  # A whole write-ahead log, and a few thousand decisions.
_LAST_BYTES = 1 << 20
_ROWS_AT_ONCE = 5000
_NEARLY = 0.9


def is_disk_full(store: "Store") -> bool:
    return shutil.disk_usage(store.data_dir).free < RESERVE_BYTES


def take_on_ballast(data_dir: Path) -> None:
    """Claim some disk without writing to it, since other programs leave no reserve."""
    path = data_dir / _BALLAST
    with suppress(OSError, AttributeError):  # Not every system can.
        if not path.exists() and shutil.disk_usage(data_dir).free > RESERVE_BYTES + _BALLAST_BYTES:
            path.touch(0o600)
            with path.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, _BALLAST_BYTES)


def drop_ballast_if_full(data_dir: Path) -> None:
    with suppress(OSError):
        if shutil.disk_usage(data_dir).free < _LAST_BYTES:
            (data_dir / _BALLAST).unlink()


def shrink_towards(store: "Store", limit_bytes: float) -> bool:
    """Drop some of the oldest history if the database is over its limit. True if any went."""
    return _used_bytes(store) > limit_bytes and store.history.drop_oldest(_ROWS_AT_ONCE) > 0


def is_nearly_at(store: "Store", limit_bytes: float) -> bool:
    return _used_bytes(store) > _NEARLY * limit_bytes


def _used_bytes(store: "Store") -> int:
    size, pages, free = (
        int(store.db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_size", "page_count", "freelist_count")
    )
    return (pages - free) * size


def thin_out_before(store: "Store", before: float) -> bool:
    """Drop some of the oldest history if there is much of it to prune. True if any went."""
    query = "SELECT 1 FROM history WHERE t < ? LIMIT 1 OFFSET ?"
    much = store.db.execute(query, (before, _ROWS_AT_ONCE)).fetchone()
    return bool(much) and store.history.drop_oldest(_ROWS_AT_ONCE) > 0
