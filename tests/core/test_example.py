"""The paper's four requests on a line."""

from fractions import Fraction

import pytest

from tarry import Batcher, Coverage, Envelope, Line, Tree, duration, optimum
from tarry.core.costs.python import PythonCost
from tests.support.cases import run

S = duration("1s")
POSITIONS = [(0, 3), (S, 1), (duration("2.5s"), 4), (4 * S, 2)]
SPELLINGS = {
    "line": (Line(per_unit=S), lambda far: far),
    "tree": (Tree(levels=[S] * 4), lambda far: "/".join("abcd"[:far])),
    "coverage": (Coverage(default_weight=S), lambda far: list("abcd"[:far])),
    "python": (PythonCost(lambda counts: max(map(int, counts))), lambda far: far),
}
HAIR = Fraction(1, 10**9)


@pytest.fixture(params=SPELLINGS)
def example(request):
    model, spell = SPELLINGS[request.param]
    return model, [(time, spell(far)) for time, far in POSITIONS]


def test_deadlines_cost_and_optimum(example):
    model, requests = example
    batcher, deadlines = Batcher(model), []
    for request in requests:
        assert batcher.add(*request) == []
        deadlines.append(batcher.next_deadline / S)
    assert deadlines == [3, 4, 6.5, 8]
    assert batcher.due(8 * S - 1) == []
    [batch] = batcher.due(8 * S)
    assert (batch.service_cost, batch.wait, batch.cost) == (4 * S, 8 * S, 12 * S)
    assert batcher.optimum == optimum(model, requests).cost == 8 * S


@pytest.mark.parametrize(
    ("theta", "sizes"),
    [
        (0, [1, 1, 1, 1]),
        (Fraction(1, 3) - HAIR, [1, 1, 1, 1]),
        (Fraction(1, 3), [2, 1, 1]),
        (Fraction(3, 8) - HAIR, [2, 1, 1]),
        (Fraction(3, 8), [2, 2]),
        (Fraction(1, 2) - HAIR, [2, 2]),
        (Fraction(1, 2), [4]),
        (1, [4]),
    ],
)
def test_the_partition_changes_exactly_at_each_breakpoint(example, theta, sizes):
    assert [batch.count for batch in run(*example, Envelope(theta))] == sizes
