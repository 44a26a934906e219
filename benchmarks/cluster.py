"""PostgreSQL against SQLite, two workers against one, failover times, and sizing from them.

Every server runs on this machine, with the load generator. Where there are fewer cores than busy
processes, rates say little, and CPU time is the figure to go by.
"""

import os
import signal
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click
import psutil

from benchmarks import load
from benchmarks.measure import print_table, spread, tree
from deploy.cluster.servers import Postgres
from tests.support.brokers import Mosquitto
from tests.support.cluster import SITES, Cluster, settled, sharded
from tests.support.daemon import Daemon
from tests.support.postgres import sql
from tests.support.programs import free_port

SHARDS = 'subscribe = "in/s/{site}/{device}/#"', 'shard_by = "site"', f"shards = {list(SITES)}"
PACE = 2_000  # requests a second
BUSY = 0.7  # the share of a core that the estimates plan to use


class Setup(NamedTuple):
    name: str
    workers: int  # with none, a standalone on SQLite
    nats: bool = False
    paced: bool = False
    keys: int = len(SITES)


class Cost(NamedTuple):
    """All but the first two are for each request. Times are in µs of CPU."""

    rate: float
    group: float  # requests in a commit
    worker: float
    database: float
    broker: float
    written: float  # bytes: PostgreSQL's WAL, or all that SQLite writes
    network: float  # bytes on loopback, from any process


LONE = Setup("SQLite, standalone", 0)
ONE = Setup("PostgreSQL, 1 worker", 1)
TWO = Setup("PostgreSQL, 2 workers", 2)
NATS = Setup("PostgreSQL, 2 workers, 3 NATS nodes", 2, nats=True)
# A commit writes a row for each key that it touches, so this is near a row for each request.
SCATTERED = [it._replace(name=f"{it.name}, 1,000 keys", keys=1_000) for it in (LONE, ONE)]
PACED = [it._replace(name=f"{it.name}, paced", paced=True) for it in (LONE, ONE)]


def cpu(*pids):
    """Seconds, with those of the children, living or not."""
    roots = [psutil.Process(pid) for pid in pids]
    return sum(sum(it.cpu_times()[:4]) for root in roots for it in (root, *root.children()))


def new_cluster(folder, postgres):
    name = f"run{time.time_ns()}"
    sql(postgres.url(), f"CREATE DATABASE {name}")
    (folder / name).mkdir()
    return Cluster(folder / name, postgres.url(name))


def measure(setup, cluster, postgres, count, rounds):
    if setup.nats:
        brokers = cluster.nats()
    else:  # some versions slow down with thousands in flight
        brokers = [cluster.enter_context(Mosquitto(cluster.folder, "max_inflight_messages 500"))]
    config = tree(*SHARDS, max_wait="1s" if setup in SCATTERED else "200ms")
    if setup.workers:
        workers = cluster.start(config, *(brokers * 2)[: setup.workers])
    else:
        workers = [cluster.enter_context(Daemon(cluster.folder, config, brokers[0]))]
    keys = [f"{SITES[n % len(SITES)]}/{n}" for n in range(setup.keys)]
    port, packets = brokers[-1].port, load.encode(load.requests(count, keys))

    def counters():
        if setup.workers:
            [(written,)] = sql(cluster.url, "SELECT (pg_current_wal_lsn() - '0/0')::bigint")
        else:
            written = psutil.Process(workers[0].process.pid).io_counters().write_bytes
        return (
            sum(it.metric("tarry_journal_commit_seconds_count") for it in workers),
            1e6 * cpu(*(it.process.pid for it in workers)),
            1e6 * cpu(postgres.pid) if setup.workers else 0,
            1e6 * cpu(*(it.process.pid for it in brokers)),
            written,
            psutil.net_io_counters(pernic=True)["lo"].bytes_sent,
        )

    for _ in range(rounds):
        with load.Consumer(port) as consumer:
            before, began = counters(), time.time()
            load.pace(port, packets, PACE) if setup.paced else load.flood(port, packets)
            elapsed = consumer.wait(count, 120) - began
        commits, *used = (new - old for old, new in zip(before, counters(), strict=True))
        yield Cost(count / elapsed, count / commits, *(each / count for each in used))


def failovers(cluster, rounds):
    """Seconds from each fault until every shard has served a request that was sent after it."""
    nodes = cluster.nats()
    victim, other = cluster.start(sharded('policy = "immediate"'), *nodes[:2])
    traffic = cluster.traffic(nodes[2])

    def timed(fault):
        settled(victim, other)
        traffic.flows()
        began = time.monotonic()
        fault()
        traffic.flows()
        return time.monotonic() - began

    times = {"clean stop of a worker": [], "kill -9 of a worker": []}
    for _ in range(rounds):
        for name, fault in zip(times, (victim.stop, victim.kill), strict=True):
            times[name].append(timed(fault))
            victim.spawn()
    times["SIGSTOP of a worker"] = [timed(lambda: victim.process.send_signal(signal.SIGSTOP))]
    victim.process.send_signal(signal.SIGCONT)
    times["kill -9 of a worker's broker node"] = [timed(nodes[0].stop)]
    assert not traffic.finish(), "some requests were served twice"
    return times


def median(runs):
    return Cost(*map(statistics.median, zip(*runs, strict=True)))


def report(runs):
    print(
        f"Measured on {os.cpu_count()} cores: {len(SITES)} shards of one key each, payloads of "
        f"{load.PAYLOAD_BYTES} bytes, Mosquitto unless named; paced is {PACE:,} a second.\n"
    )
    header = "requests/s", "requests a commit", "worker µs", "database µs", "broker µs"
    rows = [
        [setup.name, spread([it.rate for it in costs]), *(f"{x:,.0f}" for x in median(costs)[1:])]
        for setup, costs in runs.items()
    ]
    print_table(["", *header, "journal bytes", "network bytes"], rows)
    lone, one, two, nats = (median(runs[it]) for it in (LONE, ONE, TWO, NATS))
    for name, new, old in ("PostgreSQL / SQLite", one, lone), ("2 workers / 1", two, one):
        cost = (new.worker + new.database) / (old.worker + old.database)
        print(f"{name}: rate ×{new.rate / old.rate:.2f}, worker and database CPU ×{cost:.2f}")

    print(f"\nEstimated in proportion from the 2-worker rows, with cores {BUSY:.0%} busy:\n")
    cores = two.worker, two.database, two.broker, nats.broker
    header = "workers", "database cores", "Mosquitto cores", "NATS cores"
    rows = [
        [
            f"{rate:,}",
            *(f"{each * rate / 1e6 / BUSY:,.1f}" for each in cores),
            *(f"{each * rate / 1e6:,.0f}" for each in (two.written, two.network)),
        ]
        for rate in (10_000, 100_000, 1_000_000)
    ]
    print_table(["requests/s", *header, "WAL MB/s", "network MB/s"], rows)
    scattered = median(runs[SCATTERED[1]])
    print(
        f"With 1,000 keys, multiply workers by {scattered.worker / one.worker:.1f}, database cores "
        f"by {scattered.database / one.database:.1f} "
        f"and WAL by {scattered.written / one.written:.1f}."
    )
    print(f"One shard, on one core, ends near {1e6 / one.worker:,.0f} requests/s.")
    print(f"One Mosquitto, on its one thread, ends near {1e6 / two.broker:,.0f} requests/s.\n")


@click.command(help=__doc__)
@click.option("--requests", "count", default=60_000, help="In each flood.")
@click.option("--rounds", default=3)
def main(count, rounds):
    with tempfile.TemporaryDirectory() as name, Postgres(free_port()) as postgres:
        runs = {}
        for setup in LONE, ONE, TWO, NATS, *SCATTERED, *PACED:
            size = count // (
                20 if setup.paced else 5 if setup.nats else 2 if setup in SCATTERED else 1
            )
            with new_cluster(Path(name), postgres) as cluster:
                runs[setup] = [*measure(setup, cluster, postgres, size, rounds)]
        report(runs)
        with new_cluster(Path(name), postgres) as cluster:
            times = failovers(cluster, rounds)
        print("Measured on 3 NATS nodes; the polling adds up to 0.3 s:\n")
        rows = [[fault, spread(each, 1), str(len(each))] for fault, each in times.items()]
        print_table(["fault", "seconds until all shards serve again", "trials"], rows)


if __name__ == "__main__":
    main()
