"""An upload that is still waiting when its band changes hands. The samples are simulated."""

import asyncio
import time
from contextlib import closing

import numpy as np
import pytest

from vitalgate.api import Frame
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.runtime import backlog
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.runtime.supervision.watchdog import Watchdog
from vitalgate.store import open_store, privacy
from vitalgate_plugins.detectors.vitals import vitalgate_detectors


@pytest.mark.parametrize(
    ("meanwhile", "kept_for"),
    [
        (lambda store: None, {"ann"}),
        (lambda store: privacy.erase(store, "Ann"), set()),
        (lambda store: store.devices.pair("band", ["Bob"], signed=False), set()),
    ],
)
async def test_it_is_kept_for_its_wearer_or_for_no_one(
    tmp_path, monkeypatch, cleanup, meanwhile, kept_for
):
    monkeypatch.setattr(backlog, "_QUIET_S", 0)
    monkeypatch.setattr(backlog, "_LOOK_EVERY_S", 0)
    store = cleanup.enter_context(open_store(tmp_path))
    for name in ("Ann", "Bob"):
        store.people.enroll(name)
    store.devices.pair("band", ["Ann"], signed=False)
    plan, health = Plan(vitalgate_detectors()), Health()
    host = EngineHost(lambda roster: Engine(plan, roster=roster), store.roster(), health, time.time)
    storage = Storage(store, 8, health)
    cleanup.enter_context(closing(host))
    cleanup.enter_context(closing(storage))
    uploads = backlog.Backlog(plan, host, storage, health, Watchdog())

    uploads.put(Frame("band", "spo2", time.time() - 600, np.full(60, 97.0), 1, stored=True))
    meanwhile(store)
    await host.set_roster(store.roster())
    reading = asyncio.create_task(uploads.run())
    while uploads._size and not reading.done():
        await asyncio.sleep(0.01)
    assert reading.cancel()
    assert {wearer for (wearer,) in store.db.execute("SELECT wearer FROM history")} == kept_for
