"""MQTT topic filters that a user chooses, and listening to several at once."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack
from typing import Annotated, TypeAlias

from pydantic import AfterValidator

from vitalgate.api import Bus, Message

_TOPIC_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*([+#]|[^/+#\0]*)")
Take: TypeAlias = Callable[[Message], None]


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
