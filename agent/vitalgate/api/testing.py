"""A test kit for plugin authors. It runs the real engine, and lets a plugin's errors through."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from paho.mqtt.client import topic_matches_sub

from vitalgate.api import (
    BleProfile,
    Detector,
    Fact,
    Frame,
    Link,
    Message,
    Person,
    Reading,
    RefusedError,
    Request,
    Sampling,
    Signal,
    Template,
    Terminal,
    Wearer,
    Windows,
    World,
)
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.dossiers import Dossier, Dossiers
from vitalgate.engine.offline import analyze, windows_of
from vitalgate.engine.roster import Roster

__all__ = ["FakeBus", "FakeInlet", "frame", "run", "wearer", "windows", "world"]


def frame(
    signal: str, samples: ArrayLike, rate_hz: float | None = None, *, t: ArrayLike = 0.0
) -> Frame:
    """A frame of any length. `t` is the time of the first sample, or of every sample."""
    times = np.asarray(t, dtype=float)
    start = float(times.flat[0])
    offsets_s = times - start if times.ndim else None
    return Frame("test", signal, start, np.asarray(samples, dtype=float), rate_hz, offsets_s)


def run(
    detectors: Sequence[Detector],
    frames: Iterable[Frame],
    *,
    owner: str | None = None,
    templates: Mapping[str, Template] | None = None,
    signals: Sequence[Signal] = (),
    facts: Iterable[Fact] = (),
    memos: dict[str, Any] | None = None,
) -> list[Reading]:
    """Every reading, internal ones too, that the detectors give for one wearer's frames.

    `templates` are by person, and go to each detector that enrols. `signals` are your own.
    Each fact is seen from its `t`. `memos` is changed in place, ready for another run.
    """
    gallery = {person: (template,) for person, template in (templates or {}).items()}
    roster = Roster(templates={each.name: gallery for each in detectors if each.enroll})
    in_order = sorted(frames, key=lambda each: each.t)
    dossier = _dossier(facts)
    dossier.memos = {} if memos is None else memos
    dossiers = Dossiers({each.device: dossier for each in in_order})
    plan = Plan(detectors, signals)
    return list(analyze(plan, in_order, roster=roster, owner=owner, dossiers=dossiers))


def _dossier(facts: Iterable[Fact]) -> Dossier:
    dossier = Dossier()
    for fact in sorted(facts, key=lambda each: each.t):
        dossier.add(fact)
    return dossier


def windows(
    detector: Detector, frames: Iterable[Frame], *, signals: Sequence[Signal] = ()
) -> list[Windows]:
    """The stacks of windows that the engine cuts from the frames for `measure` and `enroll`."""
    return windows_of(Plan([detector], signals), detector, sorted(frames, key=lambda each: each.t))


def wearer(
    id: str,
    *,
    owner: str | None = None,
    t: float = 0.0,
    proven: bool = True,
    told: Iterable[Fact] = (),
    **values: Any,
) -> Wearer:
    """A wearer for a policy, with a reading of each kind given, taken at `t` and good for 10 s.

    `told` is what has been entered about them.
    """
    readings = {
        kind: Reading(wearer=id, kind=kind, value=value, t=t, expires=t + 10, proven=proven)
        for kind, value in values.items()
    }
    return Wearer(id, (owner,) if owner else (), _readings=readings, _facts=_dossier(told).facts)


def world(*wearers: Wearer, now: float = 0.0) -> World:
    """A world in which everyone that these wearers are paired with is enrolled."""
    people = {name: Person(name) for each in wearers for name in each.people}
    return World(now, {each.id: each for each in wearers}, people)


class _Inbox(asyncio.Queue[Message]):
    def __aiter__(self) -> "_Inbox":
        return self

    async def __anext__(self) -> Message:
        return await self.get()


class FakeBus:
    """A `Bus` for an actuator or a source. `device` answers each published message."""

    def __init__(self, device: Callable[[Message], Iterable[Message]] = lambda _: ()) -> None:
        self.published: list[Message] = []
        self._device = device
        self._listeners: list[tuple[str, _Inbox]] = []

    async def publish(self, topic: str, payload: bytes) -> None:
        self.published.append(Message(topic, payload))
        for reply in self._device(self.published[-1]):
            self.deliver(reply)

    def deliver(self, message: Message) -> None:
        """Hand a message to whoever is listening for it."""
        for wanted, queue in self._listeners:
            if topic_matches_sub(wanted, message.topic):
                queue.put_nowait(message)

    @asynccontextmanager
    async def listen(self, topic: str) -> AsyncIterator[AsyncIterator[Message]]:
        queue = _Inbox()
        self._listeners.append((topic, queue))
        try:
            yield queue
        finally:
            self._listeners.remove((topic, queue))


class FakeInlet:
    """An `Inlet` that keeps what a source hands in, and answers from its plain attributes."""

    def __init__(self, profiles: Sequence[BleProfile] = ()) -> None:
        self.frames: list[Frame] = []
        self.requests: list[Request] = []
        self.links: list[Link] = []
        self.problems: list[tuple[str, str, str]] = []
        """The sender, cause and detail of each refusal and warning."""
        self.keys: dict[str, bytes] = {}
        self.terminals: dict[str, Terminal] = {}
        self.admissions: dict[str, bool] = {}
        self.samplings: dict[str, Sampling] = {}
        self._profiles = profiles

    def frame(self, frame: Frame) -> None:
        self.frames.append(frame)

    def request(self, request: Request) -> None:
        self.requests.append(request)

    def refuse(self, sender: str, error: RefusedError) -> None:
        self.problems.append((sender, error.cause, str(error)))

    def warn(self, sender: str, cause: str, detail: str) -> None:
        self.problems.append((sender, cause, detail))

    def link(self, link: Link) -> None:
        self.links.append(link)

    def device_key(self, device: str) -> bytes | None:
        return self.keys.get(device)

    def terminal(self, id: str) -> Terminal | None:
        return self.terminals.get(id)

    def admitted(self, device: str) -> bool | None:
        return self.admissions.get(device)

    def sampling(self, device: str) -> Sampling:
        return self.samplings.get(device, "fast")

    def ble_profiles(self) -> Sequence[BleProfile]:
        return self._profiles
