"""Workers that share a database, and traffic whose fate a test can check."""

import itertools
import json
import threading
import time
from collections import defaultdict
from contextlib import ExitStack

from deploy.cluster.servers import NatsNode
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.postgres import new_database
from tests.support.programs import free_port, wait_for

SITES = ("a", "b", "c", "d")


def sharded(*lines, sites=SITES, max_wait="300ms", **options):
    """The config of the stream `s`, with a shard for each site and an id in each request."""
    lines = ('shard_by = "site"', f"shards = {json.dumps(sites)}", 'fields.id = "id"', *lines)
    return stream("s", *lines, max_wait=max_wait, **options)


def eventually(condition):
    """Like `wait_for`, for a condition that costs a worker something to answer."""
    return wait_for(lambda: condition() or time.sleep(0.15), 60)


def owned(worker):
    """The shards that a worker says are its own."""
    return {it["shard"] for it in worker.status()["shards"] if it["mine"]}


class Cluster(ExitStack):
    """Leaving it ends all that it started."""

    def __init__(self, folder, url=None):
        super().__init__()
        self.folder = folder
        self.url = url or new_database()

    def nats(self):
        """Three nodes, on the config that Tarry ships."""
        routes = [free_port() for _ in range(3)]
        nodes = [self.enter_context(NatsNode(self.folder, free_port(), r, routes)) for r in routes]
        for node in nodes:
            node.wait()
        return nodes

    def worker(self, config, broker, **env):
        """A worker that is not yet started."""
        worker = Daemon(self.folder, config, broker, **{"TARRY_STATE_URL": self.url, **env})
        self.push(worker.__exit__)
        return worker

    def start(self, config, *brokers, **env):
        """A worker on each broker, ready and with its share."""
        workers = [self.worker(config, broker, **env) for broker in brokers]
        for worker in workers:
            worker.spawn()
        return settled(*workers)

    def client(self, broker, *filters, **options):
        client = self.enter_context(Client(broker.port, **options))
        for each in filters:
            client.subscribe(each)
        return client

    def traffic(self, broker, sites=SITES):
        return self.enter_context(Traffic(broker.port, sites))


def settled(*workers):
    """Wait until these workers are ready, and own all the shards in even shares."""

    def even():
        for worker in workers:
            assert worker.process.poll() is None, worker.log
            if worker.get("/readyz")[0] != 200:
                return False
        statuses = [worker.status() for worker in workers]
        shares = [[it["shard"] for it in each["shards"] if it["mine"]] for each in statuses]
        return (
            all(each["ready"] for each in statuses)
            and sorted(itertools.chain(*shares)) == [it["shard"] for it in statuses[0]["shards"]]
            and max(map(len, shares)) - min(map(len, shares)) <= 1
        )

    eventually(even)
    return workers


class Traffic:
    """A steady flow of requests to each site of the stream `s`, and the commands that come back."""

    def __init__(self, port, sites):
        self.acknowledged = set()  # by the broker, which takes in all that a worker acknowledges
        self._sites = sites
        self._port = port
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._publish, daemon=True)
        self._commands = {}
        self._served = defaultdict(list)  # the command ids of each request
        self._read = 0

    def __enter__(self):
        with ExitStack() as stack:
            self._consumer = stack.enter_context(Client(self._port, persistent=True))
            self._consumer.subscribe("out/s/+")
            self._device = stack.enter_context(Client(self._port, persistent=True))
            self._clients = stack.pop_all()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._end()
        self._clients.close()

    def flows(self):
        """Wait until every site has had a request served that was sent after this call."""
        wanted = {f"{site}-{self._round + 1}" for site in self._sites}
        eventually(lambda: wanted <= self._tally().keys())

    def finish(self):
        """Stop, check that nothing is lost, and give the requests that were served twice."""
        self.flows()
        self._end()
        try:
            wait_for(lambda: self.acknowledged <= self._tally().keys(), 60)
        except AssertionError:
            raise AssertionError(f"lost: {self.acknowledged - self._served.keys()}") from None
        return {request for request, commands in self._served.items() if len(commands) > 1}

    _round = 0

    def _publish(self):
        while not self._ended.is_set():
            self._round += 1
            ids = {site: f"{site}-{self._round}" for site in self._sites}
            self._device.publish_many((f"in/s/{site}/x", {"id": ids[site]}) for site in ids)
            self.acknowledged |= {*ids.values()}
            time.sleep(0.1)

    def _end(self):
        self._ended.set()
        self._thread.join()

    def _tally(self):
        for message in self._consumer.messages[self._read :]:
            self._read += 1
            command = message.json()
            if command["id"] not in self._commands:
                for request in command["requests"]:
                    self._served[request["payload"]["id"]].append(command["id"])
            assert self._commands.setdefault(command["id"], message.payload) == message.payload
        return self._served
