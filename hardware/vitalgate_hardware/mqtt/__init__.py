"""The source for frames and requests that arrive on vitalgate's own MQTT topics."""

from collections.abc import Callable

from vitalgate.api import (
    Bus,
    Config,
    Inlet,
    Message,
    RefusedError,
    Source,
    decode_frame,
    decode_request,
    hookimpl,
)
from vitalgate_hardware.mqtt.buttons import ButtonSettings, buttons


def _take_frame(inlet: Inlet, device: str, message: Message) -> None:
    inlet.frame(decode_frame(message, inlet.device_key(device)))


def _take_request(inlet: Inlet, sender: str, message: Message) -> None:
    terminal = inlet.terminal(sender)
    if terminal is None:
        raise RefusedError("terminal", "unknown terminal; admit it with `vitalgate terminals add`")
    inlet.request(decode_request(message, terminal))


def _source(name: str, topic: str, take: Callable[[Inlet, str, Message], None]) -> Source:
    async def run(inlet: Inlet, bus: Bus) -> None:
        async with bus.listen(topic) as messages:
            async for message in messages:
                sender = "".join(message.topic.split("/")[2:3])
                try:
                    if message.retained:  # The broker's memory of the past, sent on connecting.
                        raise RefusedError("retained", "retained messages are never used")
                    take(inlet, sender, message)
                except RefusedError as error:
                    inlet.refuse(sender, error)

    return Source(name=name, run=run)


@hookimpl
def vitalgate_sources(config: Config) -> list[Source]:
    settings = config.settings("buttons", ButtonSettings)
    return [
        _source("mqtt_frames", "vitalgate/in/#", _take_frame),
        _source("mqtt_requests", "vitalgate/request/+", _take_request),
        *([buttons(settings)] if settings.help else []),
    ]
