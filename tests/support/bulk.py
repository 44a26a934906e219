"""MQTT 3.1.1 on a bare socket, for when paho would cost more than the daemon under test.

Both ends outlast the broker: they connect again, and lose nothing that it had acknowledged.
"""

import socket
import threading
import time
from contextlib import closing, suppress

PATIENCE = 120  # seconds without a broker


def pour(port, messages, *, group=500):
    """Publish (topic, payload) pairs at QoS 1, and return once all are acknowledged.

    A group that a lost connection leaves in doubt is sent again whole.
    """
    link = None
    for packets in _groups(messages, group):
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                link = link or _Link(port, "", clean=True)
                link.socket.sendall(b"".join(packets))
                for _ in packets:
                    assert link.read()[0] == 0x40
                break
            except OSError:
                assert time.monotonic() < deadline, "the broker does not take the messages"
                link = link and link.close()
                time.sleep(0.05)
    if link:
        link.close()


class Drain:
    """A persistent subscriber that calls `on_message(topic, payload)` on a thread of its own."""

    def __init__(self, port, topic_filter, on_message, client_id="drain"):
        self._client_id = client_id
        self._port, self._filter, self._on_message = port, topic_filter, on_message
        self._subscribed, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._link = None

    def __enter__(self):
        self._thread.start()
        assert self._subscribed.wait(PATIENCE)
        return self

    def __exit__(self, *_):
        self._stopping = True
        while self._thread.is_alive():
            with suppress(OSError):
                self._link.socket.shutdown(socket.SHUT_RDWR)
            self._thread.join(0.1)

    def _run(self):
        while not self._stopping:
            with (
                suppress(OSError),
                closing(_Link(self._port, self._client_id, clean=False)) as self._link,
            ):
                self._link.socket.settimeout(None)
                self._link.socket.sendall(_packet(0x82, b"\0\1" + _text(self._filter) + b"\1"))
                while True:
                    self._handle(*self._link.read())
            time.sleep(0.05)

    def _handle(self, kind, body):
        if kind == 0x90:
            self._subscribed.set()
        elif kind >> 4 == 3:
            end = 2 + int.from_bytes(body[:2])
            self._on_message(body[2:end].decode(), body[end + 2 :])
            self._link.socket.sendall(_packet(0x40, body[end : end + 2]))


class _Link:
    def __init__(self, port, client_id, *, clean):
        self.socket = socket.create_connection(("127.0.0.1", port), 30)
        self._input = self.socket.makefile("rb", 2**16)
        try:
            hello = _text("MQTT") + bytes([4, 2 * clean, 0xFF, 0xFF]) + _text(client_id)
            self.socket.sendall(_packet(0x10, hello))
            if self.read()[1][1]:
                raise ConnectionRefusedError
        except OSError:
            self.close()
            raise

    def read(self):
        kind, digit = self._exactly(2)
        size, shift = digit & 127, 7
        while digit & 128:
            [digit] = self._exactly(1)
            size, shift = size | (digit & 127) << shift, shift + 7
        return kind, self._exactly(size)

    def close(self):
        self._input.close()
        self.socket.close()

    def _exactly(self, size):
        if len(data := self._input.read(size)) < size:
            raise ConnectionResetError
        return data


def _groups(messages, most):
    packets, size = [], 0
    for topic, payload in messages:
        packets.append(_packet(0x32, _text(topic) + (len(packets) + 1).to_bytes(2) + payload))
        size += len(payload)
        if len(packets) == most or size > 2**22:
            yield packets
            packets, size = [], 0
    if packets:
        yield packets


def _packet(kind, body):
    head, size = bytearray([kind]), len(body)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + body


def _text(text):
    return len(text.encode()).to_bytes(2) + text.encode()
