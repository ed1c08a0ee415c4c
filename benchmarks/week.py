"""Memory over a simulated week, and what a simulated day of ten wearers writes to the disk.

    python -m benchmarks.week [--days N] [--keep-days N] [--wearers N]

Simulated wearers go through the whole gateway on the test kit, with every detector and policy, in
frames of 5 s. Bytes are the kernel's count for the process, so the write-ahead log and its
checkpoints are in them; the file system's own journal, logs and the broker's files are not. The
days after `--keep-days` show a gateway that deletes as much as it adds.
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

DAY, RATE_HZ, LOOP_S = 86_400, 50, 3600
START = 1_799_971_200 + 9 * 3600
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
drivers = ["Ann"]
"""


class Body:
    """Sleeps from 23:00 to 07:00, and by day walks for five minutes in every hour."""

    def __init__(self):
        t = np.arange(LOOP_S * RATE_HZ) / RATE_HZ
        self.pulses = {bpm: Heart(1, bpm).ppg(t) for bpm in (56, 72)}
        self.still, self.walk = resting(t), Walker(RESIDENT_SEED).accel(t[: 300 * RATE_HZ])

    def frames(self, device, t):
        awake, second = 7 <= t % DAY / 3600 < 23, t % LOOP_S
        part = slice(second * RATE_HZ, (second + FRAME_S) * RATE_HZ)
        motion = self.walk if awake and second < 300 else self.still
        pulse = self.pulses[72 if awake else 56][part]
        for signal, samples in (("accel", motion[part]), ("ppg_ir", pulse), ("ppg_red", pulse)):
            yield Frame(device, signal, t, samples, RATE_HZ, authentic=True)
        yield Frame(device, "skin_temp", t + FRAME_S - 1, np.array([33 + second / LOOP_S]))


def live(g, bands, days):
    body, process, start = Body(), psutil.Process(), round(g.now)
    plugins = g.core.plugins
    print(
        f"{len(plugins.plan.detectors)} detectors; policies:", *(p.name for p in plugins.policies)
    )
    end = start + round(days * DAY / FRAME_S) * FRAME_S
    before, since, decided = process.io_counters(), start, 0
    for now in range(start + FRAME_S, end + 1, FRAME_S):
        decided += len(g.advance(now - g.now))
        for band in bands:
            for frame in body.frames(band, now - FRAME_S):
                g.feed(frame)
        for kept in (g.readings, g.published, g.acts):  # The kit's, which a gateway does not keep.
            kept.clear()
        if now - since == DAY or now == end:
            gc.collect()
            after, mb_a_day = process.io_counters(), DAY / (now - since) / 1e6
            print(
                f"day {(now - start) / DAY:.3g}:",
                f"{process.memory_info().rss / 1e6:.1f} MB resident,",
                f"{sys.getallocatedblocks():,} objects; wrote",
                f"{(after.write_chars - before.write_chars) * mb_a_day:.0f} MB a day,",
                f"{(after.write_bytes - before.write_bytes) * mb_a_day:.0f} in whole pages;",
                f"database {(g.data_dir / 'vitalgate.db').stat().st_size / 1e6:.0f} MB;",
                f"{decided} decisions",
                flush=True,
            )
            before, since, decided = after, now, 0
    print("problems:", {f"{it.sender}: {it.cause}": it.count for it in g.core.health.problems()})


def main(words=()):
    parser = argparse.ArgumentParser()
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--keep-days", type=float, default=30)
    parser.add_argument("--wearers", type=int, default=10)
    options = parser.parse_args(words)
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
            live(g, bands, options.days)


if __name__ == "__main__":
    main(None)
