"""tarry_bound_cost_seconds_total, on which the alert TarryBoundExceeded rests."""

from random import Random

import pytest
from msgspec.json import encode

from tarry.config.settings import Shard
from tarry.core.policies.envelope import EnvelopeRule
from tests.support.daemon import stream
from tests.support.monitored import Process

S = 1_000_000
PROMISING = ["envelope", "envelope:1/3", "envelope:0.7", "envelope:0.999", "adaptive"]
OTHERS = ["envelope:0", "global-shift", "immediate", "window:9s", "debounce:9s"]
CONTROL = "tarry/tarry/control"


def config(policy, *lines, setup="1s", **options):
    return stream("s", f'policy = "{policy}"', *lines, setup=setup, **options)


def margin(process):
    """How far the cost is below the bound, in microseconds."""
    totals = process.totals.of("s")
    return totals.cost_bound.bound - totals.service - totals.wait


def alone(policy):
    """A process that has served one request, which cost 1 s."""
    process = Process(config(policy))
    process.take({}, 0)
    process.receive(0, "in/s/eu/a", {})
    process.step(60 * S)
    return process


@pytest.mark.parametrize(
    ("policy", "bound"),
    [("envelope", 2), ("envelope:1/4", 5), ("adaptive", 2 + 1), *((it, None) for it in OTHERS)],
)
def test_the_bound_is_the_promise_of_the_policy_or_absent(policy, bound):
    assert alone(policy).samples("s").get("tarry_bound_cost_seconds_total") == bound


def test_a_policy_that_is_one_microsecond_too_patient_is_caught(monkeypatch):
    assert margin(alone("envelope")) == 0
    right = EnvelopeRule.deadline
    monkeypatch.setattr(EnvelopeRule, "deadline", lambda *arguments: right(*arguments) + 1)
    assert margin(alone("envelope")) == -1


@pytest.mark.parametrize("policy", PROMISING)
def test_requests_that_just_miss_each_batch_come_close_to_the_bound_and_stay_within(policy):
    process, now = Process(config(policy)), 0
    engine = process.take({}, 0).engine
    for _ in range(200):
        process.receive(now, "in/s/eu/a", {})
        now = max(engine.next_deadline(), now + 1_000) + 1
        process.step(now)
        assert margin(process) >= 0
    assert margin(process) < process.totals.of("s").cost_bound.bound / 50


def test_a_timer_leaves_neither_debt_nor_credit_to_the_next_policy():
    process = alone("window:9s")
    process.reload(config("envelope"), 61 * S)
    assert process.samples("s")["tarry_bound_cost_seconds_total"] == 10
    assert margin(process) == 0


def test_beta_counts_once_for_each_rule_and_stays_when_the_rule_goes():
    process = alone("adaptive")
    process.receive(100 * S, "in/s/us/a", {})
    process.step(160 * S)
    process.reload(config("adaptive", max_wait="2h"), 161 * S)
    assert process.samples("s")["tarry_bound_cost_seconds_total"] == 2 * 2 + 1
    process.receive(200 * S, "in/s/eu/a", {})
    process.step(260 * S)
    assert process.samples("s")["tarry_bound_cost_seconds_total"] == 2 * 3 + 2


def test_overrules_stay_counted_when_the_rule_goes():
    process = alone("adaptive")
    process.sessions[0].engine.states["s"].scheduler.rule.overruled = 3
    process.receive(100 * S, "in/s/eu/a", {})
    process.reload(config("envelope"), 100 * S)
    assert process.samples("s")["tarry_guard_overrules_total"] == 3


def drawn_config(random, unit):
    """Costs of a few microseconds make ties and rounding common."""
    return config(
        random.choice(PROMISING * 3 + OTHERS),
        f'cost.levels = ["{random.randint(0, 5) * unit}us", "{random.randint(0, 3) * unit}us"]',
        'fields = {id = "id", urgent = "urgent", key = "key"}',
        f"max_requests = {random.choice([1, 3, 10_000, 10_000])}",
        f"max_keys = {random.choice([2, 10_000, 10_000])}",
        setup=f"{random.randint(0, 7) * unit}us",
        max_wait=random.choice(["off", "off", f"{9 * unit}us"]),
    )


@pytest.mark.parametrize("seed", range(3))
def test_no_history_raises_a_false_alarm(seed):
    """Two shards, each with its journal, move between two workers that reload and restart."""
    tight = served = 0
    for run in range(80):
        random, now = Random(f"{seed} {run}"), 0
        unit, keys, pace = (random.choice(it) for it in ([1, 99_991], [1, 2, 40], [1, 3, 8, 30]))
        text = drawn_config(random, unit)
        workers, sessions = [Process(text), Process(text)], {}
        journals = {"eu": {}, "us": {}}
        owners = {"eu": 0, "us": 0}
        for number in range(random.choice([4, 15, 80])):  # a long one earns slack that hides faults
            now += random.randint(0, pace * unit)
            site, draw = random.choice(["eu", "us"]), random.random()
            if draw < 0.02:
                text = drawn_config(random, unit)
                for worker in workers:
                    worker.reload(text, now)
            elif draw < 0.04:
                workers[owners[site]] = Process(text)
            elif draw < 0.07 and site in sessions:
                workers[owners[site]].sessions.remove(sessions[site])
                owners[site] ^= 1
            for name, owner in owners.items():
                if sessions.get(name) not in workers[owner].sessions:
                    sessions[name] = workers[owner].take(journals[name], now, Shard("s"))

            topic = f"in/s/{site}/{random.choice('ab')}/{random.choice('xyz')}"
            payload = {"id": number, "key": random.randrange(keys), "urgent": draw > 0.98}
            if 0.10 < draw < 0.20:
                gone = number - random.randint(1, 3)
                topic, payload = CONTROL, {"op": "cancel", "stream": "s", "id": gone}
            elif 0.20 < draw < 0.21:
                topic, payload = CONTROL, {"op": "flush"}
            sessions[site].engine.receive(now, topic, encode(payload))
            for worker in workers:
                worker.step(now)
                assert margin(worker) >= 0, (run, number, text)
                tight += margin(worker) == 0 < worker.totals.of("s").optimum
        served += sum(worker.totals.of("s").reasons.total() for worker in workers)
    assert tight and served > 200
