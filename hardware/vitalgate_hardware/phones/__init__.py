"""A phone as a sensor: the Sensor Logger app's pushes, over HTTP and MQTT. See docs/devices.md."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from pydantic import ValidationError

from vitalgate.api import (
    Bus,
    Config,
    Inlet,
    Message,
    Push,
    RefusedError,
    Settings,
    Source,
    hookimpl,
)
from vitalgate_hardware.phones.batch import read_batch
from vitalgate_hardware.phones.receiver import PhoneReceiver
from vitalgate_hardware.phones.recording import PhoneOptions
from vitalgate_hardware.third_party_json.senders import DeviceId, check_unsigned_allowed, safe_id
from vitalgate_hardware.third_party_json.topics import listen_to_all

_NAME = "sensor_logger"
_TOPIC = "sensor-logger"
_SHOW_TO_USER = 499  # The app shows the text of this status, once per recording.
_TEND_EVERY_S = 0.25
_OPTIONS = "platform=ios or android, role=wearer or companion, and standardised=true or false"


class SensorLoggerSettings(Settings):
    """The table `[plugins.sensor_logger]`."""

    mqtt: bool = True
    phones: dict[DeviceId, PhoneOptions] = {}
    """What a push URL's query would say, for phones on MQTT."""


class _SensorLogger:
    def __init__(self, settings: SensorLoggerSettings, clock: Callable[[], float]) -> None:
        self._settings = settings
        # Apart, so that a flood of ids on the broker cannot crowd out phones that have tokens.
        self._http, self._mqtt = PhoneReceiver(clock), PhoneReceiver(clock)

    def push(self, inlet: Inlet, push: Push) -> tuple[int, str]:
        try:
            options, batch = self._options(push), read_batch(push.body)
        except RefusedError as error:
            inlet.refuse(push.device, error)
            status = {"query": _SHOW_TO_USER, "oversized": 413}.get(error.cause, 400)
            return status, str(error)
        authentic = push.secure and inlet.device_key(push.device) is not None
        advice = self._http.take(inlet, push.device, batch, options, authentic=authentic)
        return (_SHOW_TO_USER, advice) if advice else (200, "ok")

    async def run(self, inlet: Inlet, bus: Bus) -> None:
        takers = {f"{_TOPIC}/#": partial(self._take, inlet)} if self._settings.mqtt else {}
        tending = asyncio.create_task(self._tend(), name="sensor_logger tend")
        try:
            await listen_to_all(bus, takers)
            await tending
        finally:
            tending.cancel()

    async def _tend(self) -> None:
        while True:
            await asyncio.sleep(_TEND_EVERY_S)
            self._http.tend()
            self._mqtt.tend()

    def _options(self, push: Push) -> PhoneOptions:
        configured = self._settings.phones.get(push.device, PhoneOptions()).model_dump()
        asked = {name: value.lower() for name, value in push.query.items() if name in configured}
        try:
            return PhoneOptions.model_validate(configured | asked)
        except ValidationError:
            raise RefusedError(
                "query", f"Check the push URL. It may end with {_OPTIONS}."
            ) from None

    def _take(self, inlet: Inlet, message: Message) -> None:
        device = _TOPIC
        try:
            levels = message.topic.split("/")[1:]
            if len(levels) > 1:
                raise RefusedError("topic", f"the topic must be {_TOPIC} or {_TOPIC}/<device>")
            device = safe_id(levels[0]) if levels else device
            batch = read_batch(message.payload)
            if not levels and not batch.is_test:
                device = safe_id(batch.device)
            check_unsigned_allowed(inlet, device, retained=message.retained)
            options = self._settings.phones.get(device, PhoneOptions())
            self._mqtt.take(inlet, device, batch, options, authentic=False)
        except RefusedError as error:
            inlet.refuse(device, error)


def sensor_logger(
    settings: SensorLoggerSettings, clock: Callable[[], float] = time.monotonic
) -> Source:
    source = _SensorLogger(settings, clock)
    return Source(name=_NAME, run=source.run, push=source.push)


@hookimpl
def vitalgate_sources(config: Config) -> list[Source]:
    return [sensor_logger(config.settings(_NAME, SensorLoggerSettings))]
