"""The manual's guarantees about restarts, reloads and cancelling, on the daemon's own engine."""

import json
from fractions import Fraction
from random import Random

import pytest

from tarry import Tree, optimum
from tarry.config.load import read_settings
from tarry.engine.engine import Engine
from tarry.engine.recovery import Recovered

S = 1_000_000
TREE = Tree(setup=S, levels=[S], edges={"costly": 20 * S})


def settings(folder=None, **changes):
    cost = {"model": "tree", "setup": 1, "levels": [1], "edges": {"costly": 20}}
    stream = {"subscribe": "in/#", "publish": "out", "max_wait": "off", "fields": {"id": "id"}}
    document = {"streams": {"s": stream | {"cost": cost} | changes}}
    return read_settings(document, folder and folder / "tarry.toml", {})


class Process:
    """An engine whose journal is a dict."""

    def __init__(self, folder=None, **changes):
        self.settings = settings(folder, **changes)
        self.journal, self.batches, self.rejected = {}, [], []
        self.engine = Engine(self.settings, Recovered([]), 0, Random(0))

    def commit(self):
        effects = self.engine.drain()
        self.journal |= effects.changes.put
        for number in effects.changes.drop:
            del self.journal[number]
        self.batches += [served.batch for served in effects.served]
        self.rejected += [rejected.topic for rejected in effects.rejected]

    def restart(self, now):
        self.commit()
        self.engine = Engine(self.settings, Recovered(sorted(self.journal.items())), now, Random(0))

    def send(self, now, node, id):
        self.engine.receive(now, f"in/{node}", json.dumps({"id": id}).encode())

    def cancel(self, now, id):
        order = json.dumps({"op": "cancel", "stream": "s", "id": id})
        self.engine.receive(now, self.settings.mqtt.topic("control"), order.encode())

    def finish(self):
        self.engine.advance(10**6 * S)
        self.commit()
        return self.batches

    @property
    def theta(self):
        return self.engine.states["s"].scheduler.rule.theta


def traffic(draw):
    now = 0
    for number in range(25):
        now += draw.randint(0, 12) * S // 2
        yield now, draw.choice(["a", "a", "b", "c", "costly"]), number


def test_global_shift_keeps_its_theta_across_restarts_and_reloads():
    process = Process(policy="global-shift")
    drawn = process.theta
    process.restart(S)
    assert process.theta == drawn
    process.settings = settings(policy="global-shift", max_wait="1m")
    process.engine.configure(process.settings.streams, 2 * S)
    assert process.theta == drawn
    process.settings = settings(policy="global-shift", max_wait="2m")
    process.restart(3 * S)
    assert process.theta == drawn
    assert {Process(policy="global-shift").theta for _ in range(3)} != {drawn}


def test_a_seed_in_the_config_fixes_theta():
    assert len({Process(policy="global-shift", seed=seed).theta for seed in (0, 0, 1, 1)}) == 2


def test_a_request_that_a_python_cost_fails_on_is_rejected_and_the_others_stay(tmp_path):
    (tmp_path / "costs.py").write_text("def make(): return lambda c: (2 / (len(c) < 2), dict(c))")
    process = Process(tmp_path, cost={"model": "python", "factory": "costs:make"})
    for number, node in enumerate("aba"):
        process.send(number, node, number)
    assert [(batch.count, batch.service) for batch in process.finish()] == [(2, {"a": 2})]
    assert process.rejected == ["in/b"]


def test_a_restart_changes_no_batch_and_adds_at_most_one_service_to_the_optimum():
    excesses = []
    for seed in range(30):
        steady, restarted = Process(max_wait=6), Process(max_wait=6)
        for request in traffic(Random(seed)):
            steady.send(*request)
            restarted.send(*request)
            if request[2] == 12:
                restarted.restart(request[0])
        pairs = list(zip(steady.finish(), restarted.finish(), strict=True))
        assert all((a.served, a.count, a.cost) == (b.served, b.count, b.cost) for a, b in pairs)
        excesses.append(sum(b.optimum - a.optimum for a, b in pairs))
    assert 0 <= min(excesses) < max(excesses) <= 24 * S


def test_a_cancelled_request_leaves_the_cost_but_not_the_deadline_or_the_optimum():
    process = Process()
    process.send(0, "costly", 1)
    process.send(S, "a", 2)
    process.cancel(2 * S, 1)
    [batch] = process.finish()
    assert (batch.opened, batch.served, batch.count, batch.service_cost) == (S, 23 * S, 1, 2 * S)
    assert (batch.optimum, batch.unbatched) == (23 * S, 23 * S)


def test_a_cancelled_request_counts_toward_the_caps():
    for cap, served in (({"max_requests": 3}, 3 * S), ({"max_wait": 5}, 5 * S)):
        process = Process(**cap)
        process.send(0, "costly", 1)
        process.send(S, "a", 2)
        process.cancel(2 * S, 1)
        process.send(3 * S, "a", 3)
        assert [(b.reason, b.served, b.count) for b in process.finish()] == [(*cap, served, 2)]


@pytest.mark.parametrize("theta", [Fraction(1), Fraction(1, 3)], ids=str)
def test_the_promise_holds_against_the_optimum_of_all_that_was_accepted(theta):
    emptied = 0
    for seed in range(40):
        draw = Random(seed)
        process = Process(policy=f"envelope:{theta}", max_wait=draw.choice(["off", 4, 30]))
        requests = list(traffic(draw))
        for now, node, number in requests:
            process.send(now, node, number)
            if draw.random() < 0.4:
                process.cancel(now, number - draw.randint(0, 2))
        batches = process.finish()
        best = optimum(TREE, [request[:2] for request in requests]).cost
        forced = sum(batch.service_cost for batch in batches if batch.forced)
        assert sum(batch.optimum for batch in batches) == best
        assert sum(batch.cost for batch in batches) <= (1 + 1 / theta) * best + forced
        assert all(batch.cost == 0 for batch in batches if not batch.count)
        emptied += sum(not batch.count for batch in batches)
    assert emptied
