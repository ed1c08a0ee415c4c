"""Any device's JSON over MQTT, mapped onto signals in the config. See docs/mqtt.md."""

import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, cast

import numpy as np
from pydantic import Field

from vitalgate.api import (
    Array,
    Bus,
    Config,
    Frame,
    Inlet,
    Message,
    RefusedError,
    Settings,
    Source,
    hookimpl,
)
from vitalgate_hardware.mqtt.mapping import DEVICE_LEVEL, Rule
from vitalgate_hardware.third_party_json.documents import parse_json
from vitalgate_hardware.third_party_json.senders import check_may_speak, safe_id
from vitalgate_hardware.third_party_json.stamps import Stamps, frame_at
from vitalgate_hardware.third_party_json.topics import listen_to_all

MAX_BYTES = 256 * 1024


class MappedSettings(Settings):
    rules: Annotated[list[Rule], Field(max_length=500)] = []


class _Mapper:
    def __init__(self, rules: list[Rule], clock: Callable[[], float]) -> None:
        self._rules = rules
        self._clock = clock
        self._stamps = Stamps()
        self._matched: set[int] = set()

    async def run(self, inlet: Inlet, bus: Bus) -> None:
        by_filter: dict[str, list[int]] = {}
        for index, rule in enumerate(self._rules):
            by_filter.setdefault(rule.filter, []).append(index)
        takers = {topic: partial(self._take, inlet, each) for topic, each in by_filter.items()}
        await listen_to_all(bus, takers)

    def _take(self, inlet: Inlet, indices: list[int], message: Message) -> None:
        try:
            document = parse_json(message.payload, cast(type[Any], Any), MAX_BYTES)
        except RefusedError as error:
            inlet.refuse(message.topic, error)
            return
        for index in indices:
            rule, device = self._rules[index], message.topic
            try:
                device = rule.device or safe_id(
                    message.topic.split("/")[rule.topic.split("/").index(DEVICE_LEVEL)]
                )
                check_may_speak(inlet, device, retained=message.retained)
                if (samples := self._samples(index, document)) is not None:
                    inlet.frame(self._frame(rule, device, samples, rule.times(document)))
            except RefusedError as error:
                inlet.refuse(device, error)

    def _samples(self, index: int, document: Any) -> Array | None:
        rule = self._rules[index]
        try:
            samples = rule.samples(document)
        except KeyError:
            # Devices leave out what has not changed. A field that never came is likely misspelt.
            if index in self._matched:
                return None
            raise RefusedError("field", f"the message has no field {rule.field!r}") from None
        self._matched.add(index)
        return samples

    def _frame(self, rule: Rule, device: str, samples: Array, times: Array | None) -> Frame:
        count, signal = len(samples), rule.signal
        if times is not None and len(times) == count and (count > 1 or not rule.rate_hz):
            return frame_at(device, signal, times, samples)
        if times is not None and len(times) != 1:
            raise RefusedError("time", f"there are {len(times)} times for {count} samples")
        if count > 1 and not rule.rate_hz and signal != "rr_ms":
            raise RefusedError("rate", f"a list of {signal} needs rate_hz, or a time for each")
        if times is not None:
            return Frame(device, signal, float(times[0]), samples, rule.rate_hz)
        # The last sample is taken to be as new as its message.
        length_s = Frame(device, signal, 0.0, samples, rule.rate_hz).times()[-1]
        span_s = count / rule.rate_hz if rule.rate_hz else 0.0
        t = self._stamps.stamp(device, signal, self._clock() - float(length_s), span_s)
        lone = count == 1 and not rule.rate_hz and signal != "rr_ms"
        return Frame(device, signal, t, samples, rule.rate_hz, np.zeros(1) if lone else None)


def mapped(settings: MappedSettings, clock: Callable[[], float] = time.time) -> Source:
    return Source(name="mapped", run=_Mapper(settings.rules, clock).run)


@hookimpl
def vitalgate_sources(config: Config) -> list[Source]:
    settings = config.settings("mapped", MappedSettings)
    return [mapped(settings)] if settings.rules else []
