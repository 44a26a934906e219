"""The adaptive policy beside the envelope, and beside the best debounce in hindsight.

    .venv/bin/python -m benchmarks.adaptive [FOLDER] [--only workloads|synthetic|speed]

FOLDER holds traces, NAME.csv, and a config for each, NAME.toml, directly or in folders named
`traces` and `workloads`; either of those two will do as FOLDER. Each stream of a config is one
workload. Costs are the same on any machine.
"""

import argparse
import math
import random
import time
import tracemalloc
from itertools import accumulate, count, islice, pairwise
from pathlib import Path
from statistics import geometric_mean, median

from tarry import Adaptive, Batcher, Coverage, Debounce, Envelope, Fixed, Line, Tree
from tarry.config.load import load
from tarry.core.batch import Caps
from tarry.core.durations import SECOND
from tarry.core.scheduler import Scheduler
from tarry.errors import InputError, TarryError
from tarry.replay.read.trace import Hints, read_trace

REQUESTS = 3_000  # in each synthetic run
ROUNDS = 3
# For speed, with a request each 100 µs: keys, the cost of a request, requests, and models.
LOADS = {
    "one endless batch": (1, 100_000, 20_000, 4),  # where the envelope does least
    "short batches": (1, 100, 20_000, 4),
    "100 keys": (100, 10_000, 20_000, 4),
    "100,000 keys": (100_000, 10_000_000, 400_000, 1),
}


def ratio(model, policy, caps, requests):
    """Cost ÷ optimum, for requests of time, footprint and key."""
    scheduler, batches = Scheduler(model, policy, caps), []
    for now, footprint, key in requests:
        batches += scheduler.due(now - 1)
        batches += [scheduler.make_room(now, key), scheduler.add(now, footprint, key)]
    batches += scheduler.due(2**62)
    return sum(batch.cost for batch in batches if batch) / scheduler.optimum


def compare(model, caps, requests):
    """Envelope, the best of 22 debounces around the typical service cost, and adaptive."""
    typical = median(footprint.cost for _, footprint, _ in requests)
    waits = [0, *(round(typical * 2 ** (step / 2)) for step in range(-12, 9))]
    return (
        ratio(model, Envelope(), caps, requests),
        min(ratio(model, Debounce(wait), caps, requests) for wait in waits),
        ratio(model, Adaptive(), caps, requests),
    )


def table(heading, rows):
    print(f"\n| {heading} | `envelope` | best debounce | `adaptive` |\n| --- |{' ---: |' * 3}")

    def show(name, ratios):
        print(f"| {name} |", *(f"{each:.3f} |" for each in ratios), flush=True)
        return ratios

    show("geometric mean", means([show(*row) for row in rows]))


def means(rows):
    return [geometric_mean(column) for column in zip(*rows, strict=True)]


def find(folder, pattern, usual):
    """The files, by stem, from the first place that has any."""
    for place in (folder / usual, folder, folder.resolve().parent / usual):
        # A table of results beside the configs is not a trace.
        if found := [path for path in place.glob(pattern) if path.stem != "reference"]:
            return {path.stem: path for path in found}
    return {}


def workloads(folder):
    traces, configs = find(folder, "*.csv", "traces"), find(folder, "*.toml", "workloads")
    names = sorted(traces.keys() & configs.keys())
    if not names:
        raise InputError(f"{folder} holds no trace NAME.csv with a config NAME.toml")
    for name in names:
        streams = load(configs[name]).streams
        for stream in streams.values():
            with traces[name].open("rb") as file:
                trace = read_trace(file, name, streams, Hints(stream=stream.name), lambda _: None)
            rows = zip(trace.times, trace.requests, strict=True)
            requests = [(now, request.footprint, request.key) for now, request in rows]
            yield f"{name}, {stream.name}", compare(stream.cost, stream.caps, requests)


# Each kind of traffic gives gaps in seconds, of about one second.


def poisson(draw):
    return (draw.expovariate(1) for _ in count())


def bursty(draw):
    return (draw.expovariate(4 if draw.random() < 0.85 else 1 / 5) for _ in count())


def heavy_tailed(draw):
    return (draw.lognormvariate(-1, 1.8) for _ in count())


def periodic(draw):
    return (draw.uniform(0.9, 1.1) for _ in count())


def diurnal(draw):
    now = 0
    while True:
        yield (gap := draw.expovariate(1.5 * (1 + 0.9 * math.sin(now / 60))))
        now += gap


def quiet_and_busy(draw):
    while True:
        for mean in (3, 0.3):
            yield from (draw.expovariate(1 / mean) for _ in range(draw.randint(30, 300)))


def one_key(gaps):
    return lambda draw: [(now, None) for now in accumulate(islice(gaps(draw), REQUESTS))]


def sparse_keys(draw):
    """A new key each second. Most send one request, and some a short burst."""
    arrivals = []
    for key, now in enumerate(accumulate(islice(poisson(draw), REQUESTS // 2))):
        more = draw.randint(1, 8) if draw.random() < 0.25 else 0
        gaps = [draw.expovariate(2) for _ in range(more)]
        arrivals += [(now + later, key) for later in accumulate(gaps, initial=0)]
    return sorted(arrivals)


TRAFFIC = {
    "Poisson": one_key(poisson),
    "bursty": one_key(bursty),
    "heavy-tailed": one_key(heavy_tailed),
    "periodic": one_key(periodic),
    "diurnal": one_key(diurnal),
    "quiet and busy by turns": one_key(quiet_and_busy),
    "many sparse keys": sparse_keys,
}


def models(cost, draw):
    """Each model, with a request that costs about `cost`, and a source of locations."""
    yield Fixed(setup=cost), lambda: None
    tree = Tree(setup=cost // 4, levels=[cost // 4] * 3)
    yield tree, lambda: "/".join(str(int(draw.paretovariate(1))) for _ in range(3))
    yield Line(per_unit=cost), lambda: f"{0.001 + draw.expovariate(1):.3f}"
    coverage = Coverage(setup=cost // 5, default_weight=2 * cost // 5)
    yield coverage, lambda: [f"a{draw.randrange(30)}", f"b{draw.randrange(5_000)}"]


def synthetic(capped):
    for name, traffic in TRAFFIC.items():
        draw, rows = random.Random(name), []
        for cost in (SECOND // 2, 3 * SECOND // 2, 5 * SECOND):
            for model, locate in models(cost, draw):
                arrivals = [(round(now * SECOND), key) for now, key in traffic(draw)]
                requests = [(now, model.footprint(locate()), key) for now, key in arrivals]
                rows.append(compare(model, Caps(max_wait=3 * cost if capped else None), requests))
        yield name, means(rows)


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
            table("workload", list(workloads(folder)))
        except TarryError as error:
            parser.error(str(error))
    if only in (None, "synthetic"):
        table("no `max_wait`", synthetic(capped=False))
        table("`max_wait` of 3 service costs", synthetic(capped=True))
    if only in (None, "speed"):
        speed()


if __name__ == "__main__":
    main()
