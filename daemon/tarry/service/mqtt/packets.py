"""Cut the broker's bytes into packets.

paho would do this with three reads, two locks and a new table for each packet, which is half of
what it costs to receive a request.
"""

from paho.mqtt.exception import MalformedPacket

Packet = tuple[int, bytes]  # the first byte, which holds the type and flags, and the body

_CONNACK = 0x20


class Splitter:
    def __init__(self) -> None:
        self._started = False
        self._rest = bytearray()  # the start of a packet
        self._needed = 0  # the size of that packet, where it is known

    def feed(self, data: bytes) -> list[Packet]:
        """The packets that `data` completes. Raises MalformedPacket."""
        # Text from another kind of server would pass for a packet whose end never comes.
        if not self._started and data[0] != _CONNACK:
            raise MalformedPacket
        self._started = True
        self._rest += data
        if len(self._rest) < self._needed:
            return []
        data, at, packets = bytes(self._rest), 0, []
        while True:
            try:
                length, body = read_length(data, at + 1)
            except IndexError:
                self._needed = 0
                break
            if (end := body + length) > len(data):
                self._needed = end - at
                break
            packets.append((data[at], data[body:end]))
            at = end
        del self._rest[:at]
        return packets


def read_length(data: bytes, at: int) -> tuple[int, int]:
    """A variable byte integer, and where it ends. Raises IndexError if it is cut short."""
    length = 0
    for shift in (0, 7, 14, 21):
        byte = data[at]
        at += 1
        length |= (byte & 127) << shift
        if byte < 128:
            return length, at
    raise MalformedPacket
