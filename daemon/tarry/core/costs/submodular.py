"""Checks whether a user's cost function has the properties that the guarantees assume.

The search is a seeded sample. It can show that a function is wrong, but never that it is right.
"""

import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from tarry.core.costs.model import BadLocationError, Location
from tarry.core.costs.python import PythonCost, evaluate_cost, value
from tarry.core.durations import spell
from tarry.core.values import short_repr

_GUESSES = ("a", "b", "c", "a/b", "a/c", "b/a/c", "1", "2", "3.5", "10", "")
_ENOUGH = 4  # with fewer locations than this, the guesses are tried too
_MOST = 1_000
# Each entry gives the number of walks, and the steps and locations in each walk. One location finds
# prices that change at some quantity, and several find prices that interact. The walks that give
# the simplest examples come first.
_WALKS = ((16, 128, 1), (200, 4, 3), (8, 64, 32), (1, 1_024, 1))

_Trial = tuple[Counter[str], str, str]  # a batch, and two more requests


def counterexample(model: PythonCost, locations: Sequence[Location]) -> str | None:
    """Why the function is not normalized, monotone and submodular, or None if nothing shows it.

    A function that refuses every location tried has not been checked, and the text says that.
    """
    with suppress(BadLocationError):  # only this check ever asks for the empty batch
        if empty := value(model.function, {}):
            return f"not normalized: a batch of no requests costs {spell(empty)}, and must cost 0"
    known = _accepted(model, [*locations, *model.samples][:_MOST])
    if len(known) < _ENOUGH:
        known = _accepted(model, [*known, *_GUESSES])
    if not known:
        try:
            model.footprint([*locations, *model.samples, *_GUESSES][0])
        except BadLocationError as error:
            return (
                f"not checked: every location tried was refused, the first because {error}; "
                "give the function a list of good ones as its attribute `samples`"
            )
    for batch, first, second in _trials(known):
        if _breach(model, batch, first, second):
            return _breach(model, _shrunk(model, batch, first, second), first, second)
    return None


def _accepted(model: PythonCost, locations: Iterable[Location]) -> list[str]:
    accepted = []
    for location in locations:
        with suppress(BadLocationError):
            accepted.append(str(model.footprint(location).location))
    return list(dict.fromkeys(accepted))


def _trials(known: list[str]) -> Iterator[_Trial]:
    draw = random.Random(0)
    for walks, steps, width in _WALKS:
        for walk in range(walks):
            # Each location takes its turn as the first, so that none of the early ones is missed.
            chosen = [known[walk % len(known)], *draw.choices(known, k=width - 1)]
            batch: Counter[str] = Counter()
            for _ in range(steps):
                first, second = draw.choices(chosen, k=2)
                yield batch, first, second
                batch[first] += 1


def _shrunk(model: PythonCost, batch: Counter[str], first: str, second: str) -> Counter[str]:
    for location in list(batch):
        for dropped in (batch[location], *[1] * batch[location]):
            smaller = batch - Counter({location: dropped})
            if smaller != batch and _breach(model, smaller, first, second):
                batch = smaller
    return batch


def _breach(model: PythonCost, batch: Counter[str], first: str, second: str) -> str | None:
    """Check one step for diminishing returns. That holds everywhere only if it is submodular."""
    batches = [batch + Counter(more) for more in ([], [first], [second], [first, second])]
    costs = []
    for requests in batches:
        try:
            costs.append(evaluate_cost(model.function, requests).cost if requests else 0)
        except BadLocationError as error:
            return f"no price for {_listed(requests)}: {error}"
    noise = 2 + max(costs) // 10**12  # four roundings to a microsecond, and a float's own error
    for less, more in ((0, 1), (0, 2), (1, 3), (2, 3)):
        if costs[more] < costs[less] - noise:
            return (
                f"not monotone: {_listed(batches[less])} costs {spell(costs[less])}, "
                f"but the larger {_listed(batches[more])} costs {spell(costs[more])}"
            )
    early, late = max(costs[1] - costs[0], 0), costs[3] - costs[2]
    if late > early + noise:
        return (
            f"not submodular: one more {short_repr(first)} adds {spell(early)} "
            f"to {_listed(batch)}, but {spell(late)} to the larger {_listed(batches[2])}"
        )
    return None


def _listed(requests: Counter[str]) -> str:
    return "{" + ", ".join(f"{short_repr(name)}: {n}" for name, n in sorted(requests.items())) + "}"
