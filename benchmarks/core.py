"""CPU time for each request in one growing batch, beside the paper's scan.

    .venv/bin/python -m benchmarks.core

The exit status is 1 if a target is missed.
"""

import random
import sys
import time
from functools import partial
from itertools import accumulate

from tarry import Batcher, Tree
from tests.support.reference import Scan, resource_tally

SETUP, LEVELS = 1_000, [40_000, 20_000, 10_000]
LEAVES = [f"{a}/{b}/{c}" for a in range(10) for b in range(10) for c in range(10)]
EDGES = {leaf: list(zip((leaf[:1], leaf[:3], leaf), LEVELS, strict=True)) for leaf in LEAVES}
# The longest gap between two requests. Dense traffic has half of its gaps above the setup cost;
# sparse traffic goes up to a whole request's cost, and so keeps the most starts in play.
TRAFFIC = {"dense": 2 * SETUP, "sparse": SETUP + sum(LEVELS)}
SIZES = (1_000, 4_000, 100_000, 1_000_000)
SCANNED = 4_000
ROUNDS, SLICE = 5, 250


def traffic(size, longest):
    draw = random.Random(size)
    times = accumulate(draw.randint(1, longest) for _ in range(size))
    return list(zip(times, draw.choices(LEAVES, k=size), strict=True))


class Case:
    """Every slice of the input counts, at its best round: noise comes in bursts."""

    def __init__(self, start, requests):
        self._start, self._requests = start, requests
        self._best = {}

    def run(self):
        self.batcher = batcher = self._start()
        for first in range(0, len(self._requests), SLICE):
            part = self._requests[first : first + SLICE]
            started = time.process_time()
            for now, location in part:
                batcher.add(now, location)
            spent = time.process_time() - started
            self._best[first] = min(self._best.get(first, spent), spent)

    @property
    def microseconds(self):
        return sum(self._best.values()) / len(self._requests) * 1e6


def main():
    model = Tree(setup=SETUP, levels=LEVELS)
    ours, scans = {}, {}
    for name, longest in TRAFFIC.items():
        for size in SIZES:
            ours[name, size] = Case(lambda: Batcher(model), traffic(size, longest))
        tally = resource_tally(SETUP, EDGES.get)
        scans[name, SCANNED] = Case(partial(Scan, tally), traffic(SCANNED, longest))
    for _ in range(ROUNDS):  # in turn, so that a slow minute falls on no case alone
        for case in (*ours.values(), *scans.values()):
            case.run()

    print(f"A tree of depth 3 with {len(LEAVES):,} leaves, through `Batcher.add`.\n")
    print("| traffic | requests in the batch | µs a request | the paper's scan | scan ÷ Tarry |")
    print("| --- | ---: | ---: | ---: | ---: |")
    times, gains = {}, []
    for (name, size), case in ours.items():
        assert [batch.count for batch in case.batcher.due(2**62)] == [size]
        times[name, size], beside = case.microseconds, "| |"
        if scan := scans.get((name, size)):
            assert scan.batcher.optimum == case.batcher.optimum
            gains.append(scan.microseconds / case.microseconds)
            beside = f"{scan.microseconds:,.0f} | {gains[-1]:,.0f} |"
        print(f"| {name} | {size:,} | {case.microseconds:.2f} | {beside}")

    slowest, gain = max(times.values()), min(gains)
    growth = max(times[name, SIZES[-1]] / times[name, SIZES[0]] for name in TRAFFIC)
    targets = {
        f"at most 5 µs a request: {slowest:.2f}": slowest <= 5,
        f"flat, within 1.25 times from {SIZES[0]:,} to {SIZES[-1]:,}: {growth:.2f}": growth <= 1.25,
        f"at least 200 times less than the scan at {SCANNED:,}: {gain:.0f}": gain >= 200,
    }
    print()
    for target, met in targets.items():
        print("met   " if met else "MISSED", target)
    return 0 if all(targets.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
