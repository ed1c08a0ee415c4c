"""Keeps Home Assistant told of what there is."""

import asyncio
from contextlib import suppress
from functools import partial

from vitalgate.features.home_assistant.census import Census, look
from vitalgate.features.home_assistant.events import Events
from vitalgate.features.home_assistant.ledger import Ledger, LedgerFile
from vitalgate.features.home_assistant.publisher import Publisher
from vitalgate.runtime.gateway import Gateway
from vitalgate.runtime.mqtt.bus import STATUS_TOPIC
from vitalgate.web.feature import Feature

_LOOK_EVERY_S = 0.5


def home_assistant_feature(gateway: Gateway) -> Feature:
    return Feature(name="home_assistant", services={"home assistant": partial(_announce, gateway)})


async def _announce(gateway: Gateway) -> None:
    file = LedgerFile(gateway.settings.data_dir)
    await _Announcer(gateway, file.load(), file).run()


class _Announcer:
    def __init__(self, gateway: Gateway, ledger: Ledger, file: LedgerFile) -> None:
        settings = gateway.settings.home_assistant
        self._gateway = gateway
        vehicles = gateway.plugins.equipment
        self._census = Census(settings, gateway.plugins.plan.kinds, ledger, vehicles)
        self._events = Events(gateway, ledger.gateway)
        self._publisher = Publisher(gateway.bus, settings.prefix, ledger, file)
        self._born = False
        self._declared_dead = False

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._events.relay("decision"))
                tasks.create_task(self._events.relay("outcome"))
                tasks.create_task(self._hear_births())
                tasks.create_task(self._hear_wills())
                tasks.create_task(self._hear_configs())
                tasks.create_task(self._keep_telling())
        except ExceptionGroup as group:
            raise group.exceptions[0] from None  # So that the log names the cause.

    async def _hear_births(self) -> None:
        topic = self._gateway.settings.home_assistant.birth_topic
        async with self._gateway.bus.listen(topic) as heard:
            async for message in heard:
                self._born |= message.payload == b"online" and not message.retained

    async def _hear_wills(self) -> None:
        """Gateways on one broker share a status topic, so another's will takes our entities too."""
        async with self._gateway.bus.listen(STATUS_TOPIC) as heard:
            async for message in heard:
                self._declared_dead |= message.payload == b"offline"

    async def _hear_configs(self) -> None:
        """After a power cut, a broker can bring back a config that was deleted."""
        prefix = self._gateway.settings.home_assistant.prefix
        async with self._gateway.bus.listen(f"{prefix}/device/+/config") as heard:
            async for message in heard:
                if message.retained and message.payload:
                    with suppress(ConnectionError):  # It is heard again on the next connection.
                        await self._publisher.delete_if_stray(message.topic)

    async def _keep_telling(self) -> None:
        gateway, bus, connection = self._gateway, self._gateway.bus, 0
        while True:
            await bus.connected.wait()
            if self._born or self._declared_dead or connection != bus.connections:
                self._publisher.start_over()
            born, connection = self._born, bus.connections
            self._born = self._declared_dead = False
            seen = await gateway.host.call(look)
            wearers = self._census.nodes(gateway.host.roster, seen, gateway.sensors.all)
            with suppress(ConnectionError):  # What was not sent is still a difference next time.
                await self._publisher.publish([self._events.node, *wearers], listening=born)
            await asyncio.sleep(_LOOK_EVERY_S)
