"""Searching a sample of a long trace gives about the same result as searching all of it."""

import random
from collections import Counter
from itertools import accumulate, pairwise

import pytest

from tarry import GlobalShift
from tarry.replay.report.output import as_json, as_text
from tarry.replay.simulate import search, shift
from tarry.replay.simulate.compare import Replay
from tests.support.daemon import stream
from tests.support.traces import read

ROWS = 2_000
COST = 'cost.levels = ["1s"]'
PLAIN = stream("s", COST, setup="2s", max_wait="off")
HANDLED = PLAIN.replace('publish = "out/s/{site}"', 'run = ["true"]')


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(search, "LONG", 0)
    monkeypatch.setattr(search, "_LEAST", ROWS // 4)
    monkeypatch.setattr(search, "FOR_CURVE", 30)
    monkeypatch.setattr(search, "FOR_TIMER", 30)
    monkeypatch.setattr(shift, "_WORK", 0)


def traffic(config=PLAIN, keys=1, lull=20.0, places=5):
    """Each key has bursts and lulls of its own."""
    draw, rows = random.Random(1), []
    for key in range(keys):
        gaps = [draw.expovariate(1 / draw.choice([0.4] * 3 + [lull])) for _ in range(ROWS // keys)]
        rows += [f"{time:.3f},{key},{draw.randrange(places)}" for time in accumulate(gaps)]
    return read("\n".join(["time,key,node", *rows]), config)


@pytest.mark.parametrize(
    ("shape", "timers"),
    [
        ({"keys": 200}, 0.02),
        ({"config": HANDLED, "keys": 4}, 0.02),
        ({"lull": 1, "places": 100}, 0.07),  # the cost of so long a window is a sawtooth
    ],
    ids=["many keys", "a handler", "batches that outgrow the sample"],
)
def test_the_costs_are_close_to_those_of_a_whole_search(shape, timers, monkeypatch):
    trace = traffic(**shape)
    sampled = Replay(trace).compare().results
    monkeypatch.setattr(search, "LONG", ROWS)
    for near, exact in zip(sampled, Replay(trace).compare().results, strict=True):
        error = 0.03 if near.estimated else timers if near.hindsight else 0
        assert near.score.cost == pytest.approx(exact.score.cost, rel=error), near.policy


def test_it_takes_few_passes_and_says_what_is_an_estimate():
    passes = Counter()
    runs = Replay(traffic(), meter=lambda name, _: lambda done: passes.update({name: done / ROWS}))
    comparison = runs.compare()
    whole = {name for name in passes if not name.startswith(("a sample", "θ", "the best"))}
    assert [passes[name] for name in whole] == [1] * 6
    estimated = {line.split()[0] for line in as_text(comparison) if line.endswith("estimated")}
    assert estimated == {"global-shift"}
    assert as_json(comparison, scheduled=False)["policies"][1]["estimated"]
    assert not runs.compare([GlobalShift()]).results[0].estimated


def test_a_sample_keeps_the_gaps_of_the_stream_or_of_each_key():
    def gaps(times):
        return Counter(later - earlier for earlier, later in pairwise(times))

    trace = traffic(keys=3)
    by_time, by_key = search.samples(trace)
    assert len(by_time) == len(by_key) == ROWS // 4
    assert gaps(by_time.times) <= gaps(trace.times)
    for key in trace.rows_by_key:
        assert gaps(t for t, _ in by_key.of_key(key)) <= gaps(t for t, _ in trace.of_key(key))


@pytest.mark.parametrize("best", [0, 600, 1_000, 1_200, 4_000, 9_000])
def test_steps_downhill_reach_a_wait_nearby_or_at_an_end(best):
    longest = 9_000 if best == 9_000 else 10**6
    assert search.best_near(lambda wait: abs(wait - best), 1_000 if best else 2, longest) == best
