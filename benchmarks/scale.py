"""How one daemon's cost follows the number of requests, keys and pending requests, and its start.

It needs Linux and mosquitto.
"""

import argparse
import tempfile
import time
from functools import partial

from benchmarks import load
from benchmarks.measure import Run, cpu_seconds, measured, peak_megabytes, print_runs, spread, tree
from tests.support.brokers import Mosquitto
from tests.support.daemon import Daemon

SERVED = tree("max_requests = 1000")
HELD = "state.max_pending_bytes = 1_000_000_000\n" + tree(setup="1h", max_wait="1h")


def journalled(daemon, packets):
    """Flood the daemon, and return once all of it is in the journal."""
    load.flood(daemon.port, packets)
    while daemon.status()["streams"]["s"]["accepted"] < len(packets):
        time.sleep(0.02)


def flood(broker, folder, config, count, keys):
    packets = load.encode(load.requests(count, keys))
    with Daemon(folder, config, broker) as daemon:
        run = measured(daemon.process.pid, count, partial(journalled, daemon, packets))
        if config == HELD:
            held = daemon.status()["streams"]["s"]
            assert (held["open_batches"], held["pending"]) == (keys, count), held
    load.forget(broker.port, "tarry")
    return run


def start(daemon):
    """Seconds from the program's start to /readyz, and the CPU that it took."""
    began = time.time()
    daemon.start()
    return time.time() - began, cpu_seconds(daemon.process.pid)


def recovery(broker, folder, count, keys):
    """A start after kill -9 with `count` requests pending, less a start with none."""
    daemon = Daemon(folder, HELD, broker)
    try:
        empty = start(daemon)
        journalled(daemon, load.encode(load.requests(count, keys)))
        daemon.kill()
        full = start(daemon)
        assert daemon.status()["streams"]["s"]["pending"] == count
        seconds, cpu = (after - before for before, after in zip(empty, full, strict=True))
        return Run(count / seconds, cpu / count * 1e6, peak_megabytes(daemon.process.pid))
    finally:
        daemon.kill()
        load.forget(broker.port, "tarry")


def first_start(broker, folder):
    daemon = Daemon(folder, SERVED, broker)
    try:
        return start(daemon)[0]
    finally:
        daemon.kill()
        load.forget(broker.port, "tarry")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", help="text in the names of the cases to run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder, "persistence false") as broker:
        served, held = (partial(flood, broker, folder, config) for config in (SERVED, HELD))
        recovered = partial(recovery, broker, folder)
        cases = {
            "100,000 requests, served, 1 key": partial(served, 100_000, 1),
            "1,000,000 requests, served, 1 key": partial(served, 1_000_000, 1),
            "100,000 requests, held, 100 keys": partial(held, 100_000, 100),
            "1,000,000 requests, held, 1,000 keys": partial(held, 1_000_000, 1_000),
            "100,000 requests, held, 10,000 keys": partial(held, 100_000, 10_000),
            "100,000 requests, held, 100,000 keys": partial(held, 100_000, 100_000),
            "recovering 50,000 requests, 100 keys": partial(recovered, 50_000, 100),
            "recovering 500,000 requests, 100 keys": partial(recovered, 500_000, 100),
            "recovering 100,000 requests, 10,000 keys": partial(recovered, 100_000, 10_000),
            "recovering 100,000 requests, 100,000 keys": partial(recovered, 100_000, 100_000),
        }
        runs = {name: [] for name in cases if options.only in name}
        for _ in range(options.rounds):
            for name, each in runs.items():
                each.append(cases[name]())
        starts = [first_start(broker, folder) for _ in range(9)]

    print_runs("", {"requests a second": 0, "CPU, µs a request": 1, "peak MB": 0}, runs)
    print(f"From start to ready: {spread(starts, 2)} s")


if __name__ == "__main__":
    main()
