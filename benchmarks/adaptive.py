"""The adaptive policy beside the envelope, and beside the best debounce in hindsight.

    .venv/bin/python -m benchmarks.adaptive [FOLDER] [--only workloads|synthetic|speed]

FOLDER holds traces, NAME.csv, and a config for each, NAME.toml, directly or in folders named
`traces` and `workloads`; either of those two will do as FOLDER. Each stream of a config is one
workload. Costs are the same on any machine.
"""

import argparse
import random
import time
import tracemalloc
from itertools import accumulate, islice, pairwise
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks.traffic import TRAFFIC, altered, generated, models, workloads
from tarry import Adaptive, Batcher, Debounce, Envelope
from tarry.core.batch import Caps
from tarry.errors import TarryError
from tarry.replay.simulate.play import best, play

ROUNDS = 3
# For speed, with a request each 100 µs: keys, the cost of a request, requests, and models.
LOADS = {
    "one endless batch": (1, 100_000, 20_000, 4),  # where the envelope does least
    "short batches": (1, 100, 20_000, 4),
    "100 keys": (100, 10_000, 20_000, 4),
    "100,000 keys": (100_000, 10_000_000, 400_000, 1),
}


def total(batches):
    return sum(batch.cost for batch in batches)


def best_debounce(trace):
    """The cost under the best of 22 waits around the typical service cost."""
    typical = median(request.footprint.cost for request in trace.requests)
    waits = [0, *(round(typical * 2 ** (step / 2)) for step in range(-12, 9))]
    return min(total(play(trace, Debounce(wait))) for wait in waits)


def compare(trace):
    """Cost ÷ optimum, of envelope, the best debounce and adaptive."""
    costs = total(play(trace, Envelope())), best_debounce(trace), total(play(trace, Adaptive()))
    optimum = total(best(trace))
    return [cost / optimum for cost in costs]


def table(heading, rows):
    print(f"\n| {heading} | `envelope` | best debounce | `adaptive` |\n| --- |{' ---: |' * 3}")

    def show(name, ratios):
        print(f"| {name} |", *(f"{each:.3f} |" for each in ratios), flush=True)
        return ratios

    show("geometric mean", means([show(*row) for row in rows]))


def means(rows):
    return [geometric_mean(column) for column in zip(*rows, strict=True)]


def synthetic(capped):
    for name in TRAFFIC:
        traces = (
            altered(trace, caps=Caps(max_wait=3 * cost if capped else None))
            for cost, trace in generated(name)
        )
        yield name, means(map(compare, traces))


def feed(model, policy, requests):
    batcher = Batcher(model, policy)
    started = time.process_time()
    for now, location, key in requests:
        batcher.add(now, location, key=key)
    return (time.process_time() - started) / len(requests), batcher


def held(model, policy, requests):
    """Megabytes in use at the end of each half of the requests."""
    tracemalloc.start()
    batcher, sizes = Batcher(model, policy), []
    for first, last in pairwise((0, len(requests) // 2, len(requests))):
        for now, location, key in requests[first:last]:
            batcher.add(now, location, key=key)
        sizes.append(f"{tracemalloc.get_traced_memory()[0] / 1e6:.0f}")
    tracemalloc.stop()
    return ", then ".join(sizes)


def speed():
    print(f"\nCPU time for a request, the best of {ROUNDS} runs.\n")
    print("| traffic | model | `envelope`, µs | `adaptive`, µs | ratio |")
    print("| --- | --- | ---: | ---: | ---: |")
    draw = random.Random(0)
    for traffic, (keys, cost, size, kinds) in LOADS.items():
        for model, locate in islice(models(cost, draw), kinds):
            times = accumulate(draw.randint(0, 200) for _ in range(size))
            requests = [(now, locate(), draw.randrange(keys)) for now in times]
            runs = [
                [feed(model, policy, requests)[0] * 1e6 for policy in (Envelope(), Adaptive())]
                for _ in range(ROUNDS)
            ]
            plain, adaptive = map(min, zip(*runs, strict=True))
            name = type(model).__name__.lower()
            print(f"| {traffic} | {name} | {plain:.1f} | {adaptive:.1f} | {adaptive / plain:.1f} |")
    print(f"\nMegabytes with the last of these, after {size // 2:,} requests and after {size:,}:")
    for policy in (Envelope(), Adaptive()):
        print(f"{policy}: {held(model, policy, requests)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="of traces and their configs")
    parser.add_argument("--only", choices=["workloads", "synthetic", "speed"])
    folder, only = vars(parser.parse_args()).values()
    if only == "workloads" and not folder:
        parser.error("the workloads need a folder")
    if folder and only in (None, "workloads"):
        try:
            table("workload", [(name, compare(it)) for name, it in workloads(folder)])
        except TarryError as error:
            parser.error(str(error))
    if only in (None, "synthetic"):
        table("no `max_wait`", synthetic(capped=False))
        table("`max_wait` of 3 service costs", synthetic(capped=True))
    if only in (None, "speed"):
        speed()


if __name__ == "__main__":
    main()
