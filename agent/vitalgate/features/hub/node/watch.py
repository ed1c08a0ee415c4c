"""Each gateway's newest status. Every node hears them all, and none is stored."""

import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from vitalgate.config.ticket import Ticket
from vitalgate.features.hub.messages import Status, Voucher

_VOUCHER_S = 60.0
# The last that was known of a casualty is worth showing, as stale, but not for ever.
_ROWS_S = 3600.0


class Heard(NamedTuple):
    at: float
    status: Status

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self.at

    @property
    def online(self) -> bool:
        return self.silent_s < 3 * self.status.every_s + 2


class Watch:
    def __init__(self) -> None:
        self._heard: dict[str, Heard] = {}
        self.members: Mapping[str, Ticket] = {}
        self._vouching: set[str] = set()

    def hear(self, sender: Ticket, status: Status) -> None:
        self._heard[sender.name] = Heard(time.monotonic(), status)
        if status.vouchers and sender.role != "reporter":
            self._vouching.add(sender.name)
        else:
            self._vouching.discard(sender.name)

    def of(self, gateway: str) -> Heard | None:
        heard = self._heard.get(gateway)
        if heard and heard.silent_s > _ROWS_S:
            bare = replace(heard.status, problems=[], alerts=[], views={}, vouchers=[])
            heard = self._heard[gateway] = Heard(heard.at, bare)
        return heard

    def admit(self, members: Mapping[str, Ticket]) -> None:
        """What was said under a ticket ends with it, even if its name is given another."""
        same = {name for name, ticket in members.items() if ticket == self.members.get(name)}
        self.members = members
        self._heard = {name: each for name, each in self._heard.items() if name in same}
        self._vouching &= self._heard.keys()

    def vouchers(self, people: Iterable[str], *, besides: str) -> list[Voucher]:
        wanted, others = set(people), (self._heard[name] for name in self._vouching - {besides})
        return [
            voucher
            for heard in others
            if heard.silent_s < _VOUCHER_S
            for voucher in heard.status.vouchers
            if voucher.person in wanted
        ]
