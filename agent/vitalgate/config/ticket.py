"""A gateway's credentials, as one line of text."""

import base64
from dataclasses import dataclass, field
from typing import Literal

import msgspec

_PREFIX = "vitalgate-ticket-1:"
Role = Literal["reporter", "door", "desk"]
"""A reporter only sends. A door also holds the people who are shared, and a desk shares them."""


@dataclass(frozen=True)
class Ticket:
    """This is a gateway's name, role and secrets at the hub."""

    name: str
    role: Role
    password: str = field(repr=False)
    """For its leaf node."""
    key: bytes = field(repr=False)
    """Seals all that passes between it and the hub."""
    authority: str = ""
    """The hub's own, in PEM."""

    def as_text(self) -> str:
        return _PREFIX + base64.urlsafe_b64encode(msgspec.json.encode(self)).decode()

    @staticmethod
    def read(text: str) -> "Ticket":
        try:
            body = base64.urlsafe_b64decode(text.removeprefix(_PREFIX))
            return msgspec.json.decode(body, type=Ticket)
        except (ValueError, msgspec.DecodeError):
            raise ValueError("this is not what `vitalgate hub add` printed") from None
