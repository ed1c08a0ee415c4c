"""What ten wearers write to the disk in a day, on the first and the last day of a week.

    python -m benchmarks.week [--days N] [--keep-days N] [--wearers N] [--every-hour]

Simulated wearers go through the whole gateway on the test kit, with every detector and policy, in
frames of 5 s. Only an hour by day and an hour by night are run on those two days. The time between
is skipped, and the history is filled with copies of the last hour that was run, so that the
database has its true size and prunes as much as it adds. `--every-hour` skips nothing, which takes
over an hour, and shows whether memory stays flat.

Bytes are the kernel's count for the process, so the write-ahead log and its checkpoints are in
them; the file system's own journal, logs and the broker's files are not.
"""

import argparse
import gc
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import structlog

from tests.rig.simulated import resident_template
from vitalgate.api import Frame, testing
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, Walker, resting

DAY, HOUR, RATE_HZ = 86_400, 3600, 50
START = 1_799_971_200 + 9 * HOUR
SAMPLED_HOURS = (1, 17)  # From 10:00 and from 02:00.
WARM_UP_S = 600
FRAME_S = 5  # As often as the gateway saves state, so that none of those writes is missed.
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
drivers = ["Driver"]  # None of these. With no speed, their sleep would sound the buzzer all night.
"""


class Body:
    """Sleeps from 23:00 to 07:00, and by day walks for five minutes in every hour."""

    def __init__(self):
        t = np.arange(HOUR * RATE_HZ) / RATE_HZ
        self.pulses = {bpm: Heart(1, bpm).ppg(t) for bpm in (56, 72)}
        self.still, self.walk = resting(t), Walker(RESIDENT_SEED).accel(t[: 300 * RATE_HZ])

    def frames(self, device, t):
        awake, second = 7 <= t % DAY / HOUR < 23, t % HOUR
        part = slice(second * RATE_HZ, (second + FRAME_S) * RATE_HZ)
        motion = self.walk if awake and second < 300 else self.still
        pulse = self.pulses[72 if awake else 56][part]
        for signal, samples in (("accel", motion[part]), ("ppg_ir", pulse), ("ppg_red", pulse)):
            yield Frame(device, signal, t, samples, RATE_HZ, authentic=True)
        yield Frame(device, "skin_temp", t + FRAME_S - 1, np.array([33 + second / HOUR]))


def live(g, body, bands, until):
    for now in range(round(g.now) + FRAME_S, until + 1, FRAME_S):
        g.advance(now - g.now)
        for band in bands:
            for frame in body.frames(band, now - FRAME_S):
                g.feed(frame)
        for kept in (g.readings, g.published, g.acts):  # The kit's, which a gateway does not keep.
            kept.clear()


def skip(g, until):
    hour_ago, kept_from = g.now - HOUR, until - g.core.storage.keep_s
    with g.store() as store, store.db:
        store.db.executemany(
            "INSERT INTO history SELECT t + ?1, wearing, kind, value, confidence FROM history"
            " WHERE t >= ?2 AND t < ?3 AND t + ?1 BETWEEN ?4 AND ?5 ORDER BY t",
            [
                (shift_s, hour_ago, g.now, kept_from, until)
                for shift_s in range(HOUR, round(until - hour_ago), HOUR)
            ],
        )
    g.clock.elapsed_s += until - g.now


def written(g):
    """Bytes so far, and the same in whole blocks. What waits in the log is written out first."""
    g.run(g.core.storage.call(lambda store: store.db.execute("PRAGMA wal_checkpoint").fetchall()))
    counters = psutil.Process().io_counters()
    return np.array([counters.write_chars, counters.write_bytes])


def measure(g, bands, hours):
    body, plugins = Body(), g.core.plugins
    print(
        f"{len(plugins.plan.detectors)} detectors; policies:", *(p.name for p in plugins.policies)
    )
    for start in (START + hour * HOUR for hour in hours):
        if g.now < start - WARM_UP_S:
            skip(g, start - WARM_UP_S)
        live(g, body, bands, start)
        before = written(g)
        live(g, body, bands, start + HOUR)
        plain, in_blocks = (written(g) - before) * 24 / 1e6
        gc.collect()
        print(
            f"day {(start - START) // DAY + 1}, from {start % DAY // HOUR:02}:00:",
            f"{psutil.Process().memory_info().rss / 1e6:.0f} MB resident,",
            f"{sys.getallocatedblocks():,} objects;",
            f"wrote {plain:.0f} MB a day, {in_blocks:.0f} in whole blocks;",
            f"database {(g.data_dir / 'vitalgate.db').stat().st_size / 1e6:.0f} MB",
            flush=True,
        )
    print("problems:", {f"{it.sender}: {it.cause}": it.count for it in g.core.health.problems()})


def main(words=()):
    parser = argparse.ArgumentParser()
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--keep-days", type=float, default=4)
    parser.add_argument("--wearers", type=int, default=10)
    parser.add_argument("--every-hour", action="store_true")
    options = parser.parse_args(words)
    sampled = [24 * day + hour for day in sorted({0, options.days - 1}) for hour in SAMPLED_HOURS]
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:  # /tmp may not be on a disk.
        Path(name, "secret").write_text("never used " * 4)
        with testing.Gateway(Path(name), CONFIG, start_at=START, step_s=FRAME_S) as g:
            g.core.storage.keep_s = options.keep_days * DAY  # A config cannot go below 8 days.
            bands = [f"band-{number}" for number in range(options.wearers)]
            with g.store() as store:
                for number, band in enumerate(bands):
                    person = f"Resident {number}" if number else "Ann"
                    store.people.enroll(person, [] if number else [("gait", resident_template())])
                    store.devices.pair(band, [person], signed=True)
            measure(g, bands, range(24 * options.days) if options.every_hour else sampled)


if __name__ == "__main__":
    main(None)
