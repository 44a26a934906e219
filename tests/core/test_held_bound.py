"""cost ≤ 2·OPT + F + H and related bounds, for any handler. OPT is the reference's slow scan."""

import random
from collections import defaultdict
from types import SimpleNamespace

import pytest

from tarry import Adaptive, Envelope, Fixed
from tarry.core import tuning
from tarry.core.batch import Caps
from tarry.core.gate import Gate, StartLimits
from tarry.core.policies.adaptive.policy import EAGER_ALLOWANCE, EagerAdaptive
from tarry.core.scheduler import Scheduler
from tarry.monitor.totals import CostBound, factor
from tests.core.policies.test_guard import FOREVER, hostile
from tests.support import reference
from tests.support.cases import MODELS, cases
from tests.support.gated import HostileHandler, any_limits

COUNT = 120
POLICIES = {
    "envelope": lambda draw: Envelope(draw.choice([1, 1, "1/3", "0.7"])),
    "guard": lambda draw: hostile(draw) if draw.random() < 0.8 else Adaptive(),
    "eager": lambda draw: EagerAdaptive(),
}


def any_caps(draw):
    return Caps(
        max_wait=draw.choice([None, None, None, 0, 4, 30]),
        max_requests=draw.choice([None, None, None, 1, 3]),
        max_bytes=draw.choice([None, None, None, 4]),
        max_keys=draw.choice([None, None, None, 2]),
        max_locations=draw.choice([None, None, None, 2]),
    )


class Run:
    """A gated stream that checks the exported bound, and the guard's books, at every step."""

    def __init__(self, case, policy, draw):
        self.draw, self.tally, self.policy = draw, case.tally, policy
        self.scheduler = Scheduler(case.model, policy, any_caps(draw), gate=Gate(any_limits(draw)))
        self.scheduler.rule.done(1, 1)  # An eager stream never waits before this.
        self.handler = HostileHandler(self.scheduler, draw)
        self.requests = defaultdict(lambda: defaultdict(list))  # by tuning, then by key
        self.paid = defaultdict(int)  # cost − F − H, by tuning
        self.exported, self.cost, self.held = CostBound(), 0, 0
        self._tunings = {}  # of each key's open batch

    def add(self, now, location, key):
        scheduler, draw = self.scheduler, self.draw
        # A request may also find that its very microsecond has been dealt with.
        self.take(*self.handler.advance(now - draw.choice([1, 1, 0])))
        self.take(scheduler.make_room(now, key, 1))
        tuned = self._tunings[key] = scheduler.tuning_of(key)
        footprint = tuned.model.footprint(location)
        if footprint.cost:
            self.requests[tuned][key].append((now, location))
        max_wait = draw.randint(0, 9) if draw.random() < 0.05 else None
        self.take(scheduler.add(now, footprint, key, 1, max_wait))
        if draw.random() < 0.06 and key in scheduler.open_keys:
            self.take(draw.choice([scheduler.hasten, scheduler.serve])(key, now, "urgent"))

    def take(self, *batches):
        for batch in filter(None, batches):
            tuned = self._tunings[batch.key]
            assert 0 <= batch.held <= batch.wait
            assert batch.forced or not batch.held
            self.cost += batch.cost
            self.held += batch.held
            self.paid[tuned] += batch.cost - batch.held - batch.forced * batch.service_cost
            policy = self.policy if factor(self.policy) else Adaptive()
            self.exported.count(SimpleNamespace(batch=batch, rule=tuned.rule, policy=policy))
            if guard := getattr(tuned.rule, "guard", None):
                assert guard.credit >= 0
            assert self.cost <= self.exported.bound

    def finish(self, *, exact=True):
        """Check each tuning's bound. Returns how close the closest came."""
        self.take(*self.handler.advance(10 * FOREVER))
        assert not self.scheduler.open_keys
        closest = 0
        for tuned, by_key in self.requests.items():
            best = sum(reference.scan(self.tally, each).optimum for each in by_key.values())
            most = (factor(self.policy) or 2) * best
            if guard := getattr(tuned.rule, "guard", None):
                accounts = (reference.envelope(self.tally, each, 1) for each in by_key.values())
                beta = max(account.service for each in accounts for account in each)
                assert guard.drawn <= beta * (
                    EAGER_ALLOWANCE if self.policy == EagerAdaptive() else 1
                )
                most += guard.drawn
                if exact and not tuned._resting:  # the books balance to the microsecond
                    assert self.paid[tuned] + guard.credit == 2 * best + guard.drawn
            assert self.paid[tuned] <= most
            closest = max(closest, self.paid[tuned] / most)
        return closest


def runs(kind, policy, count):
    for case in cases(kind, count, 20, free=True):
        draw = random.Random(case.seed)
        yield Run(case, POLICIES[policy](draw), draw), case.requests, draw


def harry(run, requests, keys):
    """Send each request at the next thing that happens, or just after it."""
    now = 0
    for _, location in requests:
        now = max(now, run.handler.next_event() or 0) + run.draw.choice([0, 1, 1])
        run.add(now, location, run.draw.randrange(keys))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", MODELS)
def test_the_bound_holds_behind_hostile_handlers_rates_and_cooldowns(kind, policy):
    held = closest = 0
    for number, (run, requests, draw) in enumerate(runs(kind, policy, COUNT)):
        keys = draw.choice([1, 1, 4])
        if number % 2:
            harry(run, requests, keys)
        else:
            for request in requests:
                run.add(*request, draw.randrange(keys))
        closest = max(closest, run.finish())
        held += run.held > 0
    assert held > 50
    # The bound is not met merely because F and H are large. An eager stream waits less of its own.
    assert closest > (0.5 if policy == "eager" else 0.75)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["tree", "line"])
def test_the_bound_holds_between_two_changes_of_the_costs(kind, policy):
    for run, requests, draw in runs(kind, policy, COUNT):
        for request in requests:
            if draw.random() < 0.15:
                run.scheduler.retune(run.scheduler.model, run.policy, any_caps(draw))
            run.add(*request, draw.randrange(3))
        run.finish(exact=False)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["fixed", "tree", "line"])
def test_the_exported_bound_holds_whatever_deadlines_a_restart_brings(kind, policy):
    for run, requests, draw in runs(kind, policy, COUNT // 2):
        for now, location in requests:
            key = draw.randrange(2)
            run.add(now, location, key)
            if key in run.scheduler.open_keys and draw.random() < 0.5:
                deadline = now + draw.choice([0, 3, 30, 3_000])
                run.scheduler.restore_deadline(key, deadline, "deadline", "burst")
        run.take(*run.handler.advance(10 * FOREVER))  # This checks the bound at every batch.


@pytest.mark.parametrize("limit", ["STREAM_KEYS", "STREAM_PIECES"])
def test_the_guard_keeps_the_bound_when_accounts_are_cut_short(limit, monkeypatch):
    for run, requests, draw in runs("coverage", "guard", COUNT):
        monkeypatch.setattr(tuning, limit, draw.randrange(4))
        harry(run, requests, keys=3)
        run.finish(exact=False)


def test_a_request_that_joins_a_held_batch_forces_it_even_if_it_starts_on_time():
    gate, model = Gate(StartLimits(handler=True)), Fixed(setup=10)
    scheduler = Scheduler(model, Envelope(), Caps(), gate=gate)
    scheduler.add(0, model.footprint(None), None)
    scheduler.due(10)
    scheduler.add(11, model.footprint(None), None)
    assert scheduler.due(21) == []
    scheduler.add(21, model.footprint(None), None)
    gate.end(21, None)
    [batch] = scheduler.due(21)
    assert (batch.reason, batch.held, batch.count) == ("busy", 0, 2)
