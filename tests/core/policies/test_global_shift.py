import json
import math
from fractions import Fraction

import pytest

from tarry import Envelope, Fixed, GlobalShift, optimum
from tarry.core.batch import Caps
from tarry.core.scheduler import Scheduler
from tests.support.cases import MODELS, cases, run, total

BOUND = math.e / (math.e - 1)


def start(seed=None, memory=None):
    return GlobalShift(seed=seed).start(Fixed(setup=1), Caps(), memory or {})


def test_theta_has_the_papers_distribution():
    drawn = sorted(start(seed).theta for seed in range(4_000))
    gaps = (abs(math.expm1(theta) / (math.e - 1) - n / 4_000) for n, theta in enumerate(drawn))
    assert 0 <= drawn[0] <= drawn[-1] <= 1
    assert max(gaps) < 0.03  # Kolmogorov–Smirnov at 0.1%; a uniform θ is 0.12 away


def test_a_seed_fixes_theta_and_no_seed_does_not():
    assert start(0).theta == start(0).theta != start(1).theta
    assert len({start().theta for _ in range(5)}) > 1


def test_theta_survives_a_restart_unless_a_seed_names_another():
    rule = start()
    memory = json.loads(json.dumps(rule.memory()))
    assert start(memory=memory).theta == rule.theta
    assert start(7, memory).theta == start(7).theta


def test_one_theta_serves_every_busy_period():
    for case in cases("tree", 20, 40):
        expected = run(case.model, case.requests, Envelope(start(case.seed).theta))
        assert run(case.model, case.requests, GlobalShift(seed=case.seed)) == expected


@pytest.mark.parametrize("kind", MODELS)
def test_the_expected_cost_is_within_e_over_e_minus_one(kind):
    """Sixty equally likely values of Θ stand for the integral, and 2% allows for that."""
    thetas = [Fraction(math.log1p((n + 0.5) / 60 * (math.e - 1))) for n in range(60)]
    for case in cases(kind, 8, 12):
        costs = [total(run(case.model, case.requests, Envelope(theta))) for theta in thetas]
        assert sum(costs) / 60 <= 1.02 * BOUND * optimum(case.model, case.requests).cost, case


def test_the_draw_survives_a_reload_to_another_policy_and_back():
    model = Fixed(setup=10)
    scheduler = Scheduler(model, GlobalShift(), Caps())
    drawn = scheduler.rule.theta
    scheduler.retune(model, Envelope(), Caps())
    scheduler.retune(model, GlobalShift(), Caps())
    assert scheduler.rule.theta == drawn
