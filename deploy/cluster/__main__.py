"""A trial cluster on this machine: NATS, PostgreSQL and two workers.

Run `python -m deploy.cluster` in the checkout. Ctrl-C ends it and removes all its data.
"""

import os
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from pathlib import Path

from deploy.cluster.servers import HERE, NatsNode, Postgres, Server
from tarry.errors import TarryError

CONFIG = HERE / "tarry.toml"


class Worker(Server):
    def __init__(self, log: Path, port: int, node: NatsNode, database: Postgres) -> None:
        self.port = port
        self.url = f"http://127.0.0.1:{port}/"
        env = {
            "TARRY_HTTP_LISTEN": f"127.0.0.1:{port}",
            "TARRY_MQTT_URL": node.url,
            "TARRY_STATE_URL": database.url(),
        }
        command = [sys.executable, "-m", "tarry", "run", "-c", CONFIG]
        super().__init__(log, command, env=os.environ | env)

    def check(self) -> None:
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=5)) as connection:
            connection.request("GET", "/readyz")
            if (response := connection.getresponse()).status != 200:
                raise TarryError(response.read().decode())


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [it.getsockname()[1] for it in held]


def run(stack: ExitStack) -> None:
    print("Starting NATS, PostgreSQL and two workers...", flush=True)
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tarry-cluster-")))
    ports = free_ports(11)
    routes = [ports.pop() for _ in range(3)]
    nodes = [stack.enter_context(NatsNode(folder, ports.pop(), it, routes)) for it in routes]
    database = stack.enter_context(Postgres(ports.pop()))
    for node in nodes:
        node.wait()
    edge = stack.enter_context(NatsNode(folder, ports.pop(), ports.pop(), routes))
    workers = [
        stack.enter_context(Worker(folder / f"worker-{n}.log", ports.pop(), node, database))
        for n, node in enumerate(nodes[:2], 1)
    ]
    for worker in workers:
        worker.until(worker.check)
    edge.wait()

    print()
    for n, worker in enumerate(workers, 1):
        print(f"worker {n}    pid {worker.pid:<8} {worker.url}  (on node {n})")
    for n, node in enumerate(nodes, 1):
        print(f"node {n}      pid {node.pid:<8} {node.url}  (for workers)")
    print(f"edge        pid {edge.pid:<8} {edge.url}  (for devices and consumers)")
    print(f"PostgreSQL  pid {database.pid:<8} 127.0.0.1:{database.port}\nlogs        {folder}")
    tarry, config = os.path.relpath(Path(sys.executable).parent / "tarry"), os.path.relpath(CONFIG)
    print(
        f"""
In another terminal, in this folder:

  export TARRY_MQTT_URL={edge.url} TARRY_HTTP_LISTEN=127.0.0.1:{workers[1].port}
  {tarry} watch -c {config} &
  {tarry} send -c {config} sites/eu/changed/blog/feed
  {tarry} status -c {config}

Then `kill -9` worker 1 or node 1, and send again. Ctrl-C here ends it all.""",
        flush=True,
    )
    while True:
        signal.pause()


if __name__ == "__main__":
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), ExitStack() as servers:
            run(servers)
    except TarryError as error:
        sys.exit(f"tarry: {error}")
