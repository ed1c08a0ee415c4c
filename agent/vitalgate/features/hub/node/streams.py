"""A JetStream stream of sealed values. Its leader answers every read, never a replica."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from nats.js import JetStreamContext
from nats.js.api import StreamConfig
from nats.js.errors import APIError, NoStreamResponseError, NotFoundError, ServiceUnavailableError

from vitalgate.api import VitalgateError
from vitalgate.features.hub.wire import Seal

T = TypeVar("T")
_WRONG_LAST_SEQUENCE = (10071, 10164)
_NO_MESSAGE = 10037
_WAITS_S = (0.05, 0.2, 0.75)


class OvertakenError(TimeoutError):
    """Another node wrote first. The caller reads again."""


@dataclass(frozen=True)
class StreamItem(Generic[T]):
    """A value in a stream, with where and when it was stored."""

    sequence: int
    subject: str
    value: T
    stored_at: float


async def _patiently(request: Callable[[], Awaitable[T]]) -> T:
    """JetStream takes no requests for a moment while a server reloads its users."""
    for wait_s in _WAITS_S:
        with suppress(ServiceUnavailableError, NoStreamResponseError):
            return await request()
        await asyncio.sleep(wait_s)
    return await request()


class EncryptedStream(Generic[T]):
    """A stream of values of one type. Subjects are given and returned without its prefix."""

    def __init__(self, js: JetStreamContext, seal: Seal, name: str, shape: type[T]) -> None:
        self._js = js
        self._seal = seal
        self._shape = shape
        self._stream = f"VITALGATE_{name.upper()}"
        self._prefix = f"kept.{name}."

    async def provide(self, replicas: int, **limits: Any) -> None:
        """Create the stream, or bring it to these limits."""
        config = StreamConfig(
            name=self._stream, subjects=[f"{self._prefix}>"], num_replicas=replicas, **limits
        )
        try:
            present = (await self._js.stream_info(self._stream)).config
        except NotFoundError:
            await self._js.add_stream(config, metadata={"epoch": secrets.token_hex(8)})
            return
        wanted = {"num_replicas": replicas, **limits}
        if any(getattr(present, name) != value for name, value in wanted.items()):
            await self._js.update_stream(config, metadata=present.metadata)

    async def head(self) -> tuple[str, int]:
        """What tells this stream from one made in its place, and its last sequence number."""
        info = await _patiently(lambda: self._js.stream_info(self._stream))
        if info.cluster and not info.cluster.leader:
            raise TimeoutError("the cluster has no leader")
        return (info.config.metadata or {}).get("epoch", ""), info.state.last_seq

    async def put(self, subject: str, value: T, *, after: int, among: str | None = None) -> int:
        """Store it if `after` is still the last sequence number of its subject, or of `among`."""
        headers = {"Nats-Expected-Last-Subject-Sequence": str(after)}
        if among:
            headers["Nats-Expected-Last-Subject-Sequence-Subject"] = self._prefix + among
        subject = self._prefix + subject
        try:
            sealed = self._seal.close(value, subject)
            stored = await _patiently(lambda: self._js.publish(subject, sealed, headers=headers))
            return stored.seq
        except APIError as error:
            if error.err_code in _WRONG_LAST_SEQUENCE:
                raise OvertakenError("another node wrote first") from None
            raise

    async def last(self, subject: str) -> StreamItem[T] | None:
        return await self._get(subject=self._prefix + subject)

    async def at(self, sequence: int) -> StreamItem[T] | None:
        return await self._get(seq=sequence)

    async def scan(self, subject: str = ">", after: int = 0) -> AsyncIterator[StreamItem[T]]:
        while kept := await self._get(seq=after + 1, subject=self._prefix + subject, next=True):
            yield kept
            after = kept.sequence

    async def purge(self, subject: str) -> None:
        await self._js.purge_stream(self._stream, subject=self._prefix + subject)

    async def delete(self, sequence: int) -> None:
        with suppress(NotFoundError):
            await self._js.delete_msg(self._stream, sequence)

    async def _get(self, **which: Any) -> StreamItem[T] | None:
        try:
            message = await _patiently(lambda: self._js.get_msg(self._stream, **which))
        except NotFoundError as error:
            if error.err_code != _NO_MESSAGE:
                raise
            return None
        assert message.seq and message.subject and message.data and message.time
        try:
            value: T = self._seal.open(message.data, message.subject, self._shape)
        except VitalgateError:
            raise VitalgateError(f"{self._stream} was not stored under this hub's key") from None
        subject = message.subject.removeprefix(self._prefix)
        return StreamItem(message.seq, subject, value, message.time.timestamp())
