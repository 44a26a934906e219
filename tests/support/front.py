"""A proxy that reads MQTT, to make a real broker behave like one that cannot be run here."""

import socket
from contextlib import suppress
from typing import NamedTuple

from tests.support.proxy import Proxy

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, PINGREQ, DISCONNECT = 1, 2, 3, 4, 8, 12, 14
HANG_UP = b""


class Packet(NamedTuple):
    first: int
    body: bytes

    def __bytes__(self):
        length, rest = bytearray(), len(self.body)
        while rest > 127:
            length.append(rest & 127 | 128)
            rest >>= 7
        return bytes([self.first, *length, rest]) + self.body

    @property
    def kind(self):
        return self.first >> 4

    @property
    def topic(self):
        return self.body[2 : 2 + int.from_bytes(self.body[:2])].decode()


def connack(properties=b"", code=0, present=0):
    """Of MQTT 5."""
    return bytes(Packet(CONNACK << 4, bytes([present, code, len(properties)]) + properties))


def disconnect(code, properties=b""):
    return bytes(Packet(DISCONNECT << 4, bytes([code, len(properties)]) + properties))


def text(identifier, value):
    """A property that is a string."""
    return bytes([identifier, 0, len(value)]) + value.encode()


def packets(stream):
    while first := stream.read(1):
        length = shift = 0
        while byte := stream.read(1):
            length, shift = length | (byte[0] & 127) << shift, shift + 7
            if byte[0] < 128:
                break
        yield Packet(first[0], stream.read(length))


class Front(Proxy):
    """properties: in place of those in the broker's CONNACK, on MQTT 5
    verdict:    given each PUBLISH from a client: None to pass it on, or else the last bytes
                before it hangs up
    """

    def __init__(self, broker, properties=None, verdict=lambda _: None):
        super().__init__(broker.port)
        self.properties, self.verdict = properties, verdict

    def _pump(self, source, sink, client_id, way, data=b""):
        with suppress(OSError), source.makefile("rb") as stream:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            sink.sendall(data)
            for packet in packets(stream):
                if packet.kind == CONNACK and self.properties is not None:
                    sink.sendall(connack(self.properties, packet.body[1], packet.body[0]))
                    continue
                last = self.verdict(packet) if (way, packet.kind) == ("up", PUBLISH) else None
                if last is not None:
                    source.sendall(last)
                    break
                sink.sendall(bytes(packet))
        self._drop([source, sink])
