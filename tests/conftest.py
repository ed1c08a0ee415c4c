import os
from contextlib import ExitStack, closing
from itertools import count

import pytest
from hypothesis import settings

from benchmarks.recordings import DATA
from tests.rig.client import Band, Client
from tests.rig.processes import Daemon, Mosquitto, find_program
from vitalgate.api import testing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    if not DATA.is_dir():
        pytest.skip("the public recordings are absent; set VITALGATE_RECORDINGS to their folder")
    return DATA


def pytest_collection_modifyitems(config, items):
    """Each worker starts on an even share, so a long wait heads each, while the rest have work."""
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    waiting = [item for item in items if item.get_closest_marker("waits")][:workers]
    share = len(items) // workers
    items[:] = [item for item in items if item not in waiting]
    for number, item in enumerate(waiting):
        items.insert(number * (share + 1), item)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skipped test fails: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _no_real_data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "xdg"))


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def daemon(tmp_path, cleanup):
    """Makes a daemon, not yet started, which is stopped after the test."""

    def make(config=None, **options):
        made = Daemon(tmp_path, config, **options)
        cleanup.callback(made.stop)
        return made

    return make


@pytest.fixture
def gateway(tmp_path, cleanup):
    """Makes a whole gateway on simulated time, which is closed after the test."""
    folders = (tmp_path / f"gateway{number}" for number in count())
    return lambda config="", **options: cleanup.enter_context(
        testing.Gateway(next(folders), config, **options)
    )


@pytest.fixture
def mosquitto(tmp_path, cleanup):
    if not find_program("mosquitto"):
        pytest.skip("needs the system package mosquitto")

    def start(**options):
        broker = Mosquitto(tmp_path, **options).start()
        cleanup.callback(broker.stop)
        return broker

    return start


@pytest.fixture
def connect(cleanup):
    return lambda *arguments, **options: cleanup.enter_context(
        closing(Client(*arguments, **options))
    )


@pytest.fixture
def wear(cleanup):
    return lambda *arguments, **signals: cleanup.enter_context(closing(Band(*arguments, **signals)))
