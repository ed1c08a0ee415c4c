"""Alarms: what a policy raises, how it stands, and who is told."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

from vitalgate.api._decisions import Audience, Decision, Reason
from vitalgate.api._wearers import Wearer

Severity: TypeAlias = Literal["warning", "urgent", "critical"]
"""A warning is shown, silently. The others sound and call the contacts. "critical" comes first."""


@dataclass(frozen=True, kw_only=True)
class Alarm:
    """Something that needs a person's attention, as a policy describes it."""

    key: str
    """What it is about, such as "fall". A policy has one open alarm for each key and wearer."""
    text: str
    severity: Severity = "urgent"
    audience: Audience = "everyone"
    prefix: bool = True
    """The wearer's name is put before the text."""
    asks: bool = False
    """The wearer is first asked "Are you all right?". It sounds on if they do not say so."""
    answer_s: float | None = None
    """The time that they have, where it is not that of the `Escalation`."""
    wearer_may: Literal["ok", "acknowledge"] | None = None
    """The button that the wearer has once it is raised."""
    snoozable: bool = False
    calls: bool = True
    """The gateway's contacts are called, in turn, unless it is a warning."""
    closes_after_s: float | None = None
    """It closes by itself this long after it is acknowledged. With None, it waits to be closed."""
    rests_on: Sequence[str] = ()
    """Kinds of reading. While none of them is known, it is marked "no signal"."""
    lapses_s: float | None = None
    """It closes by itself after this long with no signal."""
    action: str | None = None
    """The action of the decision that raises it, in place of "alarm" or "warn"."""
    params: Mapping[str, Any] = field(default_factory=dict)
    """JSON values that are added to the params of each decision about it."""
    valid_s: float = 3600.0
    """How long each decision about it waits for a broker that is away."""


@dataclass(frozen=True, kw_only=True)
class Place:
    """Where someone was at the time `t`."""

    t: float
    room: str | None = None
    position: tuple[float, float] | None = None
    """Latitude and longitude."""


@dataclass(kw_only=True)
class OpenAlarm:
    """An alarm that has been raised and not closed. Only the alarm service changes it."""

    id: str
    policy: str
    alarm: Alarm
    since: float
    """When it was raised or, if that was from late samples, when it happened."""
    state: Literal["asking", "raised", "acknowledged", "snoozed", "recovered", "closed"] = "raised"
    wearing: int | None = None
    wearer: str | None = None
    """The wearer's id. Once the wearing has ended it is `ID@WEARING`, which no one else has."""
    person: str | None = None
    name: str = ""
    """What the wearer is called."""
    ended: str | None = None
    """Why the wearing has ended, if it has."""
    notes: list[str] = field(default_factory=list)
    """Why it was raised, for those who are told later."""
    by: str = ""
    """Who answered it."""
    told: int = 0
    """How many messages have gone along the chain of contacts."""
    called: list[str] = field(default_factory=list)
    """The targets that have been told of it, and not yet that the chain has stopped."""
    began: float = 0.0
    """When it was raised, by `World.steady`."""
    due: float = 0.0
    """When its present wait ends, by `World.steady`."""
    lost_at: float | None = None
    turn: int = 0
    """How often its chain has stopped. An answer from afar holds only for the turn that it saw."""
    place: Place | None = None
    """Where the wearer was last known to be."""

    @property
    def urgent(self) -> bool:
        return self.alarm.severity != "warning"

    @property
    def unanswered(self) -> bool:
        return self.state in ("asking", "raised")

    @property
    def title(self) -> str:
        text = self.alarm.text
        return f"{self.name}: {text}" if self.name and self.alarm.prefix else text


class Alarms(Protocol):
    """One policy's alarms, as `World.alarms`. The service journals each step, and keeps them
    through a restart. With None for the wearer, an alarm is about no one."""

    def raise_(
        self, alarm: Alarm, wearer: Wearer | None, *reasons: Reason, anew: bool = False
    ) -> None:
        """Open it. While it holds, calling again is harmless: it only sounds again if it has got
        more severe, or was acknowledged long ago. With `anew`, it replaces an open one, and
        the next of the contacts is told if no one had answered that."""

    def escalate(self, key: str, wearer: Wearer | None, reason: Reason) -> None:
        """Add news to an unanswered alarm. One that is asking the wearer is raised at once."""

    def clear(self, key: str, wearer: Wearer | None, reason: Reason) -> None:
        """Its cause is over. An urgent one that no one has seen stays on the screens, silent."""

    def close(
        self, key: str, wearer: Wearer | None, reason: Reason, *, like: Decision | None = None
    ) -> None:
        """Remove it, whether or not anyone has seen it. The decision that says so takes its action,
        summary, reasons and params from `like`."""

    def get(self, key: str, wearer: Wearer | None) -> OpenAlarm | None: ...

    def all(self) -> Iterable[OpenAlarm]: ...


@dataclass(frozen=True, kw_only=True)
class Contact:
    """An actuator that reaches a person."""

    target: str
    action: str = "notify"
    params: Mapping[str, Any] = field(default_factory=dict)
    wait_s: float = 120.0
    """How long they have to acknowledge before the next is told."""
    wearers: Sequence[str] = ("*",)
    """Whose alarms they get: ids or names, in which `*` matches anything."""
    policies: Sequence[str] = ("*",)
    silent: bool = False
    """They get silent alarms too. A prompt never does."""
    name: str = ""
    """Who answers by their link, if not the target's own name."""
    on_shift: Callable[[float], bool] | None = None
    """Whether they are called at a Unix time. If no one is on shift, everyone is called."""

    @property
    def label(self) -> str:
        return self.name or self.target


@dataclass(frozen=True, kw_only=True)
class Escalation:
    """How the gateway gets an answer to an alarm, whichever policy raised it."""

    contacts: Sequence[Contact] = ()
    prompts: Sequence[Contact] = ()
    """Each draws the wearer's attention to the question."""
    answer_s: float = 60.0
    snooze_s: float = 900.0
    remind_s: float = 1800.0


@dataclass(frozen=True, kw_only=True)
class Alert:
    """A line at the top of every screen that may see the wearer."""

    id: str
    text: str
    since: float
    wearer: str | None = None
    urgent: bool = True
    """It sounds, until someone has `answered` it."""
    answered: str | None = None
    """By whom."""
    commands: Mapping[str, str] = field(default_factory=dict)
    """A responder's buttons: each `Command`'s name, and its label."""
    own_commands: Mapping[str, str] = field(default_factory=dict)
    """The wearer's own buttons."""
