"""Adds where, when and a link to each call on its way out, and takes the answers to links."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import msgspec

from vitalgate.api import Command, Decision, OpenAlarm, Place
from vitalgate.engine.core import Engine
from vitalgate.features.contacts.links import Links
from vitalgate.runtime.gateway import LiveGateway

_RECENT_S = 120.0


@dataclass(frozen=True)
class Call:
    """What a link stands for: one contact's being asked to answer one alarm."""

    contact: str
    title: str
    since: float
    place: Place | None = None


class Calls:
    """The calls about real alarms, and the words and links that every call gets."""

    def __init__(self, gateway: LiveGateway, links: Links) -> None:
        self._gateway = gateway
        self._links = links

    def complete(self, decision: Decision) -> Decision:
        """Only the actuator sees the result, so the link is in no journal, topic or log."""
        match decision.params:
            case {
                "urgent": True,
                "contact": str(contact),
                "alarm": {"id": str(id), "turn": int(turn), "since": int(since) | float(since)},
            } if decision.category == "follow_up":
                place = msgspec.convert(decision.params.get("place"), Place | None)
                more = {
                    "where": self.where(place, decision.t),
                    "when": self.when(since),
                    "acknowledge_url": self._links.url(id, turn, contact),
                }
                return replace(decision, params={**decision.params, **more})
        return decision

    def when(self, t: float) -> str:
        moment = datetime.fromtimestamp(t, self._gateway.settings.time_zone)
        return f"{moment:%H:%M %Z, %a} {moment.day} {moment:%b}"

    def where(self, place: Place | None, now: float) -> str:
        site = self._gateway.settings.name
        if place is None:
            return f"not known (gateway: {site})" if site else "not known"
        position = place.position and f"{place.position[0]:.5f}, {place.position[1]:.5f}"
        remarks = [f"last known at {self.when(place.t)}"] if now - place.t > _RECENT_S else []
        remarks += [f"gateway: {site}"] if site else []
        words = ", at ".join(filter(None, (place.room, position)))
        return words + (f" ({'; '.join(remarks)})" if remarks else "")

    async def look(self, id: str, token: str) -> Call | None:
        found = await self._gateway.host.call(partial(self._find, id, token))
        return found[1] if found else None

    async def acknowledge(self, id: str, token: str) -> Call | None:
        """It is checked and answered in one step, so that two presses cannot both count."""

        def work(engine: Engine) -> Call | None:
            if not (found := self._find(id, token, engine)):
                return None
            alarm, call = found
            told = Command(
                name="acknowledge", wearer=alarm.wearer, params={"alert": id}, by=call.contact
            )
            engine.decider.on_command(alarm.policy, told)
            return call

        return await self._gateway.change(work)

    def _find(self, id: str, token: str, engine: Engine) -> tuple[OpenAlarm, Call] | None:
        service = engine.decider.alarms
        for alarm in (each for each in service.all() if each.id == id and each.state == "raised"):
            for name in (each.label for each in service.escalation.contacts):
                if self._links.is_for(token, id, alarm.turn, name):
                    return alarm, Call(name, alarm.title, alarm.since, service.locate(alarm))
        return None
