"""Tarry with its journal synced, beside Node-RED's join node and a bare subscriber.

All three take turns on one private Mosquitto. It needs Linux, mosquitto, mosquitto_sub and npm.
"""

import argparse
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from benchmarks import load, nodered
from benchmarks.measure import measured, percentile, print_table, spread, tree
from tests.support.brokers import Mosquitto
from tests.support.daemon import Daemon
from tests.support.programs import require

BATCH = 1_000  # requests in each command of the flood
WARM_UP = 20_000
SETTLE = 0.5  # seconds for a subscription that nothing confirms
# Each request waits alone, and for longer than a delayed TCP ACK, which would hold Node-RED back.
IDLE = {"rate": 12, "seconds": 18, "wait": 0.06}
BUSY = {"rate": 5_000, "seconds": 10, "wait": 0.05}


@contextmanager
def tarry(broker, folder, *, count, timeout):
    config = tree(f"max_requests = {count}", max_wait=timeout)
    with Daemon(folder, config, broker) as daemon:
        yield daemon.process
    load.forget(broker.port, "tarry")


def flood(batcher, broker, packets):
    with batcher(count=BATCH, timeout=30) as process, load.Consumer(broker.port) as consumer:
        time.sleep(SETTLE)

        def serve(some):
            before = consumer.requests
            load.flood(broker.port, some)
            consumer.wait(before + len(some))

        serve(packets[:WARM_UP])
        return measured(process.pid, len(packets), partial(serve, packets))


def ceiling(broker, packets):
    """mosquitto_sub takes each request, and prints only a dot."""
    command = [require("mosquitto_sub"), "-p", str(broker.port), "-h", "127.0.0.1", "-V", "5"]
    command += ["-q", "1", "-t", "in/#", "-D", "connect", "receive-maximum", "65535", "-F", "."]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        time.sleep(SETTLE)

        def serve():
            with ThreadPoolExecutor() as pool:
                pool.submit(load.flood, broker.port, packets)
                left = 2 * len(packets)
                while left:
                    time.sleep(0.01)
                    left -= len(process.stdout.read1(1 << 20))

        try:
            return measured(process.pid, len(packets), serve)
        finally:
            process.kill()


def lateness(batcher, broker, *, rate, seconds, wait):
    """The median and the 99th percentile, in ms, of how late each command arrives.

    The deadline counts from when the batch's first request was sent, which is the one moment
    that can be known for both batchers. So the request's own way there counts as lateness too.
    """
    packets = load.encode(load.requests(rate * seconds))
    with batcher(count=100_000, timeout=wait) as _, load.Consumer(broker.port) as consumer:
        time.sleep(SETTLE)
        sent = load.pace(broker.port, packets, rate)
        consumer.wait(len(packets))
    firsts = [(at, int(re.search(rb'"seq":(\d+)', text)[1])) for at, text in consumer.commands]
    late = [(at - sent[seq] - wait) * 1e3 for at, seq in firsts if seq >= rate]  # once warm
    return percentile(late, 0.5), percentile(late, 0.99)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=300, help="in each flood, in thousands")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    packets = load.encode(load.requests(options.requests * BATCH))
    rival = f"Node-RED {nodered.install()}"

    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder, "persistence false") as broker:
        batchers = {
            "Tarry": partial(tarry, broker, folder),
            rival: partial(nodered.node_red, broker.port),
        }
        floods = {name: [] for name in (*batchers, "mosquitto_sub")}
        delays = {name: [] for name in batchers}
        for _ in range(options.rounds):
            floods["mosquitto_sub"].append(ceiling(broker, packets))
            for name, batcher in batchers.items():
                floods[name].append(flood(batcher, broker, packets))
                idle, busy = (lateness(batcher, broker, **pace) for pace in (IDLE, BUSY))
                delays[name].append((*idle, *busy))

    print(f"Medians of {options.rounds} rounds, with the lowest and the highest.\n")
    print_table(
        [f"a flood of {len(packets):,}", "requests a second", "CPU, µs a request", "peak MB"],
        [[name, *map(spread, zip(*runs, strict=True), (0, 1, 0))] for name, runs in floods.items()],
    )
    print_table(
        ["lateness in ms", "idle, median", "idle, p99", "5,000 a second, median", "its p99"],
        [[name, *(spread(x, 1) for x in zip(*runs, strict=True))] for name, runs in delays.items()],
    )
    rates = {name: statistics.median(run.rate for run in runs) for name, runs in floods.items()}
    for other in (rival, "mosquitto_sub"):
        print(f"Tarry's rate is {rates['Tarry'] / rates[other]:.2f} times that of {other}.")


if __name__ == "__main__":
    main()
