"""The adaptive policy behind a gate. tests/core/test_held_bound.py has the bound."""

import math
import random
from dataclasses import replace
from itertools import accumulate

import pytest

from benchmarks.adaptive import total
from benchmarks.busy import compare, handled
from benchmarks.traffic import generated, workloads
from tarry import Adaptive, Debounce, Fixed, Immediate
from tarry.core.batch import Caps
from tarry.core.gate import Gate, Rate, StartLimits
from tarry.core.policies.adaptive import trials
from tarry.core.policies.adaptive.holds import Holds
from tarry.core.policies.adaptive.waits import FOURFOLD, IDLE, WHOLE, LearnedWait
from tarry.core.scheduler import Scheduler
from tarry.engine.inbound.router import Request
from tarry.replay.simulate.play import GatedStream, play
from tarry.traces.trace import Trace
from tests.core.test_memory import weight
from tests.core.test_workloads import SHARED
from tests.support.traces import TREE, settings

COST = 1_000_000
FIXED = Fixed(setup=COST)
HANDLER = StartLimits(handler=True, concurrency=8)
PLAIN = settings(TREE).streams["s"]


def poisson(count, gap, *, keys=1, limits=HANDLER, worth=1, **caps):
    draw = random.Random(count)
    stream = replace(PLAIN, cost=FIXED, start_limits=limits, worth=worth, caps=Caps(**caps))
    times = [*accumulate(1 + round(draw.expovariate(1 / gap)) for _ in range(count))]
    requests = [Request(stream, (draw.randrange(keys),), FIXED.footprint(None)) for _ in times]
    return Trace(stream, times, requests)


def rule_after(trace):
    gated = GatedStream(trace.stream, Adaptive())
    for now, request in zip(trace.times, trace.requests, strict=True):
        list(gated.advance(now - 1))
        gated.add(now, request, request.footprint)
    list(gated.advance(math.inf))
    return gated.scheduler.rule


def cost(trace, policy):
    return total(play(trace, policy))


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({}, 1e-9),
        ({"worth": 0.25, "max_wait": 2 * COST}, 1e-9),
        ({"worth": 0.5, "max_requests": 2}, 1e-9),
        ({"keys": 3, "limits": StartLimits(cooldown=9 * COST)}, 1e-9),
        # A batch pays for its place in a queue once it has joined it, and the last have not.
        ({"keys": 12, "limits": StartLimits(handler=True, concurrency=2), "worth": 0.3}, 0.02),
        ({"keys": 5, "limits": StartLimits(rate=Rate(3, 10 * COST))}, 0.02),
    ],
    ids=["handler", "slow handler", "max_requests", "cooldown", "concurrency", "rate"],
)
def test_a_way_costs_in_a_trial_what_it_costs_behind_the_real_gate(changes, error, monkeypatch):
    monkeypatch.setattr(trials, "_MEMORY", 10**18)
    trace, holds = poisson(600, COST, **changes), Holds(1 / changes.get("worth", 1))
    holds.gate = Gate(trace.stream.start_limits)
    tried = trials.Trials(FIXED, trace.stream.caps, holds, WHOLE)
    for now, request in zip(trace.times, trace.requests, strict=True):
        tried.add(request.key, now, request.footprint, LearnedWait(), 0)
    twins = {IDLE: Immediate(), WHOLE: Debounce(COST), FOURFOLD: Debounce(4 * COST)}
    for way, policy in twins.items():
        assert tried._costs[way] == pytest.approx(cost(trace, policy), rel=error)


def test_a_first_burst_is_one_command():
    assert [batch.count for batch in play(poisson(10, COST / 100), Adaptive())] == [10]


def test_it_follows_whenever_idle_where_the_handler_makes_waiting_useless():
    """Bursts that outlast max_wait need two services anyway, and the hold gathers the second."""
    trace = poisson(900, COST, max_wait=COST // 4)
    times = [20 * COST * (n // 6) + COST // 10 * (n % 6) for n in range(len(trace))]
    trace = Trace(trace.stream, times, trace.requests)
    assert rule_after(trace).memory()["advice.1.share"] == "idle"
    assert cost(trace, Adaptive()) < 1.01 * cost(trace, Immediate())


def test_it_does_not_keep_a_handler_busy_when_a_batch_has_thousands_of_requests():
    trace = poisson(20_000, COST / 500, max_wait=10 * COST)
    assert cost(trace, Adaptive()) < 0.65 * cost(trace, Immediate())


@pytest.mark.parametrize("tried", [256, 4], ids=["all keys on trial", "a sample"])
def test_it_waits_longer_when_keys_hold_one_another_up(tried, monkeypatch):
    monkeypatch.setattr(trials, "TRIED_KEYS", tried)
    limits = StartLimits(rate=Rate(4, 4 * COST))
    trace = poisson(3_000, COST / 2, keys=8, limits=limits)
    best = min(cost(trace, Debounce(COST * n)) for n in (0, 1, 2, 4, 8))
    assert cost(trace, Adaptive()) < 1.04 * best


def test_the_way_and_the_handlers_speed_survive_a_restart_and_a_new_cap():
    memory = {**rule_after(poisson(50, COST, worth=4)).memory(), "advice.1.share": "idle"}
    assert memory["advice.1.slowness"] == "2.5e-01"
    scheduler = Scheduler(FIXED, Adaptive(), Caps(), memory, Gate(HANDLER))
    scheduler.retune(FIXED, Adaptive(), Caps(max_wait=COST))
    assert scheduler.rule.memory() == memory
    scheduler.add(7, FIXED.footprint(None), None)
    assert scheduler.next_deadline() == 7


def test_new_costs_keep_the_way_and_forget_the_waits():
    memory = {"advice.1.share": "1/4", "advice.1.timers": "7:100"}
    scheduler = Scheduler(FIXED, Adaptive(), Caps(), memory)
    scheduler.retune(Fixed(setup=10), Adaptive(), Caps())
    assert scheduler.rule.memory() == {**memory, "advice.1.timers": ""}


@pytest.mark.parametrize("gate", [None, Gate(StartLimits())], ids=["no gate", "no limits"])
def test_a_way_that_needs_a_gate_is_not_followed_without_one(gate):
    scheduler = Scheduler(FIXED, Adaptive(), Caps(), {"advice.1.share": "idle"}, gate)
    scheduler.add(0, FIXED.footprint(None), None)
    assert scheduler.next_deadline() == COST


@pytest.mark.parametrize("damage", ["", "0", "0.0e+00", "nan", "inf", "-1.0e+00", "9.9e+999"])
def test_a_damaged_speed_is_measured_again(damage):
    scheduler = Scheduler(FIXED, Adaptive(), Caps(), {"advice.1.slowness": damage}, Gate(HANDLER))
    assert scheduler.rule.memory()["advice.1.slowness"] == "1.0e+00"


def test_one_stall_hardly_moves_the_handlers_speed():
    holds = Holds(50)
    for took in [2 * COST] * 20 + [60 * COST]:
        holds.done(COST, took)
    assert 2 < holds.slowness < 3.1


def test_memory_is_flat_when_the_handler_never_catches_up(monkeypatch):
    monkeypatch.setattr(trials, "TRIED_KEYS", 8)
    holds, weights = Holds(1), []
    holds.gate = Gate(StartLimits(handler=True, concurrency=2, rate=Rate(5, COST)))
    tried = trials.Trials(FIXED, Caps(max_requests=1), holds, WHOLE)
    for now in range(1, 4_001):
        tried.add(now % 6, now, FIXED.footprint(None), LearnedWait(), 0)
        if now % 1_000 == 0:
            weights.append(weight(tried))
    assert weights[-1] < 1.1 * weights[0]


def assert_near_the_best(costs):
    assert costs.adaptive <= 1.04 * costs.debounce
    assert costs.adaptive < costs.idle
    assert max(costs.guessed_high, costs.guessed_low) <= 1.05 * costs.adaptive


def first(count, trace):
    return Trace(trace.stream, trace.times[:count], trace.requests[:count])


def test_it_is_near_the_best_debounce_on_generated_traffic_whatever_the_guess():
    fixed = next(trace for cost, trace in generated("bursty") if cost > COST)
    assert_near_the_best(compare(handled(fixed, 30)))


@pytest.mark.skipif(not SHARED.is_dir(), reason="the reference workloads are absent")
def test_it_is_near_the_best_debounce_on_real_traffic_whatever_the_guess():
    trace = next(trace for name, trace in workloads(SHARED) if name == "azure_llm_code, heavy")
    assert_near_the_best(compare(handled(first(2_500, trace), 3)))


@pytest.mark.parametrize(
    "changes",
    [{"max_wait": COST // 2}, {"max_requests": 700}, {"keys": 12, "max_wait": COST // 2}],
    ids=["max_wait", "max_requests", "more keys than places"],
)
def test_deferring_the_trials_in_a_flood_changes_what_each_way_costs_very_little(
    changes, monkeypatch
):
    def tried():
        full_trials.clear()
        return rule_after(trace).advice._trials._costs, len(full_trials)

    trace, full_trials, batch = poisson(10_000, 200, **changes), [], trials.Trials._batch
    monkeypatch.setattr(trials, "_MEMORY", 10**18)
    monkeypatch.setattr(trials.Trials, "_batch", lambda *it: full_trials.append(1) or batch(*it))
    deferred, few = tried()
    monkeypatch.setattr(trials, "_SPARE_TRIALS", 10**9)
    exact, many = tried()
    assert few < many / 3
    assert deferred == pytest.approx(exact, rel=0.05)
