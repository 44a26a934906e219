"""A load generator and a consumer that cost almost nothing, so that they leave the cores free.

Both speak just enough MQTT 3.1.1 over a bare socket. Packets are encoded ahead of time.
"""

import random
import socket
import struct
import threading
import time
from contextlib import closing, suppress

PAYLOAD_BYTES = 100
WINDOW = 4_000  # publishes that the broker has not yet acknowledged
CHUNK = 500


def requests(count, keys=1, prefix="in/s"):
    """(topic, payload) on a tree of depth 3 with 1,000 leaves, under <prefix>/<key>/.

    `keys` is a number of keys, or their names. They take turns.
    """
    draw = random.Random(count)
    names = [f"k{n}" for n in range(keys)] if isinstance(keys, int) else list(keys)
    leaves = [f"a{a}/b{b}/c{c}" for a in range(10) for b in range(10) for c in range(10)]
    for seq in range(count):
        start = b'{"seq":%d,"rev":%d,"by":"device-%03d","note":"' % (seq, seq % 977, seq % 251)
        payload = start.ljust(PAYLOAD_BYTES - 2, b"x") + b'"}'
        yield f"{prefix}/{names[seq % len(names)]}/{draw.choice(leaves)}", payload


def encode(messages):
    """A PUBLISH at QoS 1 for each (topic, payload)."""
    return [
        packet(0x32, _text(topic) + struct.pack("!H", n % 65_535 + 1) + payload)
        for n, (topic, payload) in enumerate(messages)
    ]


def flood(port, packets):
    """Publish as fast as the broker acknowledges, and return once it has taken them all."""
    chunks = [b"".join(packets[at : at + CHUNK]) for at in range(0, len(packets), CHUNK)]
    with closing(_connect(port)) as link:
        owed = 0  # bytes of PUBACK, at four each
        for n, chunk in enumerate(chunks):
            while owed > 4 * WINDOW:
                owed -= len(_read(link))
            link.sendall(chunk)
            owed += 4 * min(CHUNK, len(packets) - n * CHUNK)
        while owed:
            owed -= len(_read(link))


def pace(port, packets, rate):
    """Publish `rate` a second, and return the time at which each was sent."""
    sent = []
    with closing(_connect(port)) as link:
        began, owed = time.time(), 0
        while len(sent) < len(packets):
            time.sleep(max(began + len(sent) / rate - time.time(), 0.001))
            now = time.time()
            due = packets[len(sent) : int((now - began) * rate) + 1]
            link.sendall(b"".join(due))
            sent += [now] * len(due)
            owed += 4 * len(due)
            with suppress(BlockingIOError):
                owed -= len(link.recv(1 << 16, socket.MSG_DONTWAIT))
        while owed:
            owed -= len(_read(link))
    return sent


def forget(port, client_id):
    """End a session, so that the broker queues nothing more for it."""
    _connect(port, client_id).close()


def split_packets(unread):
    """Take each whole packet from the front of a bytearray, as its first byte and its body."""
    while True:
        length = 0
        for at, byte in enumerate(unread[1:5]):
            length |= (byte & 127) << 7 * at
            if byte < 128:
                break
        else:
            return
        if len(unread) < (end := at + 2 + length):
            return
        yield unread[0], bytes(unread[at + 2 : end])
        del unread[:end]


class Consumer:
    """Counts the requests in the commands on a filter. Entering subscribes.

    `.commands` gathers (time of arrival, the start of its first request's payload).
    """

    def __init__(self, port, topic_filter="out/#"):
        self.requests = 0
        self.commands = []
        self._port, self._filter = port, topic_filter
        self._progress = threading.Condition()

    def __enter__(self):
        self._link = _connect(self._port)
        self._link.sendall(packet(0x82, b"\0\1" + _text(self._filter) + b"\0"))
        self._link.recv(5, socket.MSG_WAITALL)
        self._thread = threading.Thread(target=self._consume, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._link.close()

    def wait(self, count, timeout=600):
        """Wait until `count` requests have come, and give the time of the last command."""
        with self._progress:
            arrived = self._progress.wait_for(lambda: self.requests >= count, timeout)
        assert arrived, f"{self.requests} of {count} requests came"
        return self.commands[-1][0]

    def _consume(self):
        unread = bytearray()
        while data := self._link.recv(1 << 20):
            unread += data
            for _, body in split_packets(unread):
                now, first = time.time(), body.find(b'"seq":')
                with self._progress:
                    self.commands.append((now, body[first : first + 32]))
                    self.requests += body.count(b'"seq":')
                    self._progress.notify_all()


def _connect(port, client_id=None):
    link = socket.create_connection(("127.0.0.1", port))
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    client_id = client_id or f"load-{random.SystemRandom().getrandbits(48):x}"
    link.sendall(packet(0x10, _text("MQTT") + b"\4\2\0\0" + _text(client_id)))
    assert link.recv(4, socket.MSG_WAITALL)[3] == 0, "the broker refused the login"
    return link


def _read(link):
    data = link.recv(1 << 16)
    assert data, "the broker hung up"
    return data


def _text(text):
    return struct.pack("!H", len(text.encode())) + text.encode()


def packet(kind, body):
    head, length = bytearray([kind]), len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes(head) + bytes([length]) + body
