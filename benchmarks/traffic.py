"""Workloads for the benchmarks of policies: real traces from a folder, and generated traffic."""

import math
import random
import tomllib
from dataclasses import replace
from itertools import accumulate, count, islice

from tarry import Coverage, Fixed, Line, Tree
from tarry.config.load import load, read_settings
from tarry.core.batch import Caps
from tarry.core.durations import SECOND
from tarry.engine.inbound.router import Request
from tarry.errors import InputError
from tarry.traces.trace import Hints, Trace, read_trace

REQUESTS = 3_000  # in each generated run
_PLAIN = """
[streams.generated]
subscribe = "in"
publish = "out"
max_wait = "off"
cost = {model = "fixed", setup = "1s"}
"""


def find(folder, pattern, usual):
    """The files, by stem, from the first place that has any."""
    for place in (folder / usual, folder, folder.resolve().parent / usual):
        # A table of results beside the configs is not a trace.
        if found := [path for path in place.glob(pattern) if path.stem != "reference"]:
            return {path.stem: path for path in found}
    return {}


def workloads(folder):
    """The name and trace of each stream of each config."""
    traces, configs = find(folder, "*.csv", "traces"), find(folder, "*.toml", "workloads")
    names = sorted(traces.keys() & configs.keys())
    if not names:
        raise InputError(f"{folder} holds no trace NAME.csv with a config NAME.toml")
    for name in names:
        streams = load(configs[name]).streams
        for stream in streams:
            with traces[name].open("rb") as file:
                trace = read_trace(file, name, streams, Hints(stream=stream), lambda _: None)
            yield f"{name}, {stream}", trace


def altered(trace, **changes):
    """The same requests, in a stream with other settings."""
    return Trace(replace(trace.stream, **changes), trace.times, trace.requests)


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


def generated(name):
    """One kind of traffic under each model at three scales: a request's cost, and the trace."""
    draw, plain = random.Random(name), read_settings(tomllib.loads(_PLAIN), None, {})
    for cost in (SECOND // 2, 3 * SECOND // 2, 5 * SECOND):
        for model, locate in models(cost, draw):
            stream = replace(plain.streams["generated"], cost=model, caps=Caps())
            arrivals = TRAFFIC[name](draw)
            requests = [Request(stream, (key,), model.footprint(locate())) for _, key in arrivals]
            yield cost, Trace(stream, [round(now * SECOND) for now, _ in arrivals], requests)
