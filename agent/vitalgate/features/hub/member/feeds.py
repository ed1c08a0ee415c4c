"""The logs that go to the hub: the journal, summaries of the history, and chosen raw frames."""

import asyncio
import json
import secrets
from collections import Counter, defaultdict
from collections.abc import Callable
from statistics import fmean
from typing import Any

from vitalgate.api import Frame, encode_frame
from vitalgate.config.plugins import SILENT_ALARM
from vitalgate.features.hub.member.link import Link
from vitalgate.features.hub.member.subjects import Subjects
from vitalgate.features.hub.messages import Log, Positions, Record
from vitalgate.runtime.gateway import Gateway
from vitalgate.runtime.queues import SheddingQueue
from vitalgate.runtime.storage import Storage
from vitalgate.store import Store, changes

_LOOK_EVERY_S = 0.25
_LOOKS_PER_READ = 120
_AT_ONCE = 200
_SEARCH_S = 120.0
_SETTLED_S = 120.0  # The history is written once a minute.
_MAX_FRAMES = 2000
# By policy, what is durable and yet no alarm. It would push the real ones off the console.
_ROUTINE = {
    "comfort": ("yield",),
    "ranking": ("rank",),
    "vehicle": ("start", "take_wheel", "trip_start", "trip_so_far", "trip_end"),
}


class JournalFeed:
    log: Log = "journal"

    def __init__(self, storage: Storage, link: Link, revision: Callable[[], int]) -> None:
        self._storage = storage
        self._link = link
        self._revision = revision
        self._next = self.sent = changes.Cursor()

    async def resume(self, position: str) -> None:
        cursor = await self._after([position])
        if position and not cursor:  # A backup was restored: find where the two pasts part.
            marks = await self._link.call(Positions(self.log), list[str], _SEARCH_S)
            cursor = await self._after(marks)
        self._next = self.sent = cursor or changes.Cursor()

    async def take(self) -> list[Record]:
        while True:
            self.sent, revision = self._next, self._revision()
            records, self._next = await self._storage.call(self._read)
            if records:
                return records
            for _ in range(_LOOKS_PER_READ):
                if self._next != self.sent or self._revision() != revision:
                    break
                await asyncio.sleep(_LOOK_EVERY_S)

    async def _after(self, marks: list[str]) -> changes.Cursor | None:
        return await self._storage.call(lambda store: changes.after_newest_of(store.db, marks))

    def _read(self, store: Store) -> tuple[list[Record], changes.Cursor]:
        found, cursor = changes.read(store, "responders", self._next, _AT_ONCE)
        if not found:
            return [], cursor
        subjects = Subjects(store)
        return [
            Record(
                each.mark,
                ("alarm" if _is_alarm(each.entry) else "decision") if each.is_new else "change",
                each.entry,
                subjects.of(each.entry),
            )
            for each in found
        ], cursor


def _is_alarm(entry: dict[str, Any]) -> bool:
    routine = entry["action"] in _ROUTINE.get(entry["policy"], ())
    lasting = entry["durable"] and entry["granted"] and not routine
    return entry["target"] is None and (entry["policy"] == SILENT_ALARM or lasting)


class SummaryFeed:
    """A record for each wearer and period. Its position is "start end wearer"."""

    log: Log = "summaries"

    def __init__(self, storage: Storage, period_s: int, now: Callable[[], float]) -> None:
        self._storage = storage
        self._period_s = period_s
        self._now = now
        self._unfinished: tuple[int, int, str] | None = None
        self._from = 0

    async def resume(self, position: str) -> None:
        start, end, wearer = (position or "0 0 ").split(" ", 2)
        self._unfinished, self._from = (int(start), int(end), wearer), int(end)

    async def take(self) -> list[Record]:
        while (records := await self._storage.call(self._read)) is None:  # noqa: ASYNC110
            await asyncio.sleep(_SETTLED_S / 4)
        return records

    def _read(self, store: Store) -> list[Record] | None:
        if self._unfinished:
            (start, end, done), self._unfinished = self._unfinished, None
        elif (first := store.history.first_from(self._from)) is None:
            return None
        else:
            whole = int(first // self._period_s * self._period_s)
            start, end, done = max(whole, self._from), whole + self._period_s, ""
            if end > self._now() - _SETTLED_S:
                return None
        values = defaultdict[str, dict[str, list[Any]]](lambda: defaultdict(list))
        for _, wearer, kind, value, _ in store.history.between(start, end):
            if wearer > done and value != "null":
                values[wearer][kind].append(json.loads(value))
        self._from, subjects, records = end, Subjects(store), []
        for wearer, kinds in sorted(values.items()):
            readings = {kind: _summary(each) for kind, each in kinds.items()}
            body = {"wearer": wearer, "t": end, "window_s": end - start, "readings": readings}
            records.append(Record(f"{start} {end} {wearer}", "summary", body, subjects.of(body)))
        return records


def _summary(values: list[Any]) -> dict[str, Any]:
    if any(isinstance(value, bool | str) for value in values):
        return {"counts": Counter(v if isinstance(v, str) else json.dumps(v) for v in values)}
    return {"n": len(values), "min": min(values), "mean": fmean(values), "max": max(values)}


class SampleFeed:
    """Raw frames wait in memory only, and the oldest are shed."""

    log: Log = "samples"

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._erasures = Counter[str]()
        """By device. A frame waits with the count of its time."""
        self._frames = SheddingQueue[tuple[Frame, int]](
            _MAX_FRAMES, lambda _: gateway.health.shed("hub", "samples")
        )

    async def listen(self, device: str) -> None:
        with self._gateway.sensors.tap(device) as frames:
            async for frame in frames:
                self._frames.put((frame, self._erasures[device]))

    async def erase(self, wearers: set[str]) -> None:
        self._erasures.update(wearers)

    async def resume(self, position: str) -> None:
        """What was lost on the way is not sent again."""

    async def take(self) -> list[Record]:
        frames = await self._frames.take(_AT_ONCE)
        subjects = await self._gateway.storage.call(Subjects)
        paired, records = self._gateway.host.roster.devices, []
        for frame, erasures in frames:
            if erasures != self._erasures[frame.device]:
                continue
            wearer = paired[frame.device].wearer if frame.device in paired else frame.device
            body = {"wearer": wearer, "device": frame.device, "signal": frame.signal}
            about = subjects.of(body)
            body |= json.loads(encode_frame(frame).payload)
            records.append(Record(secrets.token_hex(8), "frame", body, about))
        return records
