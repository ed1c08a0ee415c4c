"""Keeps the recordings that are under way, and hands their frames to the gateway."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from vitalgate.api import Inlet, RefusedError
from vitalgate_hardware.phones.batch import Batch, BatchOrder
from vitalgate_hardware.phones.recording import PhoneOptions, PhoneRecording

MAX_RECORDINGS = 600
_FORGET_S = 600.0
_NOTHING_USEFUL = (
    "Nothing here is of use. Switch on Accelerometer and Gravity, Location or Heart Rate."
)
_USELESS_BATCHES = 10


@dataclass(eq=False)
class _Stream:
    inlet: Inlet
    recording: PhoneRecording
    order: BatchOrder = field(default_factory=BatchOrder)
    heard_at: float = 0.0
    batches: int = 0
    useful: bool = False

    def deliver(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            for frame in self.recording.frames(batch):
                self.inlet.frame(frame)


class PhoneReceiver:
    """The recordings that are under way, whose frames it hands to the gateway."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._streams: dict[tuple[str, str, PhoneOptions, bool], _Stream] = {}

    def take(
        self, inlet: Inlet, device: str, batch: Batch, options: PhoneOptions, *, authentic: bool
    ) -> str | None:
        """Take what is usable, and say what the user should change on the phone, if anything."""
        if batch.is_test:
            return None
        if batch.unreadable:
            detail = f"{batch.unreadable} readings lack a value, or a time in Unix nanoseconds"
            inlet.refuse(device, RefusedError("shape", detail))
        # Proven and unproven samples never share a stream, so they never share a frame.
        key, now = (device, batch.session, options, authentic), self._clock()
        stream = self._streams.pop(key, None)
        stream = stream or _Stream(inlet, PhoneRecording(device, options, authentic=authentic))
        self._streams[key] = stream
        if len(self._streams) > MAX_RECORDINGS:
            oldest = self._streams.pop(next(iter(self._streams)))
            oldest.deliver(oldest.order.ready(math.inf))
        stream.heard_at, stream.batches = now, stream.batches + 1
        stream.useful |= bool(batch.tables.keys() - {"orientation", "battery"})
        stream.deliver(stream.order.add(batch, now))

        useless = not stream.useful and stream.batches >= _USELESS_BATCHES
        if advice := _NOTHING_USEFUL if useless else stream.recording.advice():
            inlet.warn(device, "phone_setup", advice)
        return advice

    def tend(self) -> None:
        """Stop waiting for batches that are lost, and forget recordings that have ended."""
        now = self._clock()
        for key, stream in list(self._streams.items()):
            stream.deliver(stream.order.ready(now))
            if now - stream.heard_at > _FORGET_S:
                del self._streams[key]
