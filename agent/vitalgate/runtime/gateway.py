"""Joins the parts of a running gateway, and carries results from one to the next."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

import msgspec

from vitalgate.api import Command, Decision, Frame, Inlet, Message, Reading, RefusedError, Request
from vitalgate.api._readings import reading_json
from vitalgate.config.plugins import Plugins
from vitalgate.config.settings import Gateway as GatewaySettings
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.learning import Learned
from vitalgate.engine.notices import Notice
from vitalgate.engine.roster import Roster
from vitalgate.features.incidents import courier
from vitalgate.features.incidents.board import RANKING
from vitalgate.features.incidents.desk import IncidentDesk
from vitalgate.runtime.backlog import Backlog
from vitalgate.runtime.clock import WallClock
from vitalgate.runtime.delivery.dispatch import Dispatcher
from vitalgate.runtime.form_entries import FormEntries
from vitalgate.runtime.host import EngineHost
from vitalgate.runtime.inlet import SourceInlet
from vitalgate.runtime.mqtt.bus import Address, MqttBus
from vitalgate.runtime.pacing import Pacing
from vitalgate.runtime.pin_checker import PinChecker
from vitalgate.runtime.queues import Recent
from vitalgate.runtime.recorder import FlightRecorder
from vitalgate.runtime.roster_sync import RosterSync
from vitalgate.runtime.sensors import Sensors
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.runtime.supervision.memory import MemoryGuard
from vitalgate.runtime.supervision.watchdog import Watchdog
from vitalgate.store import Store
from vitalgate.store.journal import Entry

_MAX_UNPUBLISHED = 20_000
_PUBLISHED_AT_ONCE = 500


def _keep(learned: Learned, store: Store) -> None:
    keep = store.people.enroll if learned.guided else store.people.learn
    keep(learned.person, learned.templates)


def _state_message(reading: Reading) -> Message:
    payload = msgspec.json.encode(reading_json(reading, reading.wearer))
    return Message(f"vitalgate/state/{reading.wearer}/{reading.kind}", payload)


class Gateway:
    def __init__(
        self, settings: GatewaySettings, plugins: Plugins, store: Store, address: Address
    ) -> None:
        self.settings = settings
        self.plugins = plugins
        self.health = health = Health()
        self.bus = MqttBus(address, health)
        self.clock = clock = WallClock(settings.data_dir, health)
        self.storage = Storage(
            store,
            settings.keep_days,
            health,
            clock.not_before,
            settings.max_database_mb,
            settings.key_file,
        )
        self._watchdog = Watchdog()
        self.recordings = store.recordings
        self.recorder = FlightRecorder(
            settings.recorder, store.recordings, health, self.storage.keep_after
        )
        self._dossiers = store.facts.dossiers()
        self.host = host = EngineHost(self._build_engine, store.roster(), health, clock.not_before)
        host.counters.update(store.devices.counters())
        self.dispatcher = Dispatcher(
            courier.with_bundles(plugins.actuators, self.storage),
            self.storage,
            self.bus,
            health,
            host.tell_outcomes,
            settings.reactions,
            {*plugins.dry_run, courier.POLICY} if settings.dry_run else plugins.dry_run,
        )
        self.roster_sync = RosterSync(store, self.storage, host, self.dispatcher, health)
        self.facts = FormEntries(plugins.forms, host, self.storage, health)
        self.roster_sync.on_erasure.append(self.recorder.erase)
        self.facts.on_release.append(self.recorder.finish)
        self.dispatcher.watchers.append(self.recorder.follow_decision)
        self.incidents = IncidentDesk(
            host,
            self.storage,
            self.facts,
            courier.Courier(plugins.actuators, self.storage, self.dispatcher),
            on_join=lambda wearer: self.recorder.keep(wearer, "incident"),
            ranks=any(policy.name == RANKING for policy in plugins.policies),
            kit="*" in settings.plugins.get(RANKING, {}).get("casualties", ()),
            zone=settings.time_zone,
        )
        self.sensors = Sensors(health)
        self._pacing = Pacing(self.sensors, host, self.bus)
        self._backlog = Backlog(
            plugins.plan, host, self.storage, health, self._watchdog, settings.max_unpaired_devices
        )
        self._battery_is_read = any("battery" in each.spots for each in plugins.plan.detectors)
        self._pin_checker = PinChecker(self.storage)
        self._one_request = asyncio.Lock()
        self._unpublished = Recent[Reading](
            _MAX_UNPUBLISHED, lambda _: health.shed("state", "readings")
        )
        self.reading_watchers: list[Callable[[list[Reading]], None]] = []
        self.stopping = asyncio.Event()

    def services(self) -> dict[str, Callable[[], Awaitable[None]]]:
        """What must keep running, by name."""
        sources = {
            f"source {source.name}": partial(source.run, self.inlet(source.name), self.bus)
            for source in self.plugins.sources
        }
        return {
            **sources,
            "engine": self._run_engine,
            "requests": self._serve_requests,
            "state": self._publish_readings,
            "decisions": self.dispatcher.run,
            "history": self.storage.run,
            "memos": self.facts.run,
            "incidents": self.incidents.run,
            "recorder": self.recorder.run,
            "roster": self.roster_sync.run,
            "sampling": self._pacing.run,
            "backlog": self._backlog.run,
            "clock": self.clock.run,
            "memory": MemoryGuard(
                self.settings.max_memory_mb,
                self.health,
                self._watchdog,
                [self.storage.flush, self.recorder.shed],
                self.stopping,
            ).run,
        }

    def inlet(self, source: str) -> Inlet:
        profiles = self.plugins.ble_profiles
        return SourceInlet(source, self._take, self.host, self.sensors, self.health, profiles)

    async def recover(self) -> None:
        remembering = (each.name for each in self.plugins.policies if each.on_outcome)
        await self.dispatcher.recover(remembering, self.clock.not_before())
        await self.incidents.recover()

    async def answer(self, request: Request) -> list[Entry]:
        """Decide a request and set its decisions going, or raise `RefusedError`."""
        await self.roster_sync.catch_up()  # A revocation holds from the moment it is stored.
        wearer, sending = await self.host.admit(request)
        request, alarms = await self._pin_checker.check(request, wearer, sending=sending)
        await self.dispatcher.submit(alarms)
        async with self._one_request:  # A policy hears of one purchase before it weighs the next.
            return await self._carry_out(await self.host.decide(request))

    async def command(self, policy: str, command: Command) -> list[Entry]:
        """Put a command to a policy and set its decisions going, or raise `RefusedError`."""
        async with self._one_request:
            decisions = await self.host.call(
                lambda engine: engine.decider.on_command(policy, command, time.time())
            )
            return await self._carry_out(decisions)

    async def _carry_out(self, decisions: list[Decision]) -> list[Entry]:
        entries = await self.dispatcher.submit(decisions)
        if len(entries) < len(decisions):
            raise RefusedError("unavailable", "the journal cannot be written; nothing was done")
        return entries

    def close(self) -> None:
        self.host.close()
        self.storage.close()

    def _take(self, frame: Frame, source: str) -> None:
        self.health.frames.inc()
        if self.host.roster.admitted(frame.device) is False:
            problem = "this device was removed; `vitalgate devices add` lets it in again"
            self.health.refuse(frame.device, RefusedError("removed", problem))
            return
        self.sensors.heard(frame, source, known=self.host.knows(frame.device))
        if frame.stored:
            self._backlog.put(frame)
        elif frame.signal != "battery" or self._battery_is_read:  # Alone, it makes no wearer.
            self.host.frame(frame)

    def _build_engine(self, roster: Roster) -> Engine:
        engine = Engine(
            self.plugins.plan,
            self.plugins.policies,
            roster=roster,
            notify=self.health.notice,
            runner=self._watchdog,
            max_anonymous=self.settings.max_unpaired_devices,
            dossiers=self._dossiers,
        )
        engine.wearers.tap = self.recorder.hear
        return engine

    async def _run_engine(self) -> None:
        kinds = self.plugins.plan.kinds
        while True:
            results = await self.host.next_results()
            self.recorder.follow_readings(results.readings)
            await self.dispatcher.submit(results.decisions)
            self._pacing.follow(results.readings)
            for watch in self.reading_watchers:
                watch(results.readings)
            for frame in results.backlog:
                self._backlog.put(frame)
            public = [reading for reading in results.readings if not kinds[reading.kind].internal]
            self.storage.remember(public)
            for kind, count in Counter(reading.kind for reading in public).items():
                self.health.readings.labels(kind).inc(count)
            for reading in public:
                self._unpublished.put(reading)
            for learned in results.learned:
                await self.storage.call(partial(_keep, learned))
                await self.roster_sync.reload()

    async def _serve_requests(self) -> None:
        async for request in self.host.requests:
            try:
                await self.answer(request)
            except RefusedError as error:
                self.health.refuse(request.target, error)

    async def _publish_readings(self) -> None:
        while readings := await self._unpublished.take(_PUBLISHED_AT_ONCE):
            try:
                await self.bus.publish_many([_state_message(each) for each in readings])
            except ConnectionError:
                self.health.notice(Notice("state", "offline", "readings could not be published"))
