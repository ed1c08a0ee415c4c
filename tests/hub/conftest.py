"""A real hub, and gateways that are only a store and the code that speaks to it."""

import itertools
from contextlib import AsyncExitStack, ExitStack, closing
from functools import partial

import pytest

from tests.rig.fleet import cluster
from vitalgate.features.hub.client import FAILURES, connected
from vitalgate.features.hub.member.link import Link
from vitalgate.features.hub.member.sharing import Sharing
from vitalgate.features.hub.messages import Append
from vitalgate.features.hub.node.fleet import open_fleet
from vitalgate.features.hub.node.keys import load_keys
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import open_store

_numbers = itertools.count()


@pytest.fixture(scope="session")
def hub(tmp_path_factory):
    (node,) = cluster(tmp_path_factory.mktemp("hub"), 1)
    try:
        yield node.start()
    finally:
        node.stop()


@pytest.fixture
async def fleet(hub):
    async with open_fleet(hub.settings, load_keys(hub.settings)) as opened:
        yield opened


class Bare:
    """It calls over the hub's own connection. `lose` drops the answers to some calls."""

    def __init__(self, folder, ticket, client, stack):
        self.name, self.folder, self.health = ticket.name, folder, Health()
        self.store = stack.enter_context(open_store(folder))
        self.store.fleet.join(3600)
        self.storage = stack.enter_context(closing(Storage(self.store, 30, self.health)))
        self.link, self.lose = Link(ticket, self.health), lambda call: False
        self.link._client, call = client, self.link.call

        async def lossy(message, *rest):
            answer = await call(message, *rest)
            if self.lose(message):
                raise ConnectionError("the answer was lost")
            return answer

        self.link.call = lossy
        self.client = client
        self.sync = Sharing(self.storage, self.link, self.health, _nothing, 3600).synchronise

    @property
    def warnings(self):
        return " ".join(problem.detail for problem in self.health.problems())


async def _nothing():
    pass


@pytest.fixture
async def gateways(hub, fleet, tmp_path):
    """Makes one for each role, of a hub that has no people or records."""
    for shelf in (fleet.directory.listings, fleet.directory.names, *fleet.archive.shelves.values()):
        await shelf.purge(">")
    login = {"user": "_hub", "password": load_keys(hub.settings).password("_hub")}

    async def make(*roles):
        made = []
        for role in roles:
            ticket = await fleet.registry.add(f"{role}{next(_numbers)}", role)
            inbox, url = f"fleet.to.{ticket.name}", fleet.client.connected_url.geturl()
            link = partial(connected, [url], inbox_prefix=inbox, **login)
            try:
                client = await links.enter_async_context(link())
            except FAILURES:  # A new ticket reloads the server, which can drop a handshake.
                client = await links.enter_async_context(link())
            made.append(Bare(tmp_path / ticket.name, ticket, client, stack))
        while not await _is_known(made[-1]):
            pass
        return made

    with ExitStack() as stack:
        async with AsyncExitStack() as links:
            yield make


async def _is_known(gateway):
    try:
        return await gateway.link.call(Append("journal", None, []), str, 0.2) is not None
    except ConnectionError:
        return False
