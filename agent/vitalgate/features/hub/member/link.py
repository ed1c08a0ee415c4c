"""Calls to the hub, through the gateway's own leaf node."""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from vitalgate.api import RefusedError
from vitalgate.config.ticket import Ticket
from vitalgate.engine.notices import Notice
from vitalgate.features.hub import wire
from vitalgate.features.hub.client import FAILURES, Client, connected
from vitalgate.features.hub.messages import Answer, Call, Log, Status
from vitalgate.runtime.supervision.health import Health
from vitalgate.runtime.supervision.retries import Backoff

T = TypeVar("T")
_TIMEOUT_S = 8.0
_LONGEST_WAIT_S = 5.0
_LEAF_ERROR = re.compile(r"\[ERR\] (.*(?:lid:|[Ll]eaf).*)|Leafnode connection closed: (TLS.*)")
_QUIET_S = 15.0
"""Start-up and an election are not worth a warning."""


class Link:
    def __init__(self, ticket: Ticket, health: Health) -> None:
        self.ticket = ticket
        self._seal = wire.Seal(ticket.key)
        self._health = health
        self._client: Client | None = None
        self._answered_at = time.monotonic()
        self.on_news: Callable[[], None] = lambda: None
        self.leaf_error = ""
        """What nats-server last said against the hub."""
        self.erasures = 0
        self.appending = defaultdict[Log, asyncio.Lock](asyncio.Lock)

    async def run(self, listener: str, login: dict[str, str]) -> None:
        async def hear_news(_: object) -> None:
            self.on_news()

        inbox = wire.inbox_of(self.ticket.name)
        while True:
            try:
                async with connected([f"nats://{listener}"], inbox_prefix=inbox, **login) as client:
                    await client.subscribe(wire.NEWS, cb=hear_news)
                    self._client = client
                    while not client.is_closed:  # noqa: ASYNC110
                        await asyncio.sleep(1)
            except FAILURES:
                await asyncio.sleep(0.5)
            finally:
                self._client = None

    async def call(self, call: Call, shape: type[T], timeout_s: float = _TIMEOUT_S) -> T:
        """Raises `RefusedError`, or `ConnectionError` if it may or may not have been done."""
        subject = wire.calls_of(self.ticket.name)
        sealed = self._seal.close(call, subject)
        if len(sealed) > wire.MAX_BYTES:  # It would look like an outage, and be tried for ever.
            raise RefusedError("oversized", f"a message to the hub may take {wire.MAX_BYTES} bytes")
        try:
            reply = await self._connection().request(subject, sealed, timeout_s)
        except FAILURES:
            raise ConnectionError(self.leaf_error or "it does not answer") from None
        expected: Any = Answer.__class_getitem__(shape)  # type: ignore[attr-defined]
        answer: Answer[T] = self._seal.open(reply.data, wire.answer_to(sealed), expected)
        if answer.again:
            raise ConnectionError(answer.refusal)
        self._answered_at, self.leaf_error = time.monotonic(), ""
        if answer.value is None:
            raise RefusedError("hub", answer.refusal or "the answer is empty")
        return answer.value

    async def outdate_records(self) -> None:
        """Before an erasure is sent: no record that was read earlier may arrive after it."""
        self.erasures += 1
        for lock in list(self.appending.values()):
            async with lock:
                pass

    async def announce(self, status: Status) -> None:
        subject = wire.status_of(self.ticket.name)
        try:
            await self._connection().publish(subject, self._seal.close(status, subject))
        except FAILURES as error:
            raise ConnectionError(str(error)) from None

    def follow_log(self, line: str) -> None:
        if found := _LEAF_ERROR.search(line):
            self.leaf_error = found[1] or found[2]

    async def persist(self, work: Callable[[], Awaitable[None]]) -> None:
        """Start `work` again each time that the hub fails it."""
        backoff, failing_since = Backoff(0.25, _LONGEST_WAIT_S), time.monotonic()
        while True:
            started = time.monotonic()
            try:
                return await work()
            except RefusedError as error:
                self._health.refuse("hub", error)
            except ConnectionError as error:
                if time.monotonic() - max(failing_since, self._answered_at) > _QUIET_S:
                    detail = f"the hub is out of reach ({error}); deciding alone"
                    self._health.notice(Notice("hub", "cut_off", detail, refused=False))
            if time.monotonic() - started > 2 * _TIMEOUT_S:
                backoff.reset()
                failing_since = time.monotonic()
            await backoff.wait()

    def _connection(self) -> Client:
        if self._client is None:
            raise ConnectionError("the leaf node is not running")
        return self._client
