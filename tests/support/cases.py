"""Seeded random inputs for every cost model, each with the same cost written independently.

Weights and gaps are a few microseconds, so that ties, equal stamps and rounding are common.
"""

import random
from itertools import accumulate
from typing import Any, NamedTuple

from tarry import Batcher, Coverage, Fixed, Line, Tree
from tarry.core.costs.python import PythonCost
from tests.support.reference import function_tally, price, resource_tally

_WEIGHTS = (0, 1, 2, 3, 5, 8, 13, 40)


class Case(NamedTuple):
    seed: int
    model: Any
    tally: Any
    requests: list


def _fixed(draw, setup):
    return Fixed(setup=setup + 1), resource_tally(setup + 1, lambda _: ()), ["a", "b"]


def _tree(draw, setup):
    paths = ["/".join(draw.choices("abc", k=draw.randint(0, 4))) for _ in range(9)]
    levels = draw.choices(_WEIGHTS, k=3)
    edges = {path: draw.choice(_WEIGHTS) for path in paths[:3] if path}

    def resources(path):
        names = [path[:end] for end in range(1, len(path) + 1, 2)]
        return [(name, edges.get(name, [*levels, 0][n])) for n, name in enumerate(names)]

    return Tree(setup=setup, levels=levels, edges=edges), resource_tally(setup, resources), paths


def _line(draw, setup):
    per_unit = draw.choice([2, 4, 6])
    tally = function_tally(lambda positions: setup + int(per_unit * max(positions)))
    positions = [draw.choice([draw.randint(0, 4), draw.randint(0, 30)]) / 2 for _ in range(9)]
    return Line(setup=setup, per_unit=per_unit), tally, positions


def _coverage(draw, setup):
    weights = {name: draw.choice(_WEIGHTS) for name in "abcdefg"}
    tally = resource_tally(setup, lambda names: [(name, weights[name]) for name in names])
    needs = [draw.sample(sorted(weights), draw.randint(0, 3)) for _ in range(9)]
    return Coverage(setup=setup, weights=weights), tally, needs


def _python(draw, setup):
    """Repeats count, up to a ceiling, and the most expensive location counts once more."""
    weights = {name: draw.choice(_WEIGHTS) for name in "abcde"}
    ceiling = draw.choice([5, 20, 100])

    def cost(locations):
        each = [weights[name] for name in locations]
        return setup + min(sum(each), ceiling) + max(each)

    model = PythonCost(lambda counts: (cost(counts.elements()) / 1e6, dict(counts)))
    return model, function_tally(cost), sorted(weights)


MODELS = {"fixed": _fixed, "tree": _tree, "line": _line, "coverage": _coverage, "python": _python}


def cases(kind, count, length, *, free=False):
    """`count` cases of up to `length` requests. With `free`, some requests may cost nothing."""
    for seed in range(count):
        draw = random.Random(f"{kind} {length} {seed}")
        locations = []
        while not locations:
            model, tally, pool = MODELS[kind](draw, draw.choice([0, 0, 1, 3, 10]))
            locations = [place for place in pool if free or price(tally, [(0, place)])]
        size, longest = draw.randint(length // 2, length), draw.choice([2, 6, 15, 50])
        times = accumulate(draw.randint(0, longest) for _ in range(size))
        # Some locations are rare, so that old uses of a resource stay in play.
        shares = [3**-rank for rank in range(len(locations))] if seed % 2 else None
        requests = list(zip(times, draw.choices(locations, shares, k=size), strict=True))
        yield Case(seed, model, tally, requests)


def serve_all(batcher, requests, **each):
    """Every batch, once the last deadline has passed. Its items are its requests."""
    batches = []
    for request in requests:
        batches += batcher.add(*request, item=request, **each)
    while (deadline := batcher.next_deadline) is not None:
        batches += batcher.due(deadline)
    return batches


def run(model, requests, policy=None, **caps):
    return serve_all(Batcher(model, policy, **caps), requests)


def total(batches):
    return sum(batch.cost for batch in batches)
