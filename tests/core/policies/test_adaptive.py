"""What the adaptive policy learns, remembers and holds in memory. test_guard.py has the bound."""

import random
from fractions import Fraction
from itertools import accumulate

import pytest

from tarry import Adaptive, Batcher, Coverage, Debounce, Envelope, Fixed, Tree
from tarry.core.batch import Caps
from tarry.core.policies.adaptive import trials, waits
from tarry.core.policies.adaptive.holds import Holds
from tarry.core.policies.adaptive.waits import WAYS, LearnedWait, Paces
from tarry.core.scheduler import Scheduler
from tests.core.test_memory import weight
from tests.support.cases import run, total

COST = 1_000
FIXED = Fixed(setup=COST)


def requests(gaps):
    return [(now, None) for now in accumulate(map(round, gaps))]


def feed(arrivals, memory=None, model=FIXED, **caps):
    """The cost of pairs of time and key, and the rule that ran up that cost."""
    scheduler, batches = Scheduler(model, Adaptive(), Caps(**caps), memory), []
    for now, key in arrivals:
        batches += [*scheduler.due(now - 1), scheduler.add(now, model.footprint(None), key)]
    return total(filter(None, batches + scheduler.due(2**62))), scheduler.rule


def triples(count):
    """Three requests 100 apart, then silence: the best is to serve at the third."""
    return requests([20 * COST, 100, 100] * count)


def test_it_starts_as_the_envelope_does():
    burst = requests([10] * 12)
    assert run(FIXED, burst, Adaptive()) == run(FIXED, burst, Envelope())
    assert feed([])[1].theta == 1


def test_it_learns_not_to_wait_for_requests_that_come_alone():
    cost, rule = feed(requests([5 * COST] * 500))
    assert cost < 1.05 * 500 * COST
    assert (rule.theta, rule.overruled) == (0, 0)


def test_it_learns_how_long_the_gaps_in_a_burst_are():
    cost, rule = feed(triples(400))
    assert cost < 1.03 * 400 * (COST + 300)
    assert rule.theta == Fraction(1, 10)


def test_it_learns_that_a_wide_batch_is_worth_more_than_the_next_request_saves():
    """Each pause is longer than one request's cost, and far shorter than the batch's."""
    draw, model = random.Random(1), Tree(levels=[COST])
    times = accumulate(([20] * 99 + [3 * COST]) * 30)
    arrivals = [(now, str(draw.randrange(50))) for now in times]
    assert len(run(model, arrivals, Adaptive())) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_it_beats_every_debounce_on_traffic_that_is_quiet_and_busy_by_turns(seed):
    draw = random.Random(seed)
    means = [mean for mean in (3 * COST, COST / 3) * 12 for _ in range(draw.randint(30, 200))]
    arrivals = requests(draw.expovariate(1 / mean) for mean in means)
    waits = [0, *(round(COST * 2 ** (step / 2)) for step in range(-8, 7))]
    best = min(total(run(FIXED, arrivals, Debounce(wait))) for wait in waits)
    assert total(run(FIXED, arrivals, Adaptive())) < 0.95 * best


def test_it_learns_again_when_the_traffic_changes_for_good():
    before, after = [20 * COST, 100, 100] * 1_000, [20 * COST] * 5_000
    assert run(FIXED, requests(before + after), Adaptive())[-1].wait == 0


@pytest.mark.parametrize("caps", [{"max_wait": 50}, {"max_requests": 1}])
def test_the_trials_obey_the_caps(caps):
    """With no cap, waiting out the gaps pays, so the trials would hold one endless batch."""
    tried = trials.Trials(FIXED, Caps(**caps), Holds(1), 0)
    for now in range(0, 50_000, 100):
        tried.add(None, now, FIXED.footprint(None), LearnedWait(), 0)
    assert WAYS[tried.leader] == ("0" if "max_wait" in caps else "1")
    assert {batch.count for batch in tried.keys[None].batches} == {1}


def test_keys_that_are_not_on_trial_gain_from_those_that_are(monkeypatch):
    monkeypatch.setattr(trials, "TRIED_KEYS", 4)
    arrivals = sorted((500 * key + 100 * n, key) for key in range(2_000) for n in range(3))
    cost, _ = feed(arrivals)
    assert cost < 1.05 * 2_000 * (COST + 300)


def test_steady_keys_do_not_keep_new_ones_from_trial(monkeypatch):
    monkeypatch.setattr(trials, "TRIED_KEYS", 2)
    steady = [(now, key) for now in range(0, 10**6, 500) for key in (-1, -2)]
    brief = [(150 * key + 70 * n, key) for key in range(1, 6_000) for n in range(2)]
    _, rule = feed(sorted(steady + brief))
    assert "7:0" in rule.memory()["advice.1.timers"].split()  # only brief keys have that pace


def test_a_restart_keeps_what_was_learned():
    memory = feed(triples(400))[1].memory()
    assert memory == {"advice.1.share": "0", "advice.1.timers": "0:100 7:100"}
    assert feed([], memory)[1].memory() == memory
    assert feed(triples(5), memory)[0] == 5 * (COST + 300)
    assert feed(triples(5))[0] == 5 * (2 * COST + 200)


@pytest.mark.parametrize(
    "damage", ["", "x", "1/0", "-1", "nan", "0:", "0:-5", "0:1e9", "0:٣", "0:" + "9" * 5_000, "\0"]
)
def test_a_damaged_or_unknown_memory_is_learned_again(damage):
    memory = dict.fromkeys(["advice.1.share", "advice.1.timers", "advice.2.share", "shift"], damage)
    assert feed(triples(20), memory)[0] == feed(triples(20))[0]


def test_a_memory_that_is_wrong_is_overruled_and_then_forgotten():
    memory = {"advice.1.share": "0", "advice.1.timers": f"0:{10**15}"}
    cost, rule = feed(requests([20 * COST] * 400), memory)
    assert rule.overruled
    assert cost < 1.2 * 400 * COST


@pytest.mark.parametrize("gap", [0, 50], ids=["at once", "in turn"])
def test_memory_is_flat_with_a_new_key_in_every_request(gap, monkeypatch):
    monkeypatch.setattr(waits, "STREAM_KEYS", 500)
    monkeypatch.setattr("tarry.core.tuning.STREAM_KEYS", 500)
    batcher, weights = Batcher(FIXED, Adaptive(), max_keys=100, max_requests=1), []
    for number in range(1, 8_001):
        batcher.add(gap * number, key=number)
        if number % 2_000 == 0:
            weights.append(weight(batcher))
    assert weights[-1] < 1.1 * weights[0]


def test_memory_is_flat_with_a_new_location_in_every_request(monkeypatch):
    """Urgent requests keep the real batches small, and the trials know nothing of that."""
    monkeypatch.setattr(trials, "KEY_PIECES", 200)
    model = Coverage(setup=COST, default_weight=1)
    tried, weights = trials.Trials(model, Caps(), Holds(1), 0), []
    for number in range(1, 4_001):
        tried.add(number % 3, number, model.footprint([str(number)]), LearnedWait(), 10)
        if number % 97 == 0:
            weights.append(weight(tried))
    assert max(weights[20:]) < 1.2 * max(weights[:20])


def test_a_pace_follows_the_gaps_and_ends_with_a_long_silence():
    paces = Paces()
    seen = [paces.arrive("key", now, 5_000) for now in accumulate([0, 600, 0, 4, 6_000])]
    assert seen == [0, 10, 10, 9, 0]
