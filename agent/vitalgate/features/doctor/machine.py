"""The clock and the disk."""

import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from vitalgate.features.doctor.result import Result, quoted
from vitalgate.runtime.clock import BEHIND_S, FILE_NAME, Clock, latest_known

_FULL_MB = 50
_LOW_MB = 500  # The embedded broker alone may keep 256 MB.
_SET_THE_CLOCK = (
    "with a network, `sudo timedatectl set-ntp true`; without, `sudo date -s 'YYYY-MM-DD HH:MM'`"
)


def check_clock(data_dir: Path) -> Iterator[Result]:
    now, latest = time.time(), latest_known(data_dir)
    if now < latest - BEHIND_S:
        detail = (
            f"it reads {_date(now)}, but the gateway has already seen {_date(latest)};"
            " doors with hours refuse"
        )
        fix = (
            f"set the clock: {_SET_THE_CLOCK}. If the later time is the wrong one, stop the"
            f" gateway and delete {quoted(data_dir / FILE_NAME)}"
        )
        yield Result("clock", "fail", detail, fix)
    elif Clock().is_synchronised():
        yield Result("clock", "ok", f"{_date(now)}, synchronised")
    else:
        fix = f"if that is wrong: {_SET_THE_CLOCK}, and fit a clock with a battery"
        yield Result("clock", "warn", f"{_date(now)}, not synchronised", fix)


def _date(t: float) -> str:
    try:
        return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M} UTC"
    except (OverflowError, OSError, ValueError):
        return f"Unix time {t:g}"


def nearest_existing(path: Path) -> Path:
    """The path, or the folder under which it would be made."""
    return next(each for each in (path, *path.absolute().parents) if each.exists())


def check_disk(data_dir: Path) -> Iterator[Result]:
    disk = os.statvfs(nearest_existing(data_dir))
    free_mb = disk.f_bavail * disk.f_frsize // 1_000_000
    detail = f"{free_mb:,} MB free for {data_dir}"
    make_room = (
        "make room (`sudo apt clean`, `sudo journalctl --vacuum-size=50M`), or cut keep_days"
    )
    if disk.f_flag & os.ST_RDONLY:
        fix = (
            "set data_dir to a writable disk. A failing SD card turns read-only: if `sudo dmesg`"
            " shows errors, copy the data to a new one"
        )
        yield Result("disk", "fail", f"{data_dir} is on a read-only file system", fix)
    elif disk.f_files and not disk.f_favail:
        yield Result("disk", "fail", f"{detail}, but no inodes", "delete files from that disk")
    elif free_mb < _LOW_MB:
        yield Result("disk", "fail" if free_mb < _FULL_MB else "warn", f"only {detail}", make_room)
    else:
        yield Result("disk", "ok", detail)
