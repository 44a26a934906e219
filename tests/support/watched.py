"""Real engines behind the real routes, with a clock that a test can wind forward."""

import json
import threading
import time
from contextlib import contextmanager

from anyio.from_thread import start_blocking_portal

from tarry.config.settings import Address
from tarry.monitor.http import routes, serve_http
from tests.support.monitored import Process
from tests.support.programs import free_port


class Watched(Process):
    """`shards` are those that it owns. The usual one is everything, as in a lone daemon."""

    def __init__(self, config, shards=(None,)):
        super().__init__(config)
        self.address = Address("127.0.0.1", free_port())
        self.url = f"http://{self.address}/"
        self._origin = time.time_ns() - time.monotonic_ns()
        self._turn = threading.Lock()  # the daemon's one loop does one thing at a time
        self.routes = {path: self._in_turn(route) for path, route in routes(self).items()}
        for shard in shards:
            self.take({}, self.now(), shard).now = self.now

    def now(self):
        return (self._origin + time.monotonic_ns()) // 1_000

    def send(self, *topics, payload=b"", session=0):
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        with self._turn:
            for topic in topics:
                self.sessions[session].engine.receive(self.now(), topic, data)
            self.step(self.now())

    def skip(self, seconds):
        with self._turn:
            self._origin += round(seconds * 1e9)
            self.step(self.now())

    def finish(self, *result):
        with self._turn:
            self.end(self.now(), *result)

    def body(self, path="/page/live.json", **query):
        return self.routes[path](query).body

    def live(self, **query):
        return json.loads(self.body(**query))

    @contextmanager
    def serving(self):
        server = serve_http(self.address, self.routes)
        with start_blocking_portal() as portal, portal.wrap_async_context_manager(server):
            yield self

    def _in_turn(self, route):
        def answer(query):
            with self._turn:
                return route(query)

        return answer
