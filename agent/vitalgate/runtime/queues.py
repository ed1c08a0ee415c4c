"""Bounded queues that drop the oldest, since the newest data matters most."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable
from typing import Generic, TypeVar

from vitalgate.api import Frame

T = TypeVar("T")
_MAX_QUEUED_BYTES = 16 << 20
_MAX_BYTES_PER_DEVICE = 2 << 20
_ALWAYS_ROOM_FOR = 8
_MAX_QUEUED_DEVICES = 4096
_FRAME_OVERHEAD_BYTES = 500
_TURN_BYTES = 32_000
_TAKEN_AT_ONCE = 32


class SheddingQueue(Generic[T]):
    """A bounded queue that drops its oldest item to make room for a new one."""

    def __init__(self, size: int, on_shed: Callable[[T], None]) -> None:
        self._queue: asyncio.Queue[T] = asyncio.Queue(size)
        self._on_shed = on_shed

    def put(self, item: T) -> None:
        if self._queue.full():
            self._on_shed(self._queue.get_nowait())
        self._queue.put_nowait(item)

    async def take(self, most: int) -> list[T]:
        """What is waiting, once there is anything."""
        first = await self._queue.get()
        more = min(most - 1, self._queue.qsize())
        return [first, *(self._queue.get_nowait() for _ in range(more))]

    def __aiter__(self) -> AsyncIterator[T]:
        return self

    async def __anext__(self) -> T:
        return await self._queue.get()


class FairQueue(Generic[T]):
    """A queue in which senders take turns. When full, one with over its share sheds its oldest."""

    def __init__(self, size: int, sender: Callable[[T], str], on_shed: Callable[[T], None]) -> None:
        self._size = size
        self._sender = sender
        self._on_shed = on_shed
        self._waiting: OrderedDict[str, deque[T]] = OrderedDict()
        self._count = self._taken = 0
        self._filled = asyncio.Event()

    def put(self, item: T) -> None:
        sender = self._sender(item)
        own = self._waiting.setdefault(sender, deque())
        own.append(item)
        self._count += 1
        self._filled.set()
        if self._count > self._size:
            if len(own) < self._count // len(self._waiting):
                sender = max(self._waiting, key=lambda each: len(self._waiting[each]))
            self._on_shed(self._pop(sender))

    def __aiter__(self) -> AsyncIterator[T]:
        return self

    async def __anext__(self) -> T:
        self._taken += 1
        if self._taken % _TAKEN_AT_ONCE == 0:  # So that what is behind a flood can still come in.
            await asyncio.sleep(0)
        while not self._count:
            self._filled.clear()
            await self._filled.wait()
        sender = next(iter(self._waiting))
        self._waiting.move_to_end(sender)
        return self._pop(sender)

    def _pop(self, sender: str) -> T:
        item = self._waiting[sender].popleft()
        self._count -= 1
        if not self._waiting[sender]:
            del self._waiting[sender]
        return item


def _cost(frame: Frame) -> int:
    return frame.samples.nbytes + _FRAME_OVERHEAD_BYTES


class FrameQueue:
    """The frames that wait for the engine. Devices take turns, and a flood sheds its own."""

    def __init__(self, on_shed: Callable[[Frame], None]) -> None:
        self._on_shed = on_shed
        self._devices: dict[str, deque[tuple[Frame, float]]] = {}
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._devices)

    def __contains__(self, device: str) -> bool:
        return device in self._devices

    def put(self, frame: Frame, arrived: float, *, known: bool) -> None:
        """`known` devices are let in even when a flood of new ids has filled the queue."""
        full = self._bytes > _MAX_QUEUED_BYTES or len(self._devices) >= _MAX_QUEUED_DEVICES
        if full and not known:
            self._on_shed(frame)
            return
        waiting = self._devices.setdefault(frame.device, deque())
        waiting.append((frame, arrived))
        self._bytes += _cost(frame)
        hogging = (
            self._bytes > _MAX_QUEUED_BYTES or len(waiting) * _cost(frame) > _MAX_BYTES_PER_DEVICE
        )
        if hogging and len(waiting) > _ALWAYS_ROOM_FOR:
            self._on_shed(self._pop(waiting)[0])

    def take(self) -> list[tuple[Frame, float]]:
        taken = [
            self._pop(waiting)
            for waiting in self._devices.values()
            for _ in range(max(1, min(len(waiting), _TURN_BYTES // _cost(waiting[0][0]))))
        ]
        self._devices = {device: waiting for device, waiting in self._devices.items() if waiting}
        return taken

    def _pop(self, waiting: deque[tuple[Frame, float]]) -> tuple[Frame, float]:
        self._bytes -= _cost(waiting[0][0])
        return waiting.popleft()
