"""The gateways that belong to the fleet."""

import re
import secrets

from msgspec import Struct

from vitalgate.api import VitalgateError
from vitalgate.config.ticket import Role, Ticket
from vitalgate.engine.detect.plan import suggest
from vitalgate.features.hub.node.keys import Keys
from vitalgate.features.hub.node.shelf import EncryptedStream

_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,47}")


class Membership(Struct):
    role: Role | None
    """None once it is removed."""
    salt: str = ""


class Registry:
    def __init__(self, shelf: EncryptedStream[Membership], keys: Keys) -> None:
        self.shelf = shelf
        self._keys = keys
        self._read = ("", 0)
        self.tickets: dict[str, Ticket] = {}

    async def refresh(self) -> bool:
        """True if anything has changed."""
        epoch, last = await self.shelf.head()
        if (epoch, last) == self._read:
            return False
        goes_on = epoch == self._read[0] and last > self._read[1]
        tickets, after = (dict(self.tickets), self._read[1]) if goes_on else ({}, 0)
        async for kept in self.shelf.scan(after=after):
            tickets.pop(kept.subject, None)
            if kept.value.role:
                tickets[kept.subject] = self._ticket(kept.subject, kept.value)
        self.tickets, self._read = tickets, (epoch, last)
        return True

    async def add(self, name: str, role: Role, *, replace: bool = False) -> Ticket:
        if not _NAME.fullmatch(name):
            raise VitalgateError("a gateway's name is 1 to 48 lower-case letters, digits, - and _")
        kept = await self.shelf.last(name)
        if kept and kept.value.role and not replace:
            raise VitalgateError(
                f"{name} already has a ticket; --replace ends it and makes another"
            )
        membership = Membership(role, secrets.token_hex(16))
        await self.shelf.put(name, membership, after=kept.sequence if kept else 0)
        return self._ticket(name, membership)

    async def remove(self, name: str) -> None:
        await self.refresh()
        if name not in self.tickets or not (kept := await self.shelf.last(name)):
            raise VitalgateError(f"there is no gateway {name!r}; {suggest(name, self.tickets)}")
        await self.shelf.put(name, Membership(None), after=kept.sequence)

    def _ticket(self, name: str, membership: Membership) -> Ticket:
        assert membership.role
        whose = ("gateway", name, membership.salt)
        return Ticket(name, membership.role, self._keys.password(*whose), self._keys.derive(*whose))
