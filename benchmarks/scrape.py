"""How much a scrape of /metrics delays commands, with 500 streams.

One stream serves each request at once, 500 times a second, so a scrape cannot miss them.
"""

import argparse
import re
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks import load
from benchmarks.contenders import daemon_on, mosquitto
from benchmarks.measure import percentile, print_runs
from tests.support.daemon import stream

STREAMS = 500
RATE = 500  # requests a second
SECONDS = 6
CONFIG = "".join(
    stream(name, 'policy = "immediate"') for name in ["s", *(f"s{n}" for n in range(1, STREAMS))]
)


def delays(daemon, scraping):
    """The 99th percentile and the worst, in ms, of the time from a request to its command."""
    packets = load.encode(load.requests(RATE * SECONDS))
    with load.Consumer(daemon.port) as consumer, ThreadPoolExecutor() as pool:
        sending = pool.submit(load.pace, daemon.port, packets, RATE)
        while scraping and not sending.done():
            assert daemon.get("/metrics")[0] == 200
            time.sleep(0.5)
        sent = sending.result()
        consumer.wait(len(packets))
    late = [
        (at - sent[int(re.search(rb'"seq":(\d+)', text)[1])]) * 1e3
        for at, text in consumer.commands
    ]
    return percentile(late, 0.99), max(late)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    runs = {"no scrape": [], "scrapes half a second apart": []}
    with mosquitto() as broker, daemon_on(broker, CONFIG) as (daemon, _):
        for _ in range(rounds):
            for scraping, each in enumerate(runs.values()):
                each.append(delays(daemon, scraping))
        began, (_, text) = time.time(), daemon.get("/metrics")
        took = time.time() - began
    print_runs("ms from a request to its command", {"p99": 1, "worst": 1}, runs)
    print(f"A scrape has {len(text.splitlines()):,} lines, and takes {took * 1e3:.0f} ms.\n")


if __name__ == "__main__":
    main()
