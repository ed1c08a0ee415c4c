"""The test alarm. It is only messages, so it sets off no siren, reaction or automation."""

from dataclasses import dataclass
from typing import Any

from vitalgate.api import Alarm, Decision, Reason, VitalgateError
from vitalgate.engine.core import Engine
from vitalgate.features.contacts.calls import Call
from vitalgate.features.contacts.links import Links
from vitalgate.runtime.gateway import LiveGateway
from vitalgate.store import Store
from vitalgate.store.journal import Entry

POLICY = "test_alarm"
"""The name under which it is journalled and published."""
_TEST = Alarm(key="test", text="TEST ALARM: no one needs help", audience="staff", valid_s=600)
_LINKS_LAST_S = 3600.0


@dataclass(frozen=True)
class Drill:
    """One test alarm, as the journal has it."""

    id: str
    t: float
    messages: list[Entry]
    acknowledged_by: set[str]


def _latest(store: Store) -> Drill | None:
    entries = store.journal.carried_out("staff", POLICY)
    if not (messages := [each for each in entries if each.decision.target]):
        return None
    newest = messages[-1].decision
    id = newest.params["alarm"]["id"]
    ours = [each for each in entries if each.decision.params["alarm"]["id"] == id]
    answers = {each.decision.params["contact"] for each in ours if not each.decision.target}
    return Drill(id, newest.t, [each for each in ours if each.decision.target], answers)


class Drills:
    """Sends a test alarm to every contact, and follows what comes of the latest."""

    def __init__(self, gateway: LiveGateway, links: Links) -> None:
        self._gateway = gateway
        self._links = links

    async def send(self, by: str) -> None:
        why = Reason(f"{by} is testing that alarms reach you", True)
        if not await self._gateway.change(lambda it: it.decider.alarms.test(POLICY, _TEST, why)):
            raise VitalgateError("there is no one to call: no contact is set, or this is a dry run")

    async def report(self) -> dict[str, Any]:
        """Every contact, in the order of the chain, with how the latest test went for them."""
        rows, drill = await self._gateway.host.call(_contacts), await self._latest()
        for row in rows:
            for entry in drill.messages if drill else ():
                sent_to = entry.decision.params["contact"], entry.decision.target
                if drill and entry.outcome and sent_to == (row["name"], row["target"]):
                    row["test"] = {
                        "reached": entry.outcome.ok,
                        "outcome": entry.outcome.state,
                        "detail": entry.outcome.detail,
                        "acknowledged": row["name"] in drill.acknowledged_by,
                    }
        return {"contacts": rows, "tested_at": drill and drill.t, "links": self._links.address()}

    async def look(self, id: str, token: str) -> Call | None:
        # The token comes first, so that no stranger can set the gateway reading its journal.
        names = (each["name"] for each in await self._gateway.host.call(_contacts))
        name = next((each for each in names if self._links.is_for(token, id, 0, each)), None)
        drill = await self._latest() if name else None
        if not (name and drill and drill.id == id) or name in drill.acknowledged_by:
            return None
        is_fresh = abs(self._gateway.clock.time() - drill.t) < _LINKS_LAST_S
        return Call(name, _TEST.text, drill.t) if is_fresh else None

    async def acknowledge(self, id: str, token: str) -> Call | None:
        """Each contact answers for themself, so that one answer spoils no other's test."""
        if call := await self.look(id, token):
            answer = Decision(
                policy=POLICY,
                t=self._gateway.clock.time(),
                action="acknowledge",
                category="answer",
                audience=_TEST.audience,
                summary=f"{_TEST.text} (acknowledged by {call.contact})",
                reasons=[Reason("their link was used", True)],
                params={"alarm": {"id": id}, "contact": call.contact, "test": True},
                durable=True,
                key=f"{id}/{call.contact}",
            )
            await self._gateway.dispatcher.submit([answer])
        return call

    async def _latest(self) -> Drill | None:
        return await self._gateway.storage.read(_latest)


def _contacts(engine: Engine) -> list[dict[str, Any]]:
    service = engine.decider.alarms
    return [
        {"name": each.label, "target": each.target, "on_shift": service.is_on_shift(each)}
        | {"test": None}
        for each in service.escalation.contacts
    ]
