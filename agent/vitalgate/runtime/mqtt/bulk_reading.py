"""Reads MQTT messages many at a time.

paho reads one for each turn of the event loop, in four calls to the socket. One device can send
faster than that, and then everyone's frames and requests wait in the broker behind its own.
"""

import struct
from collections.abc import Callable

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

from vitalgate.api import Message

_READ_BYTES = 1 << 16
_PUBLISH_AT_QOS_0, _RETAINED = 0x30, 0x01
_short = struct.Struct(">H").unpack_from


Route = Callable[[Message], bool | None]
"""False turns away the rest of that topic's messages in the same read, which are only counted."""
Count = Callable[[int], None]


class PacketSplitter:
    """A parser of MQTT 3.1.1 that hands on the messages at QoS 0, and keeps other packets."""

    def __init__(self, route: Route, count: Count = lambda _: None) -> None:
        self._route = route
        self._count = count
        self._pieces: list[bytes] = []
        self._missing = 0
        self.others = bytearray()

    def feed(self, data: bytes) -> None:
        """Raises `ValueError` if the stream is not MQTT."""
        self._pieces.append(data)
        self._missing -= len(data)
        if self._missing > 0:
            return
        stream, start = b"".join(self._pieces), 0
        skipped: dict[bytes, int] = {}
        body, end = _body(stream, start)
        while end <= len(stream):
            if stream[start] & ~_RETAINED == _PUBLISH_AT_QOS_0:
                if end < body + 2 or end < (payload := body + 2 + _short(stream, body)[0]):
                    raise ValueError("a topic is longer than its packet")
                if (topic := stream[body + 2 : payload]) in skipped:
                    skipped[topic] += 1
                else:
                    name, retained = topic.decode(errors="replace"), bool(stream[start] & _RETAINED)
                    if self._route(Message(name, stream[payload:end], retained)) is False:
                        skipped[topic] = 0
            else:
                self.others += stream[start:end]
            start = end
            body, end = _body(stream, start)
        self._pieces, self._missing = [stream[start:]], end - len(stream)
        if skipped:
            self._count(sum(skipped.values()))


def _body(stream: bytes, start: int) -> tuple[int, int]:
    """Where the body of the packet at `start` begins and ends, as far as can be told yet."""
    length = shift = 0
    for byte in stream[start + 1 : start + 5]:
        length |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            body = start + 1 + shift // 7
            return body, body + length
    if shift == 28:
        raise ValueError("a packet's length has over four bytes")
    return len(stream), len(stream) + 1


def read_in_bulk(client: Client, route: Route, count: Count) -> None:
    """Call before connecting. paho goes on handling every other kind of packet."""
    receive, read_packet = client._sock_recv, client._packet_read
    splitter = PacketSplitter(route, count)

    def receive_others(bufsize: int) -> bytes:
        data = bytes(splitter.others[:bufsize])
        del splitter.others[:bufsize]
        return data

    def read() -> MQTTErrorCode:
        try:
            if not (data := receive(_READ_BYTES)):
                return MQTTErrorCode.MQTT_ERR_CONN_LOST
            splitter.feed(data)
        except BlockingIOError:
            return MQTTErrorCode.MQTT_ERR_AGAIN
        except (OSError, ValueError):
            return MQTTErrorCode.MQTT_ERR_CONN_LOST
        while splitter.others:
            if (result := read_packet()) > 0:
                return result
        return MQTTErrorCode.MQTT_ERR_AGAIN  # So that the event loop has its turn.

    client._sock_recv = receive_others  # type: ignore[method-assign]
    client._packet_read = read  # type: ignore[method-assign]
