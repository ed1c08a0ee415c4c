"""Memory over a simulated week, and what a simulated day of ten wearers writes to the disk.

    python -m benchmarks.week [--days N] [--keep-days N]

One simulated wearer goes through the real engine, with every detector and policy, in frames of
10 s and a pass a minute. Their readings and decisions are stored ten times over, under ten ids, by
the real store on the daemon's schedule. Bytes are the kernel's count for the process, so the
write-ahead log and its checkpoints are in them; the file system's own journal, logs and the
broker's files are not. The days after `--keep-days` show a gateway that deletes as much as it adds.
"""

import argparse
import asyncio
import gc
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import psutil

from tests.rig.simulated import resident_template
from vitalgate.api import Frame, Outcome
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.core import Engine
from vitalgate.features.reports.archive import Archive, Summariser
from vitalgate.runtime.clock import WallClock
from vitalgate.runtime.recorder import FlightRecorder
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import open_store
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, Walker, resting

DAY, START, FRAME_S, RATE_HZ, LOOP_S = 86_400, 1_799_971_200, 10, 50, 3600
PASS_S = 60
WEARERS = [f"copy-{number}" for number in range(10)]
DONE = Outcome("confirmed", ok=True)
CONFIG = """
time_zone = "UTC"
[plugins.zigbee2mqtt]
locks.lock.topic = "zigbee2mqtt/door"
thermostats.heating.topic = "zigbee2mqtt/heating"
[plugins.access.doors.front]
lock = "lock"
allow = ["Ann"]
[plugins.comfort.rooms.lounge]
thermostat = "heating"
prefer_c = { Ann = 20.5 }
[plugins.payment.tills.cafe]
gateway = "bank"
currency = "eur"
max_amount = 5000
daily_limit = 5000
[plugins.payment_webhook.gateways.bank]
url = "http://127.0.0.1:9/never-called"
secret = { file = "secret" }
[plugins.ranking]
casualties = ["*"]
[plugins.gpsd]
device = "gps"
[plugins.vehicle]
drivers = ["*"]
"""


class Body:
    """Sleeps from 23:00 to 07:00, and by day walks for five minutes in every hour."""

    def __init__(self):
        t = np.arange(LOOP_S * RATE_HZ) / RATE_HZ
        self.pulses = {bpm: Heart(1, bpm).ppg(t) for bpm in (56, 72)}
        self.still, self.walk = resting(t), Walker(RESIDENT_SEED).accel(t[: 300 * RATE_HZ])

    def frames(self, t):
        awake, second = 7 <= t % DAY / 3600 < 23, t % LOOP_S
        part = slice(second * RATE_HZ, (second + FRAME_S) * RATE_HZ)
        motion = self.walk if awake and second < 300 else self.still
        pulse = self.pulses[72 if awake else 56][part]
        for signal, samples in (("accel", motion[part]), ("ppg_ir", pulse), ("ppg_red", pulse)):
            yield Frame("band", signal, t, samples, RATE_HZ, authentic=True)
        yield Frame("band", "skin_temp", t + FRAME_S - 1, np.array([33 + second / LOOP_S]))


def journal(decisions, store):
    for wearer in WEARERS:  # A transaction for each, and another for its outcome.
        if wearer != WEARERS[0]:  # A vehicle has one driver.
            decisions = [each for each in decisions if each.policy != "vehicle"]
        copies = [replace(it, wearer=wearer, key=it.key and it.key + wearer) for it in decisions]
        for entry in store.journal.record(copies):
            if entry.outcome:
                store.journal.settle(entry.id, DONE)


def each_minute(engine, store):
    """What the daemon writes beside the history: the bands' counters, and trackers' memos."""
    store.devices.save_counters(engine.wearers.counters)
    unsaved = engine.wearers.dossiers.by_wearer["ann"].unsaved
    if memos := [(id, name, text) for id in WEARERS for name, text in unsaved.items()]:
        store.facts.keep_memos(memos)
    unsaved.clear()


async def live(folder, store, days, keep_days, clock):
    (folder / "secret").write_text("never used " * 4)
    (folder / "config.toml").write_text(f'data_dir = "{store.data_dir}"\n{CONFIG}')
    config = ConfigFile(folder / "config.toml")
    plugins, health, body, process = Plugins(config), Health(), Body(), psutil.Process()
    storage = Storage(store, keep_days, health, clock.time)
    add = store.history.add
    store.history.add = lambda kept, expired_before: add(
        (replace(it, wearer=id) for it in kept for id in WEARERS), expired_before
    )
    summariser = Summariser(
        Archive(config.gateway.data_dir, plugins.plan.kinds), config.time_zone, storage
    )
    wall_clock, troubles = WallClock(store.data_dir, health), Counter()
    engine = Engine(
        plugins.plan,
        plugins.policies,
        roster=store.roster(),
        notify=lambda notice: troubles.update([f"{notice.sender}: {notice.cause}"]),
    )
    engine.wearers.tap = FlightRecorder(config.gateway.recorder, store.recordings, health, int).hear
    print(
        f"{len(plugins.plan.detectors)} detectors; policies:", *(p.name for p in plugins.policies)
    )
    before, decided = process.io_counters(), 0
    for t in range(START, START + days * DAY, FRAME_S):
        clock.now = now = t + FRAME_S
        for frame in body.frames(t):
            engine.feed(frame, now)
        if now % PASS_S:
            continue
        results = engine.advance(now)
        public = [each for each in results.readings if not plugins.plan.kinds[each.kind].internal]
        storage.remember(public)
        if decisions := results.decisions:
            decided += len(decisions)
            await storage.call(partial(journal, decisions))
            engine.decider.on_outcomes([(each, DONE) for each in decisions if each.granted], now)
        await storage.flush(storage.keep_after())
        await storage.call(partial(each_minute, engine))
        if now % 600 == 0:
            wall_clock.save()
        if now % 3600 == 0:
            await storage.prune()
            await summariser.catch_up(now)
        if now % DAY == 0:
            gc.collect()
            after = process.io_counters()
            print(
                f"day {(now - START) // DAY}: {process.memory_info().rss / 1e6:.1f} MB resident,",
                f"{sys.getallocatedblocks():,} objects; wrote",
                f"{(after.write_chars - before.write_chars) / 1e6:.0f} MB,",
                f"{(after.write_bytes - before.write_bytes) / 1e6:.0f} MB in whole pages; database",
                f"{(store.data_dir / 'vitalgate.db').stat().st_size / 1e6:.0f} MB;",
                f"{decided} decisions each",
                flush=True,
            )
            before, decided = after, 0
    print("notices:", dict(troubles))
    storage.close()


def main(words=()):
    parser = argparse.ArgumentParser()
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--keep-days", type=int, default=30)
    options = parser.parse_args(words)
    clock = SimpleNamespace(now=START)
    clock.time = clock.monotonic = lambda: clock.now
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as name,  # /tmp may not be on a disk.
        open_store(Path(name, "data")) as store,
        patch("vitalgate.runtime.storage.time", clock),
    ):
        store.people.enroll("Ann", [("gait", resident_template())])
        store.devices.pair("band", ["Ann"], signed=True)
        asyncio.run(live(Path(name), store, options.days, options.keep_days, clock))


if __name__ == "__main__":
    main(None)
