import math
import random
from fractions import Fraction
from itertools import accumulate

import pytest

from tarry import Line
from tarry.replay.simulate.baselines import balance, max_balance
from tests.support.reference import dyadic

S = 1_000_000
LINE = Line(per_unit=S)
both = pytest.mark.parametrize("baseline", [balance, max_balance])


def play(baseline, requests, model=LINE):
    batches = baseline(model, [(time, model.footprint(far)) for time, far in requests])
    return [(batch.opened, batch.served, batch.service_cost, batch.count) for batch in batches]


@both
def test_a_service_pays_for_its_level_and_leaves_farther_requests(baseline):
    assert play(baseline, [(0, 3), (0, 1)]) == [(0, S // 4, S, 1), (0, S, 4 * S, 1)]


def test_balance_adds_waits_up_and_max_balance_does_not():
    assert play(balance, [(0, 4)] * 4) == [(0, S // 4, 4 * S, 4)]
    assert play(max_balance, [(0, 4)] * 4) == [(0, S, 4 * S, 4)]


@both
def test_an_arrival_at_the_service_joins_it(baseline):
    assert [count for *_, count in play(baseline, [(0, 4), (S, 4), (S + 1, 4)])] == [2, 1]


def test_of_levels_that_are_due_together_the_highest_is_served():
    assert play(max_balance, [(0, 4), (S // 2, 2)]) == [(0, S, 4 * S, 2)]
    assert play(balance, [(0, 4), (0, 2)]) == [(0, S // 2, 4 * S, 2)]


@both
def test_setup_is_the_first_stretch_of_the_line(baseline):
    assert play(baseline, [(0, 1)], Line(setup=3 * S, per_unit=2 * S)) == [(0, 2 * S, 8 * S, 1)]


@both
def test_a_free_request_goes_at_once(baseline):
    batches = baseline(LINE, [(0, LINE.footprint(1)), (5, LINE.footprint(0))], "k")
    assert [(b.key, b.reason, b.served, b.service) for b in batches] == [
        ("k", "free", 5, {"reach": 0}),
        ("k", "deadline", S // 4, {"reach": 1}),
    ]


@both
@pytest.mark.parametrize("tick", [1, S // 8])
def test_it_equals_the_definition_in_exact_fractions(baseline, tick):
    for seed in range(15):
        draw = random.Random(seed)
        times = accumulate(draw.randint(0, 3) for _ in range(15))
        requests = [(time * tick, draw.choice([1, 2, 3, 4, 8, 20, 64])) for time in times]
        exact = [(Fraction(time, S), Fraction(far * tick, S)) for time, far in requests]
        expected = [
            (*(math.floor(seconds * S) for seconds in service[:3]), service.count)
            for service in dyadic(exact, additive=baseline is balance)
        ]
        assert play(baseline, requests, Line(per_unit=tick)) == expected, seed
