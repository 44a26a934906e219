"""The three-line config through the engine: when it waits, for how long, and what it remembers."""

import json
import random

import pytest

from benchmarks.learning import (
    CONFIG,
    against_idle,
    bursts,
    costs_with_no_ops,
    first_guess,
    from_the_fourth_burst,
    longest_steady_wait,
    mostly_per_request,
    periodic,
    poisson,
    simulate,
)
from tarry import Fixed
from tarry.core.batch import Caps
from tarry.core.durations import SECOND
from tarry.core.policies.adaptive.policy import EagerAdaptive
from tarry.core.scheduler import Scheduler
from tests.support.engine import Script

AT_ONCE = 0.001


@pytest.mark.parametrize("lines", ["", first_guess("1h"), "cost.worth = 3"])
def test_single_changes_never_wait(lines):
    assert max(run.wait for run in simulate(periodic(12, 300), 20, lines)) < AT_ONCE


def test_single_changes_to_several_sites_at_once_never_wait():
    arrivals = [300 * number + site / 100 for number in range(4) for site in range(8)]
    runs = simulate(arrivals, 20, sites=[*"abcdefgh"] * 4)
    assert max(run.wait for run in runs) < AT_ONCE


def test_a_quiet_site_does_not_wait_because_another_is_busy():
    both = sorted(
        [(at, "busy") for at in periodic(150, 2)] + [(at, "quiet") for at in (99.5, 250.5)]
    )
    runs = simulate([at for at, _ in both], 5, sites=[site for _, site in both])
    assert [run.wait < AT_ONCE for run in runs if run.arrivals[0] % 1] == [True, True]
    assert max(run.wait for run in runs) > 15


@pytest.mark.parametrize("apart", [60, 600])
@pytest.mark.parametrize("seed", [None, 1, 2])
def test_each_burst_is_one_run_from_the_fourth_and_starts_soon_after_it(seed, apart):
    runs_each, latest_start = from_the_fourth_burst(bursts(10, seed, apart))
    assert runs_each == 1
    assert latest_start < 2


@pytest.mark.parametrize("gap", [0.5, 4])
def test_steady_changes_wait_for_four_runs_at_most(gap):
    assert 3 < longest_steady_wait(gap, 5) <= 4


def test_worth_trades_delay_for_runs():
    found = [against_idle(periodic(200, 1), 5, f"cost.worth = {it}") for it in (0.5, 1, 2)]
    runs, delays = zip(*found, strict=True)
    assert 1 > runs[0] > runs[1] > runs[2]
    assert 1 < delays[0] < delays[1] < delays[2]


def test_max_wait_is_still_a_hard_limit():
    runs = simulate(periodic(100, 1), 5, 'max_wait = "8s"')
    assert max(run.wait for run in runs) == pytest.approx(8, abs=AT_ONCE)


@pytest.mark.parametrize("guess", ["1ms", "1h"])
@pytest.mark.parametrize(
    "arrivals", [poisson(60, 4), bursts(12, 0, apart=3)], ids=["4/s", "bursts"]
)
def test_time_for_each_request_is_not_mistaken_for_setup(arrivals, guess):
    assert mostly_per_request(arrivals, guess) < 1.2


def test_the_cost_settles_near_the_mean_if_half_the_runs_have_nothing_to_do():
    costs = costs_with_no_ops(seed=1, runs=90)
    assert 20 < min(costs) <= max(costs) < 40


def test_a_restart_keeps_the_wait_for_a_burst():
    script = Script(CONFIG)
    for start in periodic(5, 100):
        ended = len(script.attempts)
        for offset in periodic(6, 0.3):
            script.send(start + offset, "changed/a/page")
        for at in (start + 20, start + 40):
            script.until(at)
            if ended < len(script.attempts):
                script.end(at, ended)
                ended += 1
    script.engine.save_memories()
    script.until(499).restart(500).send(600, "changed/a/page")
    assert script.engine.states["site"].scheduler.why(("a",)) == "burst"


def causes(gaps, memory=None):
    """The cause of the deadline after each request, at a cost of one second."""
    model, now = Fixed(setup=SECOND), 0
    scheduler = Scheduler(model, EagerAdaptive(), Caps(), memory)
    for gap in gaps:
        now += round(gap * SECOND)
        for batch in scheduler.due(now - 1):
            scheduler.rule.done(batch.service_cost, SECOND)
        scheduler.add(now, model.footprint(None), None)
        yield scheduler.why(None)


def test_each_kind_of_traffic_has_its_cause():
    assert [*dict.fromkeys(causes([9] * 20))] == ["eager", "no_gain"]
    assert [*causes([9, 0.02, 0.02] * 9)][-1] == "burst"
    assert set([*causes([0.6] * 80)][-20:]) == {"cheaper", "cap"}


def test_damaged_memory_is_learned_again():
    draw, wrong = random.Random(0), [None, -1, 1e999, float("nan"), "x", [], {}, 10**400, 0, 0.5]
    for _ in range(200):
        numbers = [4, 2, 3, 9_000, 3, 4_000]
        numbers[draw.randrange(6)] = draw.choice(wrong)
        gaps = [numbers[1], [numbers[2:]]]
        memory = {"eager.1.gaps": json.dumps([numbers[0], gaps, gaps])}
        assert [*causes([9, 0.02, 0.02] * 9, memory)][-1] == "burst", numbers
