"""The hard inputs against the paper's closed forms."""

import math
from fractions import Fraction
from functools import partial

import pytest

from benchmarks import paper
from benchmarks.hard_inputs import LINE, UNIT, adversary, bursts, equalizer, ladder
from benchmarks.paper import best
from tarry import Adaptive, Debounce, Envelope, Immediate, Window
from tarry.replay.simulate.baselines import balance, max_balance
from tests.support.cases import run, total

POLICIES = [Envelope(), Envelope("1/3"), Adaptive(), Immediate(), Window(UNIT), Debounce(3 * UNIT)]


def play(baseline, requests):
    return baseline(LINE, [(time, LINE.footprint(position)) for time, position in requests])


@pytest.mark.parametrize("policy", POLICIES, ids=str)
@pytest.mark.parametrize("count", [2, 10, 200])
def test_the_adversary_drives_every_policy_towards_two(policy, count):
    requests = adversary(policy, count)
    batches = run(LINE, requests, policy)
    assert len(batches) == count
    bound = Fraction((2 * count - 1) * UNIT, count * UNIT + count - 1)
    assert Fraction(total(batches), best(requests)) >= bound


@pytest.mark.parametrize("theta", [1, Fraction(1, 2), Fraction(1, 8)])
def test_the_adversary_shows_that_one_plus_one_over_theta_is_tight(theta):
    requests = adversary(Envelope(theta), 500)
    ratio = total(run(LINE, requests, Envelope(theta))) / best(requests)
    assert ratio == pytest.approx(500 * (1 + theta) / (1 + 499 * theta))


@pytest.mark.parametrize(("steps", "most"), [(2, 2), (2, 6), (4, 4), (8, 3)])
def test_the_equalizer_has_the_papers_expected_costs(steps, most):
    inputs = list(equalizer(steps, most))

    def expected(cost):
        return sum(chance * cost(requests) for chance, requests in inputs) / UNIT

    def online(policy):
        return expected(lambda requests: total(run(LINE, requests, policy)))

    goes_on = 1 - Fraction(steps - 1, steps) ** steps
    reached = [goes_on**n for n in range(most)]
    assert sum(chance for chance, _ in inputs) == 1
    assert expected(best) == goes_on * sum(reached[:-1]) + reached[-1]
    assert all(online(policy) >= sum(reached) for policy in POLICIES)
    # Any wait on the grid does equally well, but for the last request's, which is in vain.
    for step in range(steps + 1):
        theta = Fraction(step, steps)
        assert online(Envelope(theta)) == sum(reached) + theta * reached[-1]


@pytest.mark.parametrize("policy", [None, Immediate(), Envelope(0.6)], ids=str)
def test_the_tables_short_way_to_a_mean_equals_the_sum_over_every_input(policy):
    cost = partial(paper.cost, policy) if policy else best
    mean = sum(chance * cost(requests) for chance, requests in equalizer(4, 4))
    assert paper.expected(cost, 4, 4) == mean


def test_one_command_makes_the_tables_of_the_manual_and_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["paper", str(tmp_path / "plot.png")])
    paper.main()
    tables = [part for part in capsys.readouterr().out.split("\n\n") if part.startswith("|")]
    manual = (paper.PLOT.parents[1] / "5-background/proofs.md").read_text(encoding="utf-8")
    assert [table in manual for table in tables] == [True] * 4
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_global_shift_costs_exactly_e_over_e_minus_one_at_one_location():
    requests = [(step * UNIT // 8, 1) for step in (0, 1, 4, 9, 17, 40)]
    costs = (chance * paper.cost(Envelope(theta), requests) for chance, theta in paper.shifts(8))
    assert sum(costs) / best(requests) == pytest.approx(math.e / (math.e - 1), abs=1e-9)


@pytest.mark.parametrize("size", [2, 8, 64])
def test_balance_on_bursts_costs_what_the_paper_says(size):
    requests = bursts(size)
    wait = Fraction(1, 4 * size) + Fraction(size - 1, 16 * size**2)
    spacing, pause = Fraction(1, 8 * size**2), Fraction(1, size**3)
    assert len({time for time, _ in requests}) == size**2
    assert total(play(balance, requests)) == size * (1 + wait) * UNIT
    assert best(requests) == (1 + (size - 1) * (wait + pause + spacing)) * UNIT


@pytest.mark.parametrize("height", [1, 4, 9])
def test_max_balance_on_the_ladder_lies_between_the_papers_bounds(height):
    requests, top = ladder(height), 2**height
    batches = play(max_balance, requests)
    pause = UNIT // (4 * top)
    renewals = [
        batch.served + pause
        for batch in batches
        for _ in range(batch.count)
        if batch.served + pause <= top * UNIT
    ]
    assert [time for time, _ in requests] == [0] * (height + 1) + renewals
    assert all(4 * batch.cost == 5 * batch.service_cost for batch in batches)

    least = ((height + 1) * Fraction(4 * top**2, top + 1) - (2 * top - 1)) / 2
    assert sum(batch.service_cost for batch in batches) >= least * UNIT
    assert best(requests) <= 2 * top * UNIT
    assert total(batches) <= 5 * (math.ceil(math.log2(len(requests) + 1)) + 2) * best(requests)
    assert 4 * top**2 / (top + 1) - 1 <= len(requests) <= 16 * top + (height + 2) ** 2
