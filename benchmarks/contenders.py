"""The batchers that the benchmarks compare, each on a Mosquitto of its own."""

import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from benchmarks import nodered
from benchmarks.measure import tree
from deploy.cluster.servers import Postgres
from tests.support.brokers import Mosquitto
from tests.support.daemon import TARRY, Daemon
from tests.support.programs import free_port

SETTLE = 0.5  # seconds for a subscription that nothing confirms
LARGE = "max_bytes = 4_000_000"  # so that only the count and the time end a batch


class Running(NamedTuple):
    port: int  # of its broker
    pids: list[int]  # its own, and its database's


def contenders(baseline=None):
    """By name. Each joins `count` requests, or as many as come within `timeout` seconds."""
    named = {"Tarry": tarry, "Tarry, PostgreSQL": partial(tarry, postgres=True)}
    if baseline:
        named["baseline"] = partial(tarry, command=[baseline])
    return named | {f"Node-RED {nodered.install()}": node_red}


@contextmanager
def mosquitto():
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder, "persistence false") as broker:
        yield broker


@contextmanager
def daemon_on(broker, config, *, postgres=False, command=TARRY, **env):
    """Gives the daemon, and the ids of its process and its database's."""
    with ExitStack() as stack:
        folder, pids = stack.enter_context(tempfile.TemporaryDirectory()), []
        if postgres:
            database = stack.enter_context(Postgres(free_port()))
            env["TARRY_STATE_URL"], pids = database.url(), [database.pid]
        daemon = stack.enter_context(Daemon(folder, config, broker, command=command, **env))
        yield daemon, [daemon.process.pid, *pids]


@contextmanager
def tarry(*, count, timeout, **options):
    config = tree(f"max_requests = {count}", LARGE, max_wait=timeout)
    with mosquitto() as broker, daemon_on(broker, config, **options) as (_, pids):
        time.sleep(SETTLE)
        yield Running(broker.port, pids)


@contextmanager
def node_red(**batches):
    with mosquitto() as broker, nodered.node_red(broker.port, **batches) as process:
        time.sleep(SETTLE)
        yield Running(broker.port, [process.pid])
