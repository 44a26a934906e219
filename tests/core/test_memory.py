"""Memory follows the footprint, not the number of requests."""

import gc
import random
import sys
from types import FunctionType, ModuleType

import pytest

from tarry import Adaptive, Batcher, Coverage, Envelope, Fixed, Line, Tree
from tarry.core.costs.python import PythonCost
from tests.support import reference

COSTLY = 10**12
# One costly resource used once, then a cheap one at gaps just above its weight: every start
# stays in the running, and only merging them keeps memory flat.
COSTLY_THEN_CHEAP = {
    "tree": (Tree(edges={"costly": COSTLY, "cheap": 10}), "costly", "cheap"),
    "coverage": (Coverage(weights={"costly": COSTLY, "cheap": 10}), "costly", "cheap"),
    "line": (Line(per_unit=10), COSTLY // 10, 1),
}


def weight(root):
    """The bytes in every object that `root` keeps alive, code aside."""
    seen, waiting = {}, [root]
    while waiting:
        found = waiting.pop()
        if id(found) not in seen and not isinstance(found, type | ModuleType | FunctionType):
            seen[id(found)] = found
            waiting += gc.get_referents(found)
    return sum(map(sys.getsizeof, seen.values()))


def assert_flat(batcher, add):
    weights = []
    for number in range(1, 6_001):
        add(number)
        if number % 211 == 0:
            weights.append(weight(batcher))
    # One pointer for each request would add 24,000 bytes.
    assert max(weights[14:]) < max(weights[:14]) + 4_000


@pytest.mark.parametrize("policy", [Envelope(), Envelope(0.5), Adaptive()], ids=str)
@pytest.mark.parametrize("kind", COSTLY_THEN_CHEAP)
def test_one_costly_resource_then_a_cheap_one(kind, policy):
    model, costly, cheap = COSTLY_THEN_CHEAP[kind]
    batcher = Batcher(model, policy)
    batcher.add(0, costly)
    assert_flat(batcher, lambda number: batcher.add(11 * number, cheap))
    assert batcher.optimum == COSTLY + 6_000 * 10


@pytest.mark.parametrize("kind", COSTLY_THEN_CHEAP)
def test_merged_starts_still_give_the_optimum_when_the_costly_one_returns(kind):
    model, costly, cheap = COSTLY_THEN_CHEAP[kind]
    requests = [(0, costly), *((11 * number, cheap) for number in range(1, 200)), (2_300, costly)]
    needs = {cheap: [("cheap", 10)], costly: [("costly", COSTLY)]}
    if kind == "line":  # the way out leads past the cheap position
        needs[costly] = [("cheap", 10), ("costly", COSTLY - 10)]
    tally = reference.resource_tally(0, needs.get)
    batcher = Batcher(model)
    for request in requests:
        assert batcher.add(*request) == []
    assert batcher.optimum == reference.scan(tally, requests).optimum


@pytest.mark.parametrize(
    "model",
    [
        Fixed(setup=50),
        Tree(setup=5, levels=[300]),
        Line(per_unit=30),
        Coverage(setup=5, default_weight=300),
        PythonCost(lambda counts: 1e-4 * len(counts) + 1e-3 * counts.total() ** 0.5),
    ],
    ids=lambda model: type(model).__name__,
)
def test_an_endless_batch_over_a_few_locations(model):
    batcher, draw = Batcher(model), random.Random(1)
    assert_flat(batcher, lambda number: batcher.add(20 * number, str(draw.randint(1, 12))))
    assert [batch.count for batch in batcher.flush(20 * 6_000)] == [6_000]


@pytest.mark.parametrize("caps", [{}, {"max_wait": 5}, {"max_requests": 1}, {"max_keys": 2}])
def test_a_new_key_in_every_request(caps):
    batcher = Batcher(Fixed(setup=100), **caps)
    assert_flat(batcher, lambda number: batcher.add(10 * number, key=number, item=number))


def test_batches_served_long_before_their_deadlines_leave_nothing_behind():
    batcher = Batcher(Fixed(setup=COSTLY), max_requests=2)
    batcher.add(0, key="waits")
    assert_flat(batcher, batcher.add)
    assert [(batch.key, batch.served) for batch in batcher.due(COSTLY)] == [("waits", COSTLY)]


@pytest.mark.parametrize("level", [1, 30], ids=["short enough to cache", "2 kB"])
def test_what_outlasts_a_batch_does_not_grow_with_the_length_of_names(level):
    batcher = Batcher(Tree(setup=COSTLY, levels=[1] * 64), max_requests=1)
    for number in range(100):
        batcher.add(number, f"{number}" + f"/{'x' * level}" * 63)
    assert batcher.optimum == COSTLY + 99 + 100 * 64
    assert weight(batcher) < 150 * 100 * 64


def test_long_names_that_differ_only_at_the_end_are_told_apart():
    batcher = Batcher(Coverage(setup=50, default_weight=1_000))
    for now, end in enumerate(["a", "b", "a", "\ud800"]):
        batcher.add(now, "x" * 2_000 + end)
    assert batcher.optimum == 50 + 3 + 3 * 1_000


def test_a_python_model_counts_a_long_location_as_several():
    batcher = Batcher(PythonCost(lambda counts: 1_000))
    served = [batch for n in range(200) for batch in batcher.add(0, f"{n:02048}")]
    assert [(batch.reason, batch.count) for batch in served] == [("footprint", 110)]
