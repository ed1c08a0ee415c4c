"""What the engine keeps through a restart, as the rows that pass between it and the store."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from vitalgate.api import Fact

OwnerId: TypeAlias = int | str | None
"""A wearing's id, a person's lasting id, or None for a policy itself."""


class ClockRow(NamedTuple):
    """The steady clock at one moment of the wall clock."""

    wall: float
    steady: float
    doubt_s: float
    last_id: int


class WearingRow(NamedTuple):
    """One wearing. `people` are the lasting ids of everyone whom it has been paired with."""

    id: int
    wearer: str
    began: float
    heard: float
    ended: float | None = None
    cause: str | None = None
    merged_into: int | None = None
    held: bool = False
    unsure: bool = False
    people: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()


class StateKey(NamedTuple):
    """Names one state or timer of a policy."""

    policy: str
    name: str
    owner: OwnerId


class AlarmRow(NamedTuple):
    """An `OpenAlarm` as JSON, and the wearing that it hangs from."""

    wearing: int | None
    alarm: bytes


@dataclass
class Stored:
    """All that was stored, at start-up, or what has changed since. None deletes a row."""

    clock: ClockRow | None = None
    wearings: dict[int, WearingRow] = field(default_factory=dict)
    handed_over: dict[str, tuple[float, dict[str, float]]] = field(default_factory=dict)
    """Only at start-up: the ids freed just before the stop, when, and their last values."""
    memos: dict[tuple[int, str], str | None] = field(default_factory=dict)
    state: dict[StateKey, bytes | None] = field(default_factory=dict)
    alarms: dict[tuple[str, str], AlarmRow | None] = field(default_factory=dict)
    """By policy and id."""
    facts: list[tuple[int, Fact]] = field(default_factory=list)
    """Only at start-up. An entry is stored before the engine hears of it."""

    def __bool__(self) -> bool:
        return bool(self.clock or self.wearings or self.memos or self.state or self.alarms)

    def update(self, newer: "Stored") -> None:
        self.clock = newer.clock or self.clock
        self.wearings |= newer.wearings
        self.memos |= newer.memos
        self.state |= newer.state
        self.alarms |= newer.alarms
