"""Tarry with its journal synced, beside Node-RED's join node, which keeps nothing on disk.

It needs Linux, mosquitto, npm and PostgreSQL's server.
"""

import argparse
import re
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks import load
from benchmarks.contenders import contenders
from benchmarks.measure import measured, percentile, print_runs, usage

FLOOD = 300_000  # requests
BATCHES = 1_000, 3_000  # requests in each command of a flood
WARM_UP = 30_000
RATES = 20, 200, 2_000  # requests a second
WAIT = 5  # seconds that a paced batch stays open
UNLIMITED = 100_000
MINUTE = 60
# Each request waits alone, and for longer than a delayed TCP ACK, which would hold Node-RED back.
SPARSE = {"rate": 12, "seconds": 18, "wait": 0.06}
BUSY = {"rate": 5_000, "seconds": 10, "wait": 0.05}


def flood(contender, batch, packets):
    with contender(count=batch, timeout=30) as running, load.Consumer(running.port) as consumer:

        def serve(some):
            before = consumer.requests
            load.flood(running.port, some)
            consumer.wait(before + len(some))

        serve(packets[:WARM_UP])
        return measured(running.pids[0], len(packets), partial(serve, packets))


def paced(contender, rate):
    """µs of CPU and bytes written for each request, over four batches that follow two others."""
    packets = load.encode(load.requests(rate * 6 * WAIT))
    warm_up, rest = packets[: rate * 2 * WAIT], packets[rate * 2 * WAIT :]
    with contender(count=UNLIMITED, timeout=WAIT) as it, load.Consumer(it.port) as consumer:
        load.pace(it.port, warm_up, rate)
        before = usage(it.pids)
        load.pace(it.port, rest, rate)
        used = usage(it.pids) - before
        consumer.wait(len(packets))
    return used.cpu / len(rest) * 1e6, used.written / len(rest)


def idle(contender):
    """The percentage of a core and the bytes written, in a minute that follows some work."""
    with contender(count=UNLIMITED, timeout=1) as it, load.Consumer(it.port) as consumer:
        load.pace(it.port, load.encode(load.requests(20)), 20)
        consumer.wait(20)
        time.sleep(WAIT)
        before = usage(it.pids)
        time.sleep(MINUTE)
        used = usage(it.pids) - before
    return 100 * used.cpu / MINUTE, used.written


def lateness(contender, *, rate, seconds, wait):
    """The median and the 99th percentile, in ms, of how late each command arrives.

    The deadline counts from when the batch's first request was sent, which is the one moment
    that can be known for every batcher. So the request's own way there counts as lateness too.
    """
    packets = load.encode(load.requests(rate * seconds))
    with contender(count=UNLIMITED, timeout=wait) as it, load.Consumer(it.port) as consumer:
        sent = load.pace(it.port, packets, rate)
        consumer.wait(len(packets))
    firsts = [(at, int(re.search(rb'"seq":(\d+)', text)[1])) for at, text in consumer.commands]
    late = [(at - sent[seq] - wait) * 1e3 for at, seq in firsts if seq >= rate]  # once warm
    return percentile(late, 0.5), percentile(late, 0.99)


def in_turn(named, rounds, measure):
    """Each one's runs. For what is timed by the clock, so that each has the machine to itself."""
    runs = {name: [] for name in named}
    for _ in range(rounds):
        for name, contender in named.items():
            runs[name].append(measure(contender))
    return runs


def side_by_side(named, rounds, measure):
    """The same, for light loads: whatever slows the machine then slows them all."""
    with ThreadPoolExecutor(len(named)) as pool:
        results = [[*pool.map(measure, named.values())] for _ in range(rounds)]
    return dict(zip(named, zip(*results, strict=True), strict=True))


def print_ratios(runs, column, what):
    medians = {name: statistics.median(run[column] for run in each) for name, each in runs.items()}
    ours = medians.pop("Tarry")
    ratios = [f"{ours / theirs:.2f} of {name}" for name, theirs in medians.items()]
    print(f"Tarry's {what}: {'; '.join(ratios)}.\n", flush=True)


def report_flood(named, rounds):
    packets = load.encode(load.requests(FLOOD))
    for batch in BATCHES:
        runs = in_turn(named, rounds, partial(flood, batch=batch, packets=packets))
        columns = {"requests a second": 0, "CPU, µs a request": 1, "peak MB": 0}
        print_runs(f"a flood, in batches of {batch:,}", columns, runs)
        print_ratios(runs, 0, "rate")


def report_paced(named, rounds):
    for rate in RATES:
        runs = side_by_side(named, rounds, partial(paced, rate=rate))
        print_runs(f"{rate:,} a second", {"CPU, µs a request": 0, "bytes written": 0}, runs)
        print_ratios(runs, 0, "CPU")


def report_idle(named, _):
    runs = side_by_side(named, 1, idle)
    print_runs("idle for a minute", {"% of a core": 3, "bytes written": 0}, runs)


def report_lateness(named, rounds):
    runs = in_turn(named, rounds, lambda it: (*lateness(it, **SPARSE), *lateness(it, **BUSY)))
    columns = ["12 a second, median", "its p99", "5,000 a second, median", "p99"]
    print_runs("lateness in ms", dict.fromkeys(columns, 1), runs)


REPORTS = {
    "paced": report_paced,
    "idle": report_idle,
    "flood": report_flood,
    "lateness": report_lateness,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=REPORTS, default=REPORTS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--baseline", help="the `tarry` program of another version, to compare")
    options = parser.parse_args()
    named = contenders(options.baseline)
    print(f"Medians of {options.rounds} rounds, with the lowest and the highest.\n")
    for name in options.only:
        REPORTS[name](named, options.rounds)


if __name__ == "__main__":
    main()
