"""Sending a command over MQTT, and believing only what the device then reports."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from vitalgate.api import Actuator, Bus, Decision, Message, Outcome, Settings
from vitalgate_plugins.actuators.params import failing_clearly

JAMMED = "jammed"
LOCK_STATES: Mapping[str, str] = {"unlock": "unlocked", "lock": "locked"}
"""The state that confirms each action of a lock."""
ConfirmSeconds = Annotated[float, Field(gt=0, le=120)]
Topic = Annotated[str, Field(pattern=r"^[^#+\x00]*[^#+/\x00]$")]
_GRACE_S = 5.0  # What the actuator's own timeout adds to `confirm_s`.
_ASK_AFTER = 0.7
_MAX_REPORT_BYTES = 65_536


class Device(Settings):
    """A device is commanded under an MQTT topic, and has `confirm_s` to report the result."""

    topic: Topic
    confirm_s: ConfirmSeconds = 8.0


@dataclass(frozen=True)
class Availability:
    """A topic, usually retained, says whether the device or its bridge can be reached."""

    topic: str
    who: str
    is_offline: Callable[[bytes], bool]
    replays: bool = False
    """On its return it publishes old states as if they were new, so none can be believed."""


@dataclass(frozen=True, kw_only=True)
class Command:
    """A command is a message for a device, with the means to read what the device reports."""

    send: Message
    state_topic: str
    read_state: Callable[[bytes], str | None]
    """The state in a report, in words; None if it has none."""
    wanted: str
    ask: Message | None = None
    """Asks the device for its state, in case its report was lost."""
    availability: Sequence[Availability] = ()
    faults: Mapping[str, Callable[[bytes], Outcome | None]] = field(default_factory=dict)
    """Topics on which the device may say that the command failed, and how to read each."""
    settle_s: float = 0.0
    """How long after the wanted state a fault may still arrive."""


def confirming_actuator(
    name: str, device: Device, actions: Iterable[str], command_for: Callable[[Decision], Command]
) -> Actuator:
    @failing_clearly
    async def act(decision: Decision, bus: Bus) -> Outcome:
        return await _confirm(command_for(decision), bus, device.confirm_s)

    return Actuator(target=name, actions=[*actions], act=act, timeout_s=device.confirm_s + _GRACE_S)


def json_in(report: bytes) -> Any:
    """None if it is not JSON."""
    try:
        return json.loads(report) if len(report) <= _MAX_REPORT_BYTES else None
    except (ValueError, RecursionError):
        return None


def verdict(state: str | None, wanted: str, within_s: float) -> Outcome:
    """The outcome that the last reported state gives, once the wait is over."""
    if state == wanted:
        return Outcome("confirmed", f"the device reports {state}", ok=True)
    if state == JAMMED:  # Judged only now, since a moving bolt passes through this state.
        return Outcome(JAMMED, "the bolt did not finish moving")
    said = f"the device reports {state}" if state else f"no report in {within_s:g} s"
    return Outcome("unconfirmed", said, retry=True)


class _Confirmation:
    """A confirmation collects what the device reports after one command."""

    def __init__(self, command: Command) -> None:
        self._command = command
        self._links = {link.topic: link for link in command.availability}
        self._offline: dict[str, Outcome] = {}
        self._state: str | None = None
        self._fault: Outcome | None = None
        self.topics = [*self._links, *command.faults, command.state_topic]
        self.decided = asyncio.Event()

    async def follow(self, messages: AsyncIterator[Message]) -> None:
        async for message in messages:
            self._hear(message)
            if self._fault or self._state == self._command.wanted:
                self.decided.set()

    def _hear(self, message: Message) -> None:
        command = self._command
        if link := self._links.get(message.topic):
            self._offline.pop(link.topic, None)
            if link.is_offline(message.payload):
                self._offline[link.topic] = Outcome(
                    "unreachable", f"{link.who} is offline", retry=True
                )
            elif link.replays and not message.retained:
                detail = f"{link.who} has just connected, and may be repeating old states"
                self._fault = self._fault or Outcome("unconfirmed", detail, retry=True)
        elif message.retained:  # It is from before the command.
            return
        elif read_fault := command.faults.get(message.topic):
            self._fault = self._fault or read_fault(message.payload)
        elif self._state != command.wanted:  # A lock that relocks by itself did still open.
            self._state = command.read_state(message.payload) or self._state

    def outcome(self, within_s: float) -> Outcome:
        if self._fault:
            return self._fault
        if self._offline and self._state is None:  # A device that answers is there after all.
            return next(iter(self._offline.values()))
        return verdict(self._state, self._command.wanted, within_s)


@asynccontextmanager
async def _listening(command: Command, bus: Bus) -> AsyncIterator[_Confirmation]:
    confirmation = _Confirmation(command)
    async with AsyncExitStack() as stack:
        feeds = [
            await stack.enter_async_context(bus.listen(topic)) for topic in confirmation.topics
        ]
        for feed in feeds:
            stack.callback(asyncio.create_task(confirmation.follow(feed)).cancel)
        yield confirmation


async def _confirm(command: Command, bus: Bus, within_s: float) -> Outcome:
    async with _listening(command, bus) as confirmation:
        await bus.publish(command.send.topic, command.send.payload)
        for share, ask in ((_ASK_AFTER, command.ask), (1 - _ASK_AFTER, None)):
            with suppress(TimeoutError):
                async with asyncio.timeout(share * within_s):
                    await confirmation.decided.wait()
            if confirmation.decided.is_set():
                await asyncio.sleep(command.settle_s)
                break
            if ask:
                await bus.publish(ask.topic, ask.payload)
    return confirmation.outcome(within_s)
