"""Simulated gateways, a thousand to a process, that the hub cannot tell from real ones.

Each has its own ticket and its own TLS connection, over which it speaks NATS's leaf-node protocol
in place of a nats-server. Above that it runs the product's own `HubLink`.
"""

import asyncio
import json
import ssl
from itertools import count
from types import SimpleNamespace

from vitalgate.features.hub import wire
from vitalgate.features.hub.member.link import HubLink
from vitalgate.runtime.clock import Clock


class SimulatedLeaf:
    def __init__(self, ticket, health):
        self.ticket, self.link = ticket, HubLink(ticket, health, Clock())
        self.link._client = self
        self._waiting, self._numbers = {}, count()

    async def connect(self, port, tls: ssl.SSLContext):
        reader, self._writer = await asyncio.open_connection("127.0.0.1", port)
        await reader.readline()
        await self._writer.start_tls(tls, server_hostname="127.0.0.1")
        name = self.ticket.name
        hello = {"user": name, "pass": self.ticket.password, "name": name, "cluster": name}
        self._say(f"CONNECT {json.dumps(hello | {'tls_required': True, 'headers': True})}")
        self._say(f"LS+ {wire.inbox_of(name)}.*\r\nLS+ {wire.NEWS}\r\nPING")
        while (line := await reader.readline()) != b"PONG\r\n":
            assert line and not line.startswith(b"-ERR"), line
        self._reading = asyncio.create_task(self._read(reader))

    def close(self):
        self._reading.cancel()
        self._writer.transport.abort()

    async def publish(self, subject, data, reply=""):
        self._writer.write(f"LMSG {subject} {reply}{len(data)}\r\n".encode() + data + b"\r\n")

    async def request(self, subject, data, timeout_s):
        inbox = f"{wire.inbox_of(self.ticket.name)}.{next(self._numbers)}"
        self._waiting[inbox] = asyncio.get_running_loop().create_future()
        await self.publish(subject, data, f"+ {inbox} hub ")
        try:
            return await asyncio.wait_for(self._waiting[inbox], timeout_s)
        finally:
            del self._waiting[inbox]

    def _say(self, line):
        self._writer.write(f"{line}\r\n".encode())

    async def _read(self, reader):
        while words := (await reader.readline()).decode().split():
            if words[0] == "PING":
                self._say("PONG")
            elif words[0] == "LMSG":
                data = (await reader.readexactly(int(words[-1]) + 2))[:-2]
                if words[1] == wire.NEWS:
                    self.link.on_news()
                elif (answer := self._waiting.get(words[1])) and not answer.done():
                    answer.set_result(SimpleNamespace(data=data))
