"""Turns what a device recorded while away into history, on an engine that has no policies."""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from vitalgate.api import Frame, Reading, RefusedError
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.intake.checks import check_frame
from vitalgate.engine.intake.device_clock import MAX_AHEAD_S
from vitalgate.engine.offline import play
from vitalgate.engine.quarantine import Runner
from vitalgate.engine.roster import Pairing
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health

_MAX_BYTES = 48 << 20
_MAX_BYTES_EACH = 16 << 20
_ENOUGH_BYTES = 4 << 20
_FRAME_OVERHEAD_BYTES = 500
_QUIET_S = 3.0  # An upload's signals come in any order, so it is read once it pauses.
_LONGEST_WAIT_S = 300.0
_LOOK_EVERY_S = 0.5


@dataclass
class _Upload:
    began_at: float
    pairing: Pairing | None
    people: set[str]
    """Whose the device was then, by lasting id. They may be erased while the upload waits."""
    heard_at: float = 0.0
    size: int = 0
    frames: list[Frame] = field(default_factory=list)

    def is_ready(self, now: float) -> bool:
        waited = now - self.heard_at > _QUIET_S or now - self.began_at > _LONGEST_WAIT_S
        return waited or self.size > _ENOUGH_BYTES


class Backlog:
    """The uploads of past samples that wait to be read into the history."""

    def __init__(
        self,
        plan: Plan,
        host: EngineHost,
        storage: Storage,
        health: Health,
        runner: Runner,
        max_strangers: int,
    ) -> None:
        # No one is identified from the past.
        self._plan = Plan([each for each in plan.detectors if not each.enroll], plan.extra_signals)
        self._host = host
        self._clock = storage.clock
        self._storage = storage
        self._health = health
        self._runner = runner
        self._max_strangers = max_strangers
        self._uploads: dict[str, _Upload] = {}
        self._size = 0
        self._any = asyncio.Event()

    def put(self, frame: Frame) -> None:
        try:
            self._check(frame)
        except RefusedError as error:
            self._health.refuse(frame.device, error)
            return
        if (upload := self._uploads.get(frame.device)) is None:
            roster = self._host.roster
            pairing = roster.devices.get(frame.device)
            people = {roster.people[name].id for name in pairing.people} if pairing else set()
            upload = self._uploads[frame.device] = _Upload(self._clock.monotonic(), pairing, people)
        size = frame.samples.nbytes + _FRAME_OVERHEAD_BYTES
        size += 0 if frame.offsets_s is None else frame.offsets_s.nbytes
        upload.frames.append(frame)
        upload.heard_at, upload.size = self._clock.monotonic(), upload.size + size
        self._size += size
        self._any.set()

    async def run(self) -> None:
        while True:
            if not self._uploads:
                self._any.clear()
            await self._any.wait()
            await asyncio.sleep(_LOOK_EVERY_S)
            now = self._clock.monotonic()
            for device in [id for id, each in self._uploads.items() if each.is_ready(now)]:
                upload = self._uploads.pop(device)
                try:
                    await self._read(device, upload)
                finally:
                    self._size -= upload.size

    def _check(self, frame: Frame) -> None:
        check_frame(frame, self._plan.signals, live=True)
        now, upload = self._clock.time(), self._uploads.get(frame.device)
        if not now - self._storage.keep_s < frame.t <= frame.times()[-1] < now + MAX_AHEAD_S:
            raise RefusedError("time", "a stored frame must lie in the past, within keep_days")
        if not upload and not self._host.knows(frame.device):
            strangers = sum(not self._host.knows(id) for id in self._uploads)
            if strangers >= self._max_strangers:
                limit = f"{self._max_strangers} unpaired devices"
                raise RefusedError("too_many_devices", f"the gateway is at its limit of {limit}")
        if self._size > _MAX_BYTES or (upload and upload.size > _MAX_BYTES_EACH):
            raise RefusedError("overload", "the backlog came too fast; send it again, more slowly")

    async def _read(self, device: str, upload: _Upload) -> None:
        roster, frames = self._host.roster, upload.frames
        pairing = upload.pairing or roster.devices.get(device)
        people = {*roster.names, *(each.wearer for each in roster.devices.values())}
        if not pairing and device in people:
            problem = "that id is a person's; pair or rename the device"
            self._health.drop(device, "device_id", problem)
            return
        engine = Engine(self._plan, notify=self._health.notice, runner=self._runner)
        passes = play(engine, _in_order(frames, pairing.wearer if pairing else device))
        # On the live engine's thread, since detectors share their models, but a stretch at a time.
        readings: list[Reading] = []
        while results := await self._host.call(lambda _: next(passes, None)):
            kinds = self._plan.kinds
            readings += (r for r in results.readings if not kinds[r.kind].internal)
        now = self._host.roster
        erased = upload.people - {each.id for each in now.people.values()}
        if now.devices.get(device) == pairing and now.admitted(device) is not False and not erased:
            await self._storage.fill(readings)
            self._health.backlog_frames.inc(len(frames))


def _in_order(frames: list[Frame], wearer: str) -> Iterator[Frame]:
    """By time, without those that were sent twice."""
    ends: dict[str, float] = {}
    for frame in sorted(frames, key=lambda each: each.t):
        if frame.t > ends.get(frame.signal, -math.inf):
            ends[frame.signal] = float(frame.times()[-1])
            yield replace(frame, device=wearer, authentic=False)
