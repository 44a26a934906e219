"""How late Tarry stamps requests when the broker sends only a few before it waits for an ack.

The broker is a stand-in, since Mosquitto 2.0.11 overruns its window. It knows when each request
came to it, and a command tells when Tarry stamped that request.
"""

import argparse
import json
import select
import socket
import threading
import time
from contextlib import suppress
from datetime import datetime

from benchmarks import load
from benchmarks.contenders import LARGE, daemon_on
from benchmarks.measure import percentile, print_runs, tree, usage

RATE = 2_000  # requests a second
SECONDS = 10
WINDOWS = 10, 20
CONNECT, PUBLISH, PUBACK, SUBSCRIBE, PING = 1, 3, 4, 8, 12


class StrictBroker:
    """Just enough MQTT 3.1.1 for one daemon. It never has more than `window` unacknowledged."""

    def __init__(self, window):
        self.commands = []
        self._window = window
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._unread = {}  # by connection
        self._subscriber = None
        self._packets, self._sent, self._acknowledged = [], 0, 0
        self._began = self._rate = 0
        self._finished = threading.Event()
        self._open = True
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        for link in (self._listener, *self._unread):
            link.close()

    def pace(self, packets, rate):
        """Have `rate` arrive each second. Gives when the first did, once all are acknowledged."""
        self._began, self._rate = time.time() + 0.2, rate
        self._packets = packets
        assert self._finished.wait(600), f"only {self._acknowledged} were acknowledged"
        return self._began

    def _serve(self):
        while self._open:
            for link in select.select([self._listener, *self._unread], [], [], self._send())[0]:
                if link is self._listener:
                    accepted, _ = link.accept()
                    accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                    self._unread[accepted] = bytearray()
                else:
                    self._read(link)

    def _send(self):
        """Send what has arrived and fits the window. Gives the seconds until there may be more."""
        elapsed = time.time() - self._began
        most = min(self._acknowledged + self._window, len(self._packets))
        if (due := min(most, int(elapsed * self._rate + 1))) > self._sent:
            self._subscriber.sendall(b"".join(self._packets[self._sent : due]))
            self._sent = due
        return max(self._sent / self._rate - elapsed, 0) if self._sent < most else 0.1

    def _read(self, link):
        with suppress(OSError):
            if data := link.recv(1 << 20):
                self._unread[link] += data
                for head, body in load.split_packets(self._unread[link]):
                    link.sendall(self._answer(link, head >> 4, body))
                return
        del self._unread[link]
        link.close()

    def _answer(self, link, kind, body):
        if kind == PUBACK:
            self._acknowledged += 1
            if self._acknowledged == len(self._packets):
                self._finished.set()
        elif kind == PUBLISH:
            end = 2 + int.from_bytes(body[:2])
            if body[2:end].startswith(b"out/"):
                self.commands.append(body[end + 2 :])
            return load.packet(0x40, body[end : end + 2])
        elif kind == SUBSCRIBE:
            if b"in/" in body:
                self._subscriber = link
            filters, at = 0, 2
            while at < len(body):
                filters, at = filters + 1, at + 3 + int.from_bytes(body[at : at + 2])
            return load.packet(0x90, body[:2] + b"\1" * filters)
        return {CONNECT: b"\x20\2\0\0", PING: b"\xd0\0"}.get(kind, b"")


def measure(window, **options):
    """The rate, how late the stamps are in ms, and the CPU and bytes for each request."""
    packets = load.encode(load.requests(RATE * SECONDS))
    config = 'mqtt.protocol = "3.1.1"\n' + tree(LARGE, max_wait="5s")
    with StrictBroker(window) as broker, daemon_on(broker, config, **options) as (daemon, pids):
        before = usage(pids)
        began = broker.pace(packets, RATE)
        used = usage(pids) - before
        while sum(it.count(b'"seq":') for it in broker.commands) < len(packets):
            assert daemon.process.poll() is None, daemon.log
            time.sleep(0.2)
    stamps = {
        request["payload"]["seq"]: datetime.fromisoformat(request["received_at"]).timestamp()
        for command in broker.commands
        for request in json.loads(command)["requests"]
    }
    late = [(stamp - began - seq / RATE) * 1e3 for seq, stamp in stamps.items()]
    rate = len(packets) / (max(stamps.values()) - began)
    each = used.cpu * 1e6 / len(packets), used.written / len(packets)
    return rate, percentile(late, 0.5), percentile(late, 0.99), *each


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = range(parser.parse_args().rounds)
    runs = {
        f"{window}, {name}": [measure(window, postgres=name == "PostgreSQL") for _ in rounds]
        for name in ("SQLite", "PostgreSQL")
        for window in WINDOWS
    }
    columns = {"requests a second": 0, "ms late, median": 1, "p99": 1}
    print_runs("window", columns | {"CPU, µs a request": 0, "bytes written": 0}, runs)


if __name__ == "__main__":
    main()
