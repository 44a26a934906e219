"""Replay's results for a policy match the daemon's, and those that the paper predicts."""

import json
import math
import random
from collections import Counter

import pytest

from tarry import Debounce, Envelope, GlobalShift, Immediate, Window, duration
from tarry.core.policies.parse import parse_policy
from tarry.engine.engine import Engine
from tarry.engine.recovery import Recovered
from tarry.replay.report.verdict import brief, judge
from tarry.replay.simulate import search, shift
from tarry.replay.simulate.compare import Comparison, Replay, Result
from tarry.replay.simulate.play import Baseline, play
from tarry.replay.simulate.score import Score
from tests.support.daemon import stream
from tests.support.traces import LINE, TREE, read, settings

FIXED = stream("s", 'cost.model = "fixed"', setup="1s", max_wait="off")


def at(*times):
    return read("time\n" + "\n".join(map(str, times)), FIXED)


def scored(trace, policy):
    return Replay(trace).compare([policy]).results[0].score


@pytest.mark.parametrize("policy", ["envelope", "envelope:1/3", "adaptive", "debounce:2s"])
def test_the_batches_are_those_of_the_daemons_engine(policy):
    config = stream(
        "s",
        f'policy = "{policy}"',
        'cost.edges = {a = "2s", "a/b" = "1s", c = "3s"}',
        'fields = {urgent = "now", max_wait = "within"}',
        "max_requests = 4",
        "max_keys = 2",
        setup="0s",
        max_wait="3s",
    )
    draw, now, sent = random.Random(1), 0, []
    for _ in range(600):
        topic = f"in/s/{draw.choice('xxxxxyyz')}/{draw.choice(['a', 'a/b', 'c', 'free'])}"
        sent.append((now, topic, draw.choice([{}] * 20 + [{"now": True}, {"within": 0.1}])))
        now += draw.choice([0, 0, 0.25, 0.5, 1, 2])
    engine = Engine(settings(config), Recovered([]), 0, draw)
    for time, topic, payload in sent:
        engine.receive(duration(time), topic, json.dumps(payload).encode())
    engine.advance(duration(now + 60))
    served = [it.batch for it in engine.drain().served]

    lines = (json.dumps({"time": time, "topic": t, "payload": p}) for time, t, p in sent)
    trace = read("\n".join(lines), config)
    assert list(play(trace, trace.stream.policy)) == served
    reasons = {"deadline", "free", "max_wait", "max_requests", "max_keys", "urgent"}
    assert {batch.reason for batch in served} == reasons


def test_waits_are_those_of_requests_under_their_own_key():
    trace = read("time,node,key\n0,a,x\n1,a,y\n2,a,x\n3,a,x\n30,a,x\n")
    score = scored(trace, Debounce(duration("5s")))
    assert Counter(score.percentiles) == {5e6: 60, 6e6: 20, 8e6: 20}
    assert (score.waits, score.wait, score.service, score.batches) == (
        (5e6, 8e6, 8e6),
        18e6,
        9e6,
        3,
    )


def test_a_baseline_leaves_the_far_request_waiting():
    score = scored(read("time,position\n0,64\n1,4\n", LINE), Baseline.MAX_BALANCE)
    assert (score.service, score.wait, score.waits) == (68e6, 17e6, (1e6, 16e6, 16e6))


def chance_below(theta):
    return math.expm1(theta) / (math.e - 1)


def expected_for_pairs(gap):
    """Two requests `gap` apart, with a setup of 1: apart while θ < gap, and together after."""
    moment = 1 / (math.e - 1)  # the mean of Θ
    moment_below = ((gap - 1) * math.exp(gap) + 1) / (math.e - 1)
    apart = 2 * (chance_below(gap) + moment_below)
    return apart + (1 + gap) * (1 - chance_below(gap)) + moment - moment_below


def test_one_request_costs_global_shift_the_papers_ratio():
    assert scored(at(0), GlobalShift()).cost == pytest.approx(1e6 * math.e / (math.e - 1), rel=1e-5)


@pytest.mark.parametrize("gap", [0.01, 0.13, 0.37, 0.5, 0.71, 0.99])
def test_the_expected_cost_meets_its_closed_form_across_a_jump(gap, monkeypatch):
    exact = 1e6 * expected_for_pairs(gap)
    score = scored(at(0, gap), GlobalShift(seed=1))
    assert score.cost == pytest.approx(exact, rel=1e-5)
    assert score.batches == pytest.approx(1 + chance_below(gap), abs=1e-3)
    # The same pair again and again is the hard case for a long trace, which gets few points.
    monkeypatch.setattr(shift, "_WORK", 0)
    assert scored(at(0, gap), GlobalShift()).cost == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_debounce_is_the_best_of_all_round_waits(seed):
    draw = random.Random(seed)
    trace = at(*(f"{draw.randrange(12) * 9 + draw.expovariate(1):.3f}" for _ in range(60)))
    *_, window, debounce = Replay(trace).compare().results

    def cheapest(timer):
        return min(sum(it.cost for it in play(trace, timer(w))) for w in search._ROUND)

    assert debounce.score.cost == cheapest(Debounce)
    assert window.score.cost <= 1.01 * cheapest(Window)


def test_the_meter_is_told_of_every_request():
    sizes, done = {}, Counter()

    def meter(name, size):
        sizes[name] = size
        return lambda count: done.update({name: count})

    Replay(at(0, 1, 5), meter=meter).compare([Envelope(), GlobalShift()])
    assert done == sizes
    assert len(sizes) == 3


@pytest.mark.parametrize(
    ("costs", "said", "choice"),
    [
        ((90, 200, 100), "envelope wins here: it costs 10.0% less than the best timer", "envelope"),
        ((100, 200, 80), "A simple timer wins here: window:2s costs 20.0% less", "window:2s"),
        ((100, 200, 99), "A simple timer wins here: window:2s costs 1.0% less", "envelope"),
        ((100, 99, 99), "Serving at once wins here: immediate costs 1.0% less than", "immediate"),
        ((100, 200, 100), "envelope costs the same as the best timer", "envelope"),
    ],
)
def test_the_verdict_is_plain_about_who_wins(costs, said, choice):
    def costing(cost):
        return Score(service=cost, wait=0, batches=1, forced=0, percentiles=[])

    policies = Envelope(), Immediate(), Window(duration("2s"))
    results = [
        Result(it, costing(cost), hindsight=isinstance(it, Window))
        for it, cost in zip(policies, costs, strict=True)
    ]
    verdict = judge(Comparison(at(0, 60), costing(50), results))
    assert verdict.sentences[0].startswith(said)
    assert verdict.line == f'policy = "{choice}"'
    assert parse_policy(choice) == verdict.choice.policy


def test_one_policy_alone_is_no_recommendation():
    runs = Replay(at(0, 60))
    assert judge(runs.compare([Window(duration("1h"))])).line is None
    assert judge(runs.compare([Window(duration("1h")), Immediate()])).line == 'policy = "immediate"'


def test_the_verdict_says_when_caps_decide():
    trace = read("time,node\n0,a\n9,a\n", TREE.replace('"off"', '"1s"'))
    assert "force most batches" in judge(Replay(trace).compare([Envelope()])).sentences[-1]


def test_a_duration_is_brief_in_any_range():
    micros = [0, 12, 1_500, 999_999, 61e6, 150e6, 3 * 3_600e6, 4_000 * 86_400e6]
    assert " ".join(map(brief, micros)) == "0s 12us 1.5ms 1,000ms 61s 2.5m 3h 4,000d"
