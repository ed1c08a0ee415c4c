"""Hosts the engine on a thread of its own, and gives it the time."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from vitalgate.api import Decision, Frame, Outcome, Request, Wearer
from vitalgate.engine.core import Engine, Results
from vitalgate.engine.notices import Notice
from vitalgate.engine.roster import Roster
from vitalgate.runtime.queues import FairQueue, FrameQueue
from vitalgate.runtime.supervision.garbage import Collector
from vitalgate.runtime.supervision.health import Health

T = TypeVar("T")
_IDLE_PASS_S = 0.5
_GATHER_EACH_S = 0.0005
_MAX_GATHER_S = 0.07
_CLOCK_STEP_S = 5.0
_SENDING_WITHIN_S = 10.0
_MAX_REQUESTS = 256
_TICK_WITHIN_S = 3.0
_LOOK_FOR_TICK_S = 0.05


class EngineHost:
    def __init__(
        self,
        build: Callable[[Roster], Engine],
        roster: Roster,
        health: Health,
        not_before: Callable[[], float],
    ) -> None:
        self._not_before = not_before
        self._build = build
        self._engine = build(roster)
        self.roster = roster
        self._health = health
        self._thread = ThreadPoolExecutor(1, "engine")
        self._frames = FrameQueue(lambda frame: health.shed(frame.device, "frames"))
        self._wake = asyncio.Event()
        self._clock_base = time.time() - time.monotonic()
        self._frames_stale = False
        self._passed_at = 0.0
        self._garbage = Collector()
        self.requests = FairQueue[Request](
            _MAX_REQUESTS,
            lambda request: f"{request.policy}/{request.target}",
            lambda request: health.shed(request.target, "requests"),
        )

    def knows(self, device: str) -> bool:
        return bool(self.roster.admitted(device)) or device in self._engine.wearers.views

    def frame(self, frame: Frame) -> None:
        self._frames.put(frame, time.time(), known=self.knows(frame.device))
        self._wake.set()

    @property
    def counters(self) -> dict[str, float]:
        return self._engine.wearers.counters

    async def call(self, work: Callable[[Engine], T]) -> T:
        """Run `work` on the engine's thread, between passes."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._thread, lambda: work(self._on_time()))

    async def set_roster(self, roster: Roster) -> None:
        if roster != self.roster:
            self.roster = roster
            await self.call(lambda engine: engine.wearers.set_roster(roster))

    async def next_tick(self) -> None:
        """Wait until policies have had one, but not for an engine that is stuck."""
        before = await self.call(lambda engine: engine.last_tick)
        deadline = time.monotonic() + _TICK_WITHIN_S
        while time.monotonic() < deadline:
            await asyncio.sleep(_LOOK_FOR_TICK_S)
            if await self.call(lambda engine: engine.last_tick) != before:
                return

    async def admit(self, request: Request) -> tuple[Wearer, bool]:
        """The wearer that a request names and whether they are sending, or `RefusedError`."""

        def work(engine: Engine) -> tuple[Wearer, bool]:
            engine.decider.check_request(request, time.time())
            id = engine.wearers.wearer_of(request.wearer or "")
            if timeline := engine.wearers.timelines.get(id):
                return timeline.wearer, time.time() - timeline.last_heard < _SENDING_WITHIN_S
            paired = (each.people for each in self.roster.devices.values() if each.wearer == id)
            return Wearer(id, next(paired, ())), False

        return await self.call(work)

    async def tell_outcomes(self, outcomes: list[tuple[Decision, Outcome]]) -> None:
        await self.call(lambda engine: engine.decider.on_outcomes(outcomes, time.time()))

    async def decide(self, request: Request) -> list[Decision]:
        return await self.call(lambda engine: engine.request(request, time.time()))

    async def next_results(self) -> Results:
        """Wait for frames, or for a moment without them, and make one pass of the engine."""
        if not self._frames:
            timer = asyncio.get_running_loop().call_later(_IDLE_PASS_S, self._wake.set)
            await self._wake.wait()
            timer.cancel()
        # A stack of windows costs little more than one, so a crowd's frames are let gather.
        gather_s = min(len(self._engine.wearers.views) * _GATHER_EACH_S, _MAX_GATHER_S)
        if (wait_s := self._passed_at + gather_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        self._passed_at = time.monotonic()
        self._wake.clear()
        return await self.call(partial(self._pass, self._frames.take()))

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _on_time(self) -> Engine:
        """The engine, made anew if the clock has been stepped. Its policies are kept."""
        base = time.time() - time.monotonic()
        step_s, self._clock_base = base - self._clock_base, base
        if abs(step_s) > _CLOCK_STEP_S:  # No age or expiry can be believed across the step.
            detail = f"the gateway's clock moved by {step_s:.0f} s; every wearer starts afresh"
            self._health.notice(Notice("gateway", "clock", detail, refused=False))
            counters, self._engine = self.counters, self._build(self.roster)
            self.counters.update(counters)
            self._engine.decider.on_clock_step(step_s, time.time())
            self._frames_stale = True
        self._engine.decider.not_before = self._not_before()
        return self._engine

    def _pass(self, frames: list[tuple[Frame, float]], engine: Engine) -> Results:
        if self._frames_stale:  # They were stamped on arrival, perhaps by the old clock.
            frames, self._frames_stale = [], False
        for frame, arrived in frames:
            engine.feed(frame, arrived)
        results = engine.advance(time.time())
        if frames:
            self._health.latency.observe(time.time() - min(arrived for _, arrived in frames))
        self._health.wearers.set(len(engine.wearers.views))
        self._garbage.collect()
        return results
