"""One ZIP file of what a gateway has stored, and putting it back."""

import errno
import fcntl
import lzma
import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from vitalgate.api import VitalgateError
from vitalgate.store import open_store
from vitalgate.store.database import FILE_NAME
from vitalgate.store.disk import KEY, LOCK, RECORDINGS, REPLACED, UNPACKING, replacing, sync
from vitalgate.store.recordings import files_in

_STAGED = "restoring"
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)


class InUseError(VitalgateError):
    """A gateway is running on the data folder."""


@contextmanager
def sole_use(data_dir: Path) -> Iterator[None]:
    with (data_dir / LOCK).open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InUseError(f"{data_dir}: another gateway is running on it") from None
        yield


def is_in_use(data_dir: Path) -> bool:
    with suppress(FileNotFoundError), (data_dir / LOCK).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def back_up(data_dir: Path, target: Path, key_file: Path | None) -> None:
    """One moment of the database, even while a gateway writes. It appears whole or not at all."""
    if not (data_dir / FILE_NAME).exists():
        raise VitalgateError(f"{data_dir}: nothing is stored here")
    if target.exists() and not zipfile.is_zipfile(target):
        raise VitalgateError(f"{target}: it exists and is not a backup; choose another name")
    if not target.parent.is_dir():
        raise VitalgateError(f"{target.parent}: no such folder")
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        copy = Path(name, FILE_NAME)
        with open_store(data_dir, read_only=True) as store, closing(sqlite3.connect(copy)) as db:
            store.db.backup(db)
            _check_pages(db, data_dir / FILE_NAME)
        with (
            replacing(target) as draft,
            zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
        ):
            archive.write(copy, FILE_NAME)
            if key_file and key_file.exists():
                archive.write(key_file, KEY)
            for path in files_in(data_dir / RECORDINGS):
                with suppress(FileNotFoundError):  # The gateway has pruned it meanwhile.
                    archive.write(path, path.relative_to(data_dir), zipfile.ZIP_STORED)


def stage(backup: Path, data_dir: Path, key_file: Path) -> None:
    """Unpack and check a backup beside the data, which stays as it is until `swap_in`."""
    if is_staged(data_dir):
        raise VitalgateError(f"{data_dir / _STAGED}: another restore is waiting; remove it")
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=UNPACKING, dir=data_dir) as name:
        folder = Path(name, _STAGED)
        _unpack(backup, folder)
        own_key = folder / KEY
        try:
            with open_store(folder, own_key if own_key.exists() else key_file) as store:
                _check_pages(store.db, backup)
                store.roster()  # This opens what is sealed, and so proves the key.
        except VitalgateError as error:
            raise VitalgateError(str(error).replace(str(folder / FILE_NAME), str(backup))) from None
        except (ValueError, TypeError, LookupError):  # A row that is sound only to SQLite.
            raise VitalgateError(f"{backup}: the database is damaged") from None
        if own_key.exists() and key_file.exists() and key_file.read_bytes() == own_key.read_bytes():
            own_key.unlink()
        elif own_key.exists() and key_file != data_dir / KEY:
            raise VitalgateError(f"{key_file}: not the backup's key; unzip {KEY} to there first")
        for path in [*folder.rglob("*"), folder]:
            path.chmod(0o700 if path.is_dir() else 0o600)
            sync(path)
        folder.rename(data_dir / _STAGED)
    sync(data_dir)


def is_staged(data_dir: Path) -> bool:
    return os.access(data_dir / _STAGED, os.F_OK)


def swap_in(data_dir: Path) -> None:
    """Or raise `InUseError`. Cut short at any point, it carries on when it is next called."""
    staged = data_dir / _STAGED
    with sole_use(data_dir):
        if (staged / FILE_NAME).exists():
            _set_aside(data_dir)
        if (staged / KEY).exists():
            if (data_dir / KEY).exists():
                (data_dir / KEY).replace(data_dir / f"{REPLACED}.key")
            (staged / KEY).replace(data_dir / KEY)
        if (staged / FILE_NAME).exists():
            (staged / FILE_NAME).replace(data_dir / FILE_NAME)
        for path in files_in(staged / RECORDINGS):
            place = data_dir / path.relative_to(staged)
            place.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.replace(place)
        sync(data_dir)
        shutil.rmtree(staged, ignore_errors=True)


def _set_aside(data_dir: Path) -> None:
    """The database that is being replaced is kept, with its log, in case that was a mistake."""
    if (data_dir / FILE_NAME).exists():
        (data_dir / f"{REPLACED}-wal").unlink(missing_ok=True)
        (data_dir / FILE_NAME).replace(data_dir / REPLACED)
    if (log := data_dir / f"{FILE_NAME}-wal").exists():
        log.replace(data_dir / f"{REPLACED}-wal")
    (data_dir / f"{FILE_NAME}-shm").unlink(missing_ok=True)


def _unpack(backup: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(backup) as archive:
            if FILE_NAME not in archive.namelist():
                raise VitalgateError(f"{backup}: not a backup; it has no {FILE_NAME}")
            wanted = [
                each
                for each in archive.infolist()
                if each.filename in (FILE_NAME, KEY) or each.filename.startswith(f"{RECORDINGS}/")
            ]
            if sum(each.file_size for each in wanted) > shutil.disk_usage(folder.parent).free:
                raise VitalgateError(f"{backup}: there is not enough free disk to unpack it")
            archive.extractall(folder, wanted)
    except (*_DAMAGE, OSError) as error:
        # A wrong offset is EINVAL, and bad bzip2 has no number. Any other is the disk's trouble.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise VitalgateError(f"{backup}: not a backup, or a damaged one") from None


def _check_pages(db: sqlite3.Connection, name: Path) -> None:
    if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
        raise VitalgateError(f"{name}: the database is damaged")
