"""How long a wearer's pages take on a full gateway, and how long a decision waits meanwhile.

The history is simulated: ten wearers with fifty kinds a minute. A month's page reads only today's
rows, so the history is of two days, and the month's other summaries are copies of yesterday's.
"""

import asyncio
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.resident import day_of
from vitalgate.api import Decision, Kind, Reason
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.features.reports.archive import Archive, Summariser
from vitalgate.features.reports.days import MONTH_DAYS, Day
from vitalgate.features.reports.wearer_report import WearerReport
from vitalgate.runtime.clock import Clock
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import Store, open_store

WEARERS, PADDING = 10, 36
TODAY = Day.at(1_800_000_000, ZoneInfo("UTC"))
NOW = TODAY.span[1] - 1  # Today has no summary, so its end is the worst time to ask.
UNLOCK = Decision(policy="access", action="unlock", summary="", reasons=[Reason("", True)], t=NOW)


def fill(store: Store) -> None:
    first, _ = TODAY.back(2)
    readings = [r for n in range(WEARERS) for r in day_of(f"resident-{n}", first, padding=PADDING)]
    store.history.add(sorted(readings, key=lambda each: each.t))
    with store.db:
        store.db.execute(
            "INSERT INTO history SELECT t + 86400, wearing, kind, value, confidence FROM history"
        )
    print(f"{len(readings):,} rows a day")


def copy_summaries(store: Store) -> None:
    yesterday = TODAY.plus(-1)
    for day in yesterday.plus(-1).back(MONTH_DAYS - 2):
        with store.db:
            store.db.execute(
                "INSERT INTO summaries SELECT ?, ?, wearer, summary FROM summaries WHERE since = ?",
                (*day.span, yesterday.span[0]),
            )


async def timed(label: str, work: Awaitable[object], storage: Storage) -> None:
    began, cpu, waits_ms = time.perf_counter(), time.process_time(), []
    task = asyncio.ensure_future(work)
    while not task.done():
        asked = time.perf_counter()
        await storage.call(lambda store: store.journal.record([UNLOCK]))
        waits_ms.append(1000 * (time.perf_counter() - asked))
        await asyncio.wait([task], timeout=0.05)
    await task
    took = f"{time.perf_counter() - began:6.2f} s, CPU {time.process_time() - cpu:6.2f} s"
    waits = f"median {np.median(waits_ms):.0f} ms, worst {max(waits_ms):.0f} ms"
    print(f"{label:<28}{took}; an unlock is journalled in: {waits}", flush=True)


async def measure(store: Store) -> None:
    padding = {name: Kind(name, label=name) for name in (f"other_{n}" for n in range(PADDING))}
    archive = Archive(store.data_dir, {**Plugins(ConfigFile(None)).plan.kinds, **padding})
    storage = Storage(store, MONTH_DAYS, Health(clock := Clock()), clock, clock.time)
    day, month = (
        WearerReport(archive, {}, "resident-3", "", TODAY.back(n), NOW) for n in (1, MONTH_DAYS)
    )
    summariser = Summariser(archive, TODAY.zone, storage)
    await timed("idle", asyncio.sleep(2), storage)
    await timed("summing up a day", summariser.catch_up(NOW), storage)
    await storage.call(copy_summaries)
    await timed("month", asyncio.to_thread(month.charts), storage)
    await timed("care report", asyncio.to_thread(month.care_report, ""), storage)
    await timed("day", asyncio.to_thread(day.charts), storage)
    (size,) = store.db.execute("SELECT sum(length(summary)) FROM summaries").fetchone()
    print(f"summaries: {size / (MONTH_DAYS - 1) / 1e6:.2f} MB a day")
    storage.close()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, open_store(Path(folder)) as store:
        fill(store)
        asyncio.run(measure(store))
