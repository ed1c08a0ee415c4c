"""Inputs that `make fuzz` found to be neither read nor refused."""

import numpy as np
import pytest

from tests.files.reading import KNOWN
from vitalgate.api import Frame, RefusedError, VitalgateError
from vitalgate.engine.intake.checks import check_frame
from vitalgate.store import backups, open_store


@pytest.fixture
def backup(tmp_path):
    with open_store(tmp_path / "old") as store:
        store.people.enroll("Ann")
    backups.back_up(tmp_path / "old", tmp_path / "backup.zip", None)
    return tmp_path / "backup.zip"


def restore(backup):
    backups.stage(backup, backup.parent / "new", backup.parent / "key")


def test_a_backup_whose_offsets_point_before_its_start(backup):
    backup.write_bytes(backup.read_bytes()[10:])
    with pytest.raises(VitalgateError, match="damaged"):
        restore(backup)


def test_a_frame_whose_last_offset_is_vast():
    frame = Frame("a", "ppg", 1.8e9, np.zeros(2), offsets_s=np.array([0, 1e308]))
    with pytest.raises(RefusedError):
        check_frame(frame, KNOWN, live=True)


def test_a_database_whose_schema_is_not_text(backup):
    database = backup.parent / "old/vitalgate.db"
    database.write_bytes(
        database.read_bytes().replace(b"CREATE TABLE pins", b"CREATE \xffABLE pins")
    )
    with pytest.raises(VitalgateError, match="vitalgate restore"), open_store(database.parent):
        pass
