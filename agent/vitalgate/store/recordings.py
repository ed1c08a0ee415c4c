"""The flight recorder's files, which `analyze` reads.

Each is `<wearer>/<time>-<cause>-<wearing>-<audience>.npz`. The name says what it hangs from, so
that it still does after a restore. In formats 1 and 2 the name ended with the cause.
"""

import errno
import re
import shutil
import sqlite3
import zipfile
from collections.abc import Collection, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import cast

import numpy as np

from vitalgate.api import Audience, Frame
from vitalgate.api._decisions import visible_to
from vitalgate.store.disk import DRAFT_SUFFIX
from vitalgate.store.recording_writer import RecordingWriter

_LEFT_FREE_BYTES = 16 << 20  # For the journal.
_STAMP = "%Y%m%dT%H%M%SZ"
_NAME = re.compile(r"(\d{8}T\d{6}Z)-(\w+)(?:-(\d+)-([a-z]+))?\.npz")
_BEGINS_WITHIN_S = 3600.0  # A migrated wearing begins at its first reading, not its first sample.


@dataclass(frozen=True)
class RecordingFile:
    """One recording, as it is listed."""

    wearer: str
    """The id that its wearing is found under."""
    name: str
    cause: str
    t: float
    """The Unix time of the recording's zero."""
    size: int
    wearing: int | None
    audience: Audience


def files_in(folder: Path) -> dict[Path, RecordingFile]:
    """Newest first, with only what their paths say."""
    found = {}
    for path in folder.glob("*/*.npz"):
        with suppress(OSError, ValueError):
            if named := _NAME.fullmatch(path.name):
                stamp, cause, wearing, audience = named.groups()
                found[path] = RecordingFile(
                    path.parent.name,
                    path.name,
                    cause,
                    datetime.strptime(stamp, _STAMP).replace(tzinfo=UTC).timestamp(),
                    path.stat().st_size,
                    int(wearing) if wearing else None,
                    # An old alarm's file does not say whether the alarm was silent.
                    cast(Audience, audience or ("responders" if cause == "alarm" else "everyone")),
                )
    return dict(sorted(found.items(), key=lambda each: -each[1].t))


class Recordings:
    """The folder of recordings. `save` and `prune` use no database, so any thread may call them."""

    def __init__(self, folder: Path, db: sqlite3.Connection) -> None:
        self._folder = folder
        self._db = db

    def save(
        self,
        wearer: str,
        wearing: int,
        cause: str,
        zero: float,
        frames: Iterable[Frame],
        audience: Audience = "everyone",
    ) -> None:
        """A later save with the same wearing, cause and `zero` replaces this one."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        if shutil.disk_usage(self._folder).free < _LEFT_FREE_BYTES:
            raise OSError(errno.ENOSPC, "the disk is nearly full, so no recording is kept")
        (folder := self._folder / wearer).mkdir(exist_ok=True)
        stamp = f"{datetime.fromtimestamp(zero, UTC):{_STAMP}}"
        with closing(RecordingWriter(folder)) as writer:
            for frame in frames:
                writer.add(replace(frame, t=frame.t - zero))
            if writer.signals:
                writer.save(folder / f"{stamp}-{cause}-{wearing}-{audience}.npz")

    def all(self, reader: Audience) -> list[RecordingFile]:
        """Newest first."""
        return [each for each in self._placed().values() if each.audience in visible_to(reader)]

    def path(self, reader: Audience, wearer: str, name: str) -> Path | None:
        for path, each in self._placed(name).items():
            if each.wearer == wearer and each.audience in visible_to(reader):
                return path
        return None

    def erase(self, wearings: Collection[int], wearers: Collection[str]) -> None:
        """Delete the files of these wearings, and those under these ids that hang from none."""
        for path, each in self._placed().items():
            if each.wearing in wearings or (each.wearing is None and path.parent.name in wearers):
                _delete(path)
        for draft in self._drafts():
            if draft.parent.name in wearers:
                _delete(draft)

    def prune(self, before: float, max_bytes: float) -> None:
        """Not during a `save`, whose draft it would take for one that a power cut left."""
        for draft in self._drafts():
            _delete(draft)
        total = 0
        for path, each in files_in(self._folder).items():
            total += each.size
            if each.t < before or total > max_bytes:
                _delete(path)

    def _drafts(self) -> list[Path]:
        return list(self._folder.glob(f"*/*{DRAFT_SUFFIX}"))

    def _placed(self, name: str | None = None) -> dict[Path, RecordingFile]:
        """Each under its wearing's present id. `wearing` is None if the database has lost it."""
        placed, query = {}, "SELECT wearer FROM bodies WHERE wearing = ?"
        for path, each in files_in(self._folder).items():
            if name in (None, each.name):
                wearing = each.wearing or self._wearing_of_old(path, each)
                if body := self._db.execute(query, (wearing,)).fetchone():
                    placed[path] = replace(each, wearer=body[0], wearing=wearing)
                else:
                    wearer = f"{each.wearer}@{wearing}" if wearing else each.wearer
                    placed[path] = replace(each, wearer=wearer, wearing=None)
        return placed

    def _wearing_of_old(self, path: Path, file: RecordingFile) -> int | None:
        """The first under its id that had not ended by its first sample."""
        found = self._db.execute(
            "SELECT id, ended FROM wearings WHERE wearer = ? AND began < ? AND id > 0 ORDER BY id",
            (file.wearer, file.t + _BEGINS_WITHIN_S),
        ).fetchall()
        t = file.t + (_first_sample_s(path) if len(found) > 1 else 0)
        lasting = (id for id, ended in found if ended is None or ended > t)
        return next(lasting, found[-1][0] if found else None)


def _first_sample_s(path: Path) -> float:
    """The zero may be a minute earlier, when someone else still had the sensor on."""
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as arrays:
        return min(float(arrays[name][0]) for name in arrays if name.endswith("_t"))
    return 0.0


def _delete(path: Path) -> None:
    path.unlink(missing_ok=True)
    with suppress(OSError):  # The folder's name is a wearer's, and goes with their last file.
        path.parent.rmdir()
