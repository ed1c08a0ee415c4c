"""What the sources of other programs' JSON share: its topics, parsing, senders and times.

None of it is signed, so none proves anything.
"""

import asyncio
import hashlib
import math
import re
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack
from typing import Annotated, Any, TypeAlias, TypeVar

import msgspec
import numpy as np
from pydantic import AfterValidator

from vitalgate.api import Array, Bus, Frame, Inlet, Message, RefusedError

T = TypeVar("T")

_DEVICE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:@-]{0,63}")

_MAX_STREAMS = 4096
_CLOCK_SET_BACK_S = 5.0
_TICK_S = 0.001
_SHORT_FRAME_S = 0.25
_JITTER_S = 0.5
_GAIN = 0.05

_TOPIC_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*([+#]|[^/+#\0]*)")
Take: TypeAlias = Callable[[Message], None]


def parse_json(text: bytes, shape: type[T], max_bytes: int) -> T:
    """No error repeats any of the text."""
    if len(text) > max_bytes:
        raise RefusedError("oversized", f"{len(text)} bytes; the limit is {max_bytes}")
    try:
        return msgspec.json.decode(text.removeprefix(b"\xef\xbb\xbf"), type=shape)
    except msgspec.ValidationError as error:
        raise RefusedError("shape", str(error)) from None
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise RefusedError("json", f"not valid JSON: {error}") from None


def number(value: Any, limit: float) -> float | None:
    """A JSON number of at most this magnitude, or None for anything else."""
    return float(value) if type(value) in (int, float) and abs(value) <= limit else None


def _device_id(id: str) -> str:
    if not _DEVICE_ID.fullmatch(id):
        raise ValueError("a device id is 1 to 64 letters, digits and _ . : @ -")
    return id


DeviceId = Annotated[str, AfterValidator(_device_id)]


def safe_id(name: str) -> str:
    """Another program's name for a device, as a device id."""
    if not name.strip():
        raise RefusedError("device_id", "the message does not name its device")
    if _DEVICE_ID.fullmatch(id := name.replace(" ", "-")):
        return id
    # The digest keeps apart two people whose devices differ only in what an id cannot hold.
    digest = hashlib.sha256(id.encode(errors="replace")).hexdigest()[:8]
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name[:55]).strip("-")
    return f"{stem}-{digest}" if stem else digest


def check_unsigned_allowed(inlet: Inlet, device: str, *, retained: bool = False) -> None:
    """Raise `RefusedError` unless an unsigned message may be taken as this device's."""
    if retained:  # The broker's memory of the past, sent on connecting.
        raise RefusedError("retained", "retained messages are never used")
    if inlet.device_key(device) is not None:
        fix = "give this sender another id, or pair it with --unsigned"
        raise RefusedError("signature", f"this id has a key, and the message is unsigned; {fix}")


def frame_at(
    device: str, signal: str, times: Array, samples: Array, *, authentic: bool = False
) -> Frame:
    """A frame of samples that each have their own time, put in order and rid of repeats."""
    times, first = np.unique(times, return_index=True)
    return Frame(device, signal, float(times[0]), samples[first], None, times - times[0], authentic)


class ArrivalTimes:
    """A source of times for messages that carry none. Each stream's rise, even within a burst."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], tuple[float, float]] = {}

    def stamp(self, device: str, signal: str, t: float, span_s: float = 0.0) -> float:
        """For a frame that seems to start at `t` and fills `span_s` of an even stream."""
        last, last_span_s = self._last.pop((device, signal), (-math.inf, 0.0))
        late_s = t - last - last_span_s
        if 0 < last_span_s < _SHORT_FRAME_S and abs(late_s) < _JITTER_S:
            # The network jitters by more than such a frame lasts, which would look like gaps.
            t = last + last_span_s + max(_GAIN * late_s, -last_span_s / 2)
        elif last - t < _CLOCK_SET_BACK_S:
            t = max(t, last + _TICK_S)
        self._last[device, signal] = t, span_s
        if len(self._last) > _MAX_STREAMS:
            del self._last[next(iter(self._last))]
        return t


def check_topic_filter(topic: str) -> str:
    if not 0 < len(topic) <= 256 or not _TOPIC_FILTER.fullmatch(topic):
        raise ValueError("not an MQTT topic: a wildcard is a whole level, and # is the last")
    return topic


TopicFilter = Annotated[str, AfterValidator(check_topic_filter)]


async def listen_to_all(bus: Bus, takers: Mapping[str, Take]) -> None:
    """Hand each topic filter's messages to its taker, until cancelled."""

    async def pump(messages: AsyncIterator[Message], take: Take) -> None:
        async for message in messages:
            take(message)

    async with AsyncExitStack() as stack:
        inboxes = [await stack.enter_async_context(bus.listen(topic)) for topic in takers]
        try:
            async with asyncio.TaskGroup() as tasks:
                for messages, take in zip(inboxes, takers.values(), strict=True):
                    tasks.create_task(pump(messages, take))
        except ExceptionGroup as errors:  # The group's own message names no cause.
            raise errors.exceptions[0] from None
