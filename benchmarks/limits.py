"""CPU time and memory at a tenth of each limit in docs/4-reference/limits.md, and at the limit.

Each case runs in a new process, on the engine and a SQLite journal that is not synced, with no
broker and on a clock that it sets. The webhook's cases run a real daemon, on Mosquitto.
It needs Linux, and 3 GB of disk.
"""

import argparse
import gc
import json
import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from multiprocessing import get_context
from pathlib import Path
from random import Random

from benchmarks.measure import cpu_seconds, peak_megabytes, print_table
from tarry.config.load import STREAMS, load
from tarry.config.settings import PARSED_BYTES, shards_of
from tarry.config.stream.destination import Publish
from tarry.config.stream.expression import EXPRESSION_LENGTH
from tarry.config.stream.wiring import FILTERS
from tarry.config.table import CONFIG_BYTES
from tarry.core import capacity as core
from tarry.core.durations import SECOND
from tarry.core.gate import COOLING_KEYS
from tarry.engine import limits
from tarry.engine.commands.outbox import Outbox
from tarry.engine.commands.state import Result
from tarry.engine.engine import Engine
from tarry.runtime.webhook.endpoint import ALL_BODIES_BYTES, BODY_BYTES
from tarry.runtime.webhook.listener import CONNECTIONS
from tarry.store.sqlite import open_sqlite
from tests.support.brokers import Mosquitto
from tests.support.daemon import stream
from tests.support.engine import CONTROL, START
from tests.support.webhook import BEARER, Hooked

SUPERLINEAR = 20  # ten times the work may miss the processor's caches, but not cost twice as much
MIB = 2**20
ROOMY = f"state.max_pending_bytes = {2**32}\n"
COVERAGE = ('cost.model = "coverage"', 'cost.default_weight = "1us"', 'fields.location = "r"')
CASES = {}


def held(*lines, name="s"):
    """A stream that serves nothing until a limit or an order makes it."""
    return stream(name, f"max_requests = {10**9}", *lines, setup="100000h", max_wait="1000h")


def handled(*lines):
    """A stream that has a program run for each request."""
    lines = ('run = ["true"]', "max_requests = 1", f"max_bytes = {2 * MIB}", *lines)
    return stream("s", *lines).replace('publish = "out/s/{site}"\n', "")


def finish(coroutine):
    """The SQLite journal never waits, so it needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value


class Rig(ExitStack):
    """An engine with its journal and outbox. The broker takes each message at once."""

    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.journal = self.enter_context(open_sqlite(self.folder / "state"))
        self.journal._database.execute("PRAGMA synchronous = OFF")
        self.now = START
        self.counts = Counter()  # of outcomes, reasons and deliveries
        self.online = True
        self.result = None  # of every attempt; with none, they do not end
        self.running = []

    def load(self, config):
        (file := self.folder / "tarry.toml").write_text(config)
        self.settings = load(file, {"TARRY_MQTT_URL": "mqtt://127.0.0.1:1"})
        return self.settings

    def start(self, config=None, shard=None):
        """With no config, this is a restart."""
        settings = self.load(config) if config else self.settings
        self.engine, self.outbox, self.running = None, Outbox(), []
        gc.collect()
        self.engine = Engine(settings, finish(self.journal.load()), self.now, Random(0), shard)
        return self.commit()

    def send(self, messages, group=1_000):
        for number, (topic, payload) in enumerate(messages, 1):
            self.now += 1
            self.engine.receive(self.now, topic, payload)
            if number % group == 0:
                self.commit()
        return self.commit()

    def order(self, **order):
        self.send([(CONTROL, json.dumps(order).encode())])
        return json.loads(self.last.payload)

    def commit(self):
        engine, busy = self.engine, True
        while busy:
            self.now += 1
            while self.result and self.running:
                engine.deliveries.finished(self.running.pop(), self.result, SECOND)
            if asked := engine.wanted:
                engine.supply(self.now, asked, finish(self.journal.read(asked)))
            engine.answer(self.now)
            engine.advance(self.now + 1)
            self.now += 1
            effects = engine.drain()
            finish(self.journal.commit(effects.changes))
            for (_, outcome), count in effects.outcomes.items():
                self.counts[outcome] += count
            self.counts["attempts"] += len(effects.attempts)
            self.counts.update(it.batch.reason for it in effects.served)
            self.counts.update(it.outcome for it in effects.deliveries)
            for it in effects.attempts:
                if isinstance(it.stream.destination, Publish):
                    engine.deliveries.accepted(it.number)
                else:
                    self.running.append(it.number)
            self.outbox.add(effects.outgoing)
            busy = bool(effects.attempts or engine.wanted or (self.result and self.running))
            while self.online and (taken := self.outbox.take(self.now, 1_024)):
                for number, self.last in taken:
                    self.outbox.delivered(number)
                    engine.deliveries.accepted(number)
                busy = True
        return self

    def expect(self, **counts):
        assert {name: self.counts[name] for name in counts} == counts, self.counts


def case(name, limit):
    def register(function):
        CASES[name] = function, limit
        return function

    return register


def requests(rig, config, count, topic, payload):
    """Take `count` requests of one size, each in a batch of its own."""
    rig.start(ROOMY + config)
    for number in range(count):
        rig.send([(f"in/s/{topic(number)}", payload(number))]).order(op="flush")
    rig.expect(accepted=count, flush=count)


def encoded(**fields):
    return json.dumps(fields, separators=(",", ":")).encode()


@case("request, 16 MiB", 16 * MIB - 1_000)
def request_bytes(rig, size):
    requests(rig, held(f"max_bytes = {16 * MIB}"), 10, str, lambda _: b"x" * size)


@case("parsed payload", PARSED_BYTES - 100)
def parsed_bytes(rig, size):
    config = held('fields.id = "id"', f"max_bytes = {2 * MIB}")
    items = b"[" + b",".join([b"{}"] * (size // 3)) + b"]"
    requests(rig, config, 20, str, lambda number: b'{"id":%d,"items":%b}' % (number, items))


@case("nesting", limits.NESTING - 1)
def nesting(rig, depth):
    deep = b"[" * depth + b"]" * depth
    rig.start(held('fields.id = "id"'))
    rig.send(("in/s/a", b'{"id":%d,"deep":%b}' % (number, deep)) for number in range(20_000))
    rig.expect(accepted=20_000)


@case("key and id", limits.KEY_LENGTH)
def key_length(rig, length):
    names = (f"{number:0{length}}" for number in range(10_000))
    rig.start(held('fields.id = "id"')).send((f"in/s/{it}", encoded(id=it)) for it in names)
    rig.expect(accepted=10_000)


@case("tree depth", core.TREE_DEPTH)
def tree_depth(rig, depth):
    rig.start(held()).send((f"in/s/a/{it}" + "/x" * (depth - 1), b"") for it in range(1_000))
    assert rig.order(op="flush")
    rig.expect(accepted=1_000)


@case("node's path", core.NAME_LENGTH)
def name_length(rig, length):
    rig.start(held()).send((f"in/s/a/{it:0{length}}", b"") for it in range(10_000))
    rig.expect(accepted=10_000)


@case("request's resources", core.REQUEST_RESOURCES)
def resources(rig, count):
    payload = encoded(r=[f"r{it}" for it in range(count)])
    requests(rig, held(*COVERAGE), 20, str, lambda _: payload)


@case("order", limits.CONTROL_BYTES)
def order_bytes(rig, size):
    order = b'{"op":"flush"}'.ljust(size)
    rig.start(held()).send((CONTROL, order) for _ in range(5_000))
    assert json.loads(rig.last.payload)["batches"] == 0


@case("open batches", 100_000)
def open_batches(rig, keys):
    """Fill, restart, push as many out, and flush one key in a hundred."""
    rig.start(ROOMY + held(f"max_keys = {keys}"))
    rig.send((f"in/s/{it}/x", b"") for it in range(keys)).start()
    rig.send((f"in/s/{it}/x", b"") for it in range(keys, 2 * keys))
    orders = (encoded(op="flush", stream="s", key=str(it)) for it in range(keys, 2 * keys, 100))
    rig.send((CONTROL, it) for it in orders)
    rig.expect(max_keys=keys, flush=keys // 100)


@case("`max_pending_bytes`", 64 * MIB)
def pending_bytes(rig, size):
    """Twice what fits, on a key for each 100 requests, and a restart."""
    rig.start(f"state.max_pending_bytes = {size}\n" + held())
    rig.send((f"in/s/{it // 100}/x", b"x" * 100) for it in range(size // 128)).start()
    assert rig.counts["max_bytes"]


@case("outbox", 64 * MIB + limits.OUTBOX_MARGIN)
def outbox_bytes(rig, size):
    """Fill it with the broker away, restart, and drain it."""
    rig.start(stream("s", "max_requests = 1"))
    rig.online = False
    while rig.outbox.size < size:
        rig.send((f"in/s/{it}/x", b"x" * 100) for it in range(500))
    rig.online = True
    assert rig.start().outbox.size == 0


def pieces(rig, count, keys):
    rig.start(ROOMY + held(*COVERAGE, f"max_bytes = {16 * MIB}"))
    payloads = (encoded(r=[f"r{it}-{n}" for n in range(10)]) for it in range(count // 10))
    rig.send((f"in/s/{number % keys}", it) for number, it in enumerate(payloads)).start()
    rig.order(op="flush")
    rig.expect(accepted=count // 10)


@case("key's resources", core.KEY_PIECES)
def key_pieces(rig, count):
    pieces(rig, count, 1)


@case("stream's resources", core.STREAM_PIECES)
def stream_pieces(rig, count):
    pieces(rig, count, 100)


@case("accounts", core.STREAM_KEYS)
def accounts(rig, keys):
    rig.start(stream("s", "max_requests = 1", setup="1h"))
    rig.send((f"in/s/{it}/x", b"") for it in range(keys * 3 // 2))
    rig.expect(max_requests=keys * 3 // 2)


@case("remembered ids", limits.REMEMBERED_IDS)
def remembered_ids(rig, count):
    rig.start(stream("s", 'fields.id = "id"', "max_requests = 1000"))
    rig.send(("in/s/a/x", b'{"id":%d}' % it) for it in range(count * 3 // 2)).start()
    rig.send([("in/s/a/x", encoded(id=count))]).expect(duplicate=1)


@case("keys in `cooldown`", COOLING_KEYS)
def cooling_keys(rig, keys):
    rig.start(stream("s", 'cooldown = "1h"', "max_requests = 1"))
    rig.send((f"in/s/{it}/x", b"") for it in range(keys * 5 // 4)).start()
    rig.expect(attempts=keys * 5 // 4)


def backlog(rig, count, keys, payload=b"", *lines):
    """Commands pile up behind a handler, outlast a restart, and are then done."""
    rig.start(handled(*lines))
    rig.send(((f"in/s/{it % keys}/x", payload) for it in range(count)), 8 if payload else 1_000)
    rig.start().result = Result("done")
    rig.commit().expect(done=count)


@case("waiting commands, one key", limits.WAITING_COMMANDS)
def waiting_on_one_key(rig, count):
    backlog(rig, count, 1)


@case("waiting commands, a key each", limits.WAITING_COMMANDS)
def waiting_on_many_keys(rig, count):
    backlog(rig, count, count)


@case("waiting bytes", limits.WAITING_BYTES)
def waiting_bytes(rig, size):
    backlog(rig, size // MIB, 1, b"x" * (MIB - 1_000))


@case("`concurrency`", 10_000)
def concurrency(rig, count):
    backlog(rig, 2 * count, count, b"", f"concurrency = {count}")


@case("`rate`", 100_000)
def rate(rig, count):
    rig.start(stream("s", f'rate = "{count}/1h"', "max_requests = 1"))
    rig.send(("in/s/a/x", b"") for _ in range(count + 1)).start().expect(attempts=count)


def failures(rig, count, payload=b""):
    """Half as many again fail. After a restart, those that were kept are listed and retried."""
    rig.start(handled()).result = Result("failed", "exit 1")
    rig.send(((f"in/s/{it % 8}/x", payload) for it in range(count * 3 // 2)), 8).start()
    page = rig.order(op="failed", after="0")
    while page["more"]:
        page = rig.order(op="failed", after=page["failed"][-1]["id"])
    rig.result = Result("done")
    rig.order(op="failed", retry="all")
    assert rig.counts["done"] >= count


@case("failed commands", limits.FAILED_COMMANDS)
def failed_commands(rig, count):
    failures(rig, count)


@case("failed bytes", limits.FAILED_BYTES)
def failed_bytes(rig, size):
    failures(rig, size // MIB, b"x" * (MIB - 1_000))


@case("config file", CONFIG_BYTES - 1_000)
def config_bytes(rig, size):
    places = "".join(f'place-{it:014} = "a/b/{it:07}"\n' for it in range(size // 37))
    rig.start(f"{held()}[streams.s.locations]\n{places}").start()


@case("streams", STREAMS)
def streams(rig, count):
    """Start, take 100 requests in each, reload and restart."""
    config = "".join(held(name=f"s{it}") for it in range(count))
    rig.start(config).send((f"in/s{it % count}/a/x", b"") for it in range(100 * count))
    rig.engine.configure(rig.load(config).streams, rig.now)
    rig.commit().start().expect(accepted=100 * count)


@case("shards", 1_024)
def shards(rig, count):
    """An engine for each."""
    settings = rig.load(held('shard_by = "site"', f"shards = {[*range(count)]}"))
    engines = [
        Engine(settings, finish(rig.journal.load()), rig.now, Random(0), shard)
        for shard in shards_of(settings.streams.values())
    ]
    assert len(engines) == count


@case("filter", 1_024 - 20)
def filter_length(rig, length):
    levels = "x/" * (length // 2)
    rig.start(held(f'subscribe = "{levels}{{site}}/#"'))
    rig.send((f"{levels}{it}/x", b"") for it in range(5_000)).expect(accepted=5_000)


@case("filters", FILTERS)
def filters(rig, count):
    listed = json.dumps([f"in/{it}/{{site}}/#" for it in range(count)])
    rig.start(held(f"subscribe = {listed}"))
    rig.send((f"in/{it % count}/a/x", b"") for it in range(20_000)).expect(accepted=20_000)


@case("`when`", EXPRESSION_LENGTH)
def expression_length(rig, length):
    terms = ",".join(["payload.a == `1`"] * (length // 17 - 1))
    rig.start(held(f'when = "length([{terms}])"'))
    rig.send(("in/s/a/x", b'{"a":1}') for _ in range(500)).expect(accepted=500)


def webhook(rig, senders, size, count):
    """The figures of a real daemon, to which each of `senders` posts `count` requests."""

    def post(_):
        with closing(HTTPConnection("127.0.0.1", daemon.hook_port, 30)) as connection:
            for _ in range(count):
                connection.request("POST", "/in/s/a/x", b"x" * size, BEARER)
                answer = connection.getresponse()
                assert answer.read() == b"accepted\n", answer.status

    config = '[webhook]\ntoken_file = "webhook-token"\n'
    config += stream("s", 'keep = "none"', "max_requests = 10")
    with Mosquitto(rig.folder) as broker, Hooked(rig.folder, config, broker) as daemon:
        with Meter(daemon.process.pid) as meter, ThreadPoolExecutor(senders) as pool:
            list(pool.map(post, range(senders)))
            daemon.accepted(senders * count)
        return meter


@case("webhook's body", BODY_BYTES)
def webhook_body(rig, size):
    return webhook(rig, ALL_BODIES_BYTES // BODY_BYTES, size, 2)


@case("webhook's connections", CONNECTIONS)
def webhook_connections(rig, count):
    return webhook(rig, count, 100, 8)


class Meter:
    """A process's CPU seconds within the context, and the MB by which it grew at its peak."""

    def __init__(self, pid):
        self._pid = pid

    def __enter__(self):
        Path(f"/proc/{self._pid}/clear_refs").write_text("5")  # the peak starts again from here
        self._cpu, self._megabytes = cpu_seconds(self._pid), peak_megabytes(self._pid)
        return self

    def __exit__(self, *_):
        cpu, megabytes = cpu_seconds(self._pid), peak_megabytes(self._pid)
        self.figures = cpu - self._cpu, megabytes - self._megabytes


def measure(name, share):
    """A case that runs another process returns that one's meter."""
    function, limit = CASES[name]
    gc.freeze()
    gc.set_threshold(5_000, 0, 20_000)  # as the daemon does
    with Rig() as rig, Meter(os.getpid()) as own:
        other = function(rig, round(limit * share))
    return (other or own).figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases with one of these in the name")
    words = parser.parse_args().words or [""]
    rows, steep = [], []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in (name for name in CASES if any(word in name for word in words)):
            tenth, whole = (pool.submit(measure, name, share).result() for share in (0.1, 1))
            rows.append(
                [name, f"{tenth[0]:.2f} / {whole[0]:.2f}", f"{tenth[1]:.0f} / {whole[1]:.0f}"]
            )
            print(*rows[-1], sep="\t", file=sys.stderr)
            if whole[0] > SUPERLINEAR * tenth[0] or whole[1] > SUPERLINEAR * max(tenth[1], 1):
                steep.append(name)
    print_table(["limit", "CPU seconds", "MB"], rows)
    if steep:
        sys.exit(f"These grow faster than the work: {', '.join(steep)}")


if __name__ == "__main__":
    main()
