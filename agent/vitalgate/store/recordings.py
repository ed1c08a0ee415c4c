"""The flight recorder's files: `<wearer>/<time>-<cause>.npz`, which `analyze` reads."""

import errno
import re
import shutil
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from vitalgate.api import Frame
from vitalgate.engine.intake.checks import DEVICE_ID
from vitalgate.store.disk import DRAFT_SUFFIX
from vitalgate.store.recording_writer import RecordingWriter

_LEFT_FREE_BYTES = 16 << 20  # For the journal.
_STAMP = "%Y%m%dT%H%M%SZ"
_NAME = re.compile(r"(\d{8}T\d{6}Z)-(\w+)\.npz")


@dataclass(frozen=True)
class RecordingFile:
    wearer: str
    name: str
    cause: str
    t: float
    """The Unix time of the recording's zero."""
    size: int


class Recordings:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, wearer: str, cause: str, zero: float, frames: Iterable[Frame]) -> None:
        """A later save with the same `zero` and cause replaces this one."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        if shutil.disk_usage(self._folder).free < _LEFT_FREE_BYTES:
            raise OSError(errno.ENOSPC, "the disk is nearly full, so no recording is kept")
        (folder := self._folder / wearer).mkdir(exist_ok=True)
        with closing(RecordingWriter(folder)) as tape:
            for frame in frames:
                tape.add(replace(frame, t=frame.t - zero))
            if tape.signals:
                tape.save(folder / f"{datetime.fromtimestamp(zero, UTC):{_STAMP}}-{cause}.npz")

    def all(self) -> list[RecordingFile]:
        """Newest first."""
        found = []
        for path in self._folder.glob("*/*.npz"):
            with suppress(OSError, ValueError):
                if named := _NAME.fullmatch(path.name):
                    t = datetime.strptime(named[1], _STAMP).replace(tzinfo=UTC).timestamp()
                    found.append(
                        RecordingFile(path.parent.name, named[0], named[2], t, path.stat().st_size)
                    )
        return sorted(found, key=lambda each: -each.t)

    def path(self, wearer: str, name: str) -> Path | None:
        path = self._folder / wearer / name
        plain = DEVICE_ID.fullmatch(wearer) and _NAME.fullmatch(name)
        return path if plain and path.is_file() else None

    def delete(self, wearers: Iterable[str]) -> None:
        for wearer in filter(DEVICE_ID.fullmatch, wearers):
            with suppress(FileNotFoundError):
                shutil.rmtree(self._folder / wearer)

    def prune(self, before: float, max_bytes: float) -> None:
        """Not during a `save`, whose draft it would take for one that a power cut left."""
        for draft in self._folder.glob(f"*/*{DRAFT_SUFFIX}"):
            draft.unlink(missing_ok=True)
        total = 0
        for each in self.all():
            total += each.size
            if each.t < before or total > max_bytes:
                (self._folder / each.wearer / each.name).unlink(missing_ok=True)
                with suppress(OSError):
                    (self._folder / each.wearer).rmdir()
