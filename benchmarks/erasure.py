"""How long a door waits while the real daemon erases someone from a large database.

python -m benchmarks.erasure [MEGABYTES]
"""

import random
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from tests.rig.client import Client
from tests.rig.premises import Premises
from vitalgate.api import Decision, Reason
from vitalgate.store import open_store

NAMES = ["Quillon", "Zebedee", *(f"Resident {number}" for number in range(28))]
LOCK = '[broker.clients.lock]\npassword = {env = "KEY"}\ntopics = ["zigbee2mqtt/#"]'
_ROWS_PER_MB = 13_300


def fill(data, megabytes):
    """A month of thirty people. Every eighth reading, and every decision, holds a name."""
    start, rows = time.time() - 29 * 86_400, megabytes * _ROWS_PER_MB
    with open_store(data) as store:
        people = [store.people.enroll(name) for name in NAMES]
        with store.db:
            wearings = [store.wearings.at(each.id, start) for each in people]
            store.db.executemany(
                "INSERT INTO history VALUES (?, ?, ?, ?, 0.9)",
                (
                    (start + 29 * 86_400 * row / rows, wearings[who], *reading)
                    for row in range(rows)
                    for who in [random.randrange(len(NAMES))]
                    for reading in [
                        ("heart_rate", "61.5") if row % 8 else ("identity", f'"{NAMES[who]}"')
                    ]
                ),
            )
            store.journal.record(
                [
                    Decision(
                        policy="access",
                        t=start + 600,
                        action="note",
                        summary=f"Saw {people[who].name}",
                        wearer=people[who].id,
                        wearing=wearings[who],
                        reasons=[Reason("seen", True)],
                    )
                    for who in random.choices(range(len(NAMES)), k=100 * megabytes)
                ]
            )


def holders(data, name):
    """By another process, since closing a database's file drops this one's locks."""
    found = subprocess.run(["grep", "-rli", name, data], capture_output=True, text=True)
    return found.stdout.split()


def while_doors_open(site, work):
    """The seconds that `work` took, and those that each unlock took meanwhile."""
    thread, waits_s, began = threading.Thread(target=work), [], time.monotonic()
    thread.start()
    while thread.is_alive():
        asked = time.monotonic()
        answer = site.use("door")[1]
        assert answer["outcome"]["ok"], answer
        waits_s.append(time.monotonic() - asked)
        time.sleep(0.1)
    return time.monotonic() - began, waits_s


def main(megabytes=200):
    with tempfile.TemporaryDirectory() as folder:
        site = Premises(Path(folder), more=LOCK)
        fill(site.data, megabytes)
        print(f"{(site.data / 'vitalgate.db').stat().st_size / 1e6:.0f} MB")
        site.start()
        lock = Client(site.mqtt_port, "zigbee2mqtt/#", login=("lock", "sk_test_1"), appliances=True)
        try:
            login = site.log_in()
            ways = {
                "": lambda: time.sleep(5),
                "Quillon": lambda: site.http("DELETE", "/api/people/quillon", headers=login),
                "Zebedee": lambda: site.cli("people", "erase", "Zebedee"),
            }
            labels = ("no erasure", "dashboard", "command")
            for label, (name, work) in zip(labels, ways.items(), strict=True):
                assert not name or holders(site.data, name)
                took_s, waits_s = while_doors_open(site, work)
                print(
                    f"{label}: {took_s:.1f} s; {len(waits_s)} unlocks, median"
                    f" {np.median(waits_s) * 1000:.0f} ms, longest {max(waits_s) * 1000:.0f} ms;"
                    f" files with the name: {holders(site.data, name) if name else '-'}"
                )
        finally:
            lock.close()
            site.stop()
        with open_store(site.data) as store:
            print("integrity:", store.db.execute("PRAGMA integrity_check").fetchone()[0])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
