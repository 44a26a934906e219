"""cost ≤ 2·OPT + k·β + F, whatever the advice. OPT and β come from the reference's slow scan."""

import random
from collections import defaultdict

import pytest

from tarry import Adaptive, Fixed
from tarry.core import tuning
from tarry.core.batch import Caps
from tarry.core.policies.adaptive.guard import Guard
from tarry.core.policies.adaptive.policy import EagerAdaptive, GuardedRule
from tarry.core.policies.base import Policy, Rule
from tarry.core.scheduler import Scheduler
from tests.support import reference
from tests.support.cases import MODELS, cases

FOREVER = 10**15


class Advised(Policy, Rule):
    """The real guard over any advice: a function from a key's state and time to a deadline."""

    def __init__(self, advise, allowance=1):
        self.advise, self.allowance = advise, allowance

    def start(self, model, caps, memory):
        return GuardedRule(self, self.allowance)

    def deadline(self, state, now, footprint):
        return self.advise(state, now)


def at_once(state, now):
    return now


def hostile(draw, allowance=1):
    ways = [
        at_once,
        lambda state, now: now - 5,
        lambda state, now: now + FOREVER,
        lambda state, now: state.account_ends - 1,
        lambda state, now: state.account_ends + draw.randint(0, 3 * state.account.service),
        lambda state, now: draw.randint(now, state.account_ends),
    ]
    chosen = draw.sample(ways, draw.randint(1, 3))
    return Advised(lambda state, now: draw.choice(chosen)(state, now), allowance)


def any_caps(draw):
    return Caps(
        max_wait=draw.choice([None, None, 0, 4, 30]),
        max_requests=draw.choice([None, None, 1, 3]),
        max_bytes=draw.choice([None, None, 4]),
        max_keys=draw.choice([None, None, 2]),
    )


class Run:
    """A stream that checks the guard's books at every step."""

    def __init__(self, model, policy, caps):
        self.scheduler = Scheduler(model, policy, caps)
        self.requests = defaultdict(list)
        self.pending = defaultdict(list)
        self.paid = self.earned = 0

    def add(self, now, location, key=None, max_wait=None):
        scheduler = self.scheduler
        self.take(*scheduler.due(now - 1), scheduler.make_room(now, key, 1))
        self.requests[key].append((now, location))
        self.pending[key].append((now, location))
        self.take(scheduler.add(now, scheduler.model.footprint(location), key, 1, max_wait))

    def take(self, *batches):
        for batch in filter(None, batches):
            del self.pending[batch.key]
            self.paid += batch.wait if batch.forced else batch.cost
            self.earned += 2 * batch.optimum
        guard = self.scheduler.rule.guard
        assert guard.credit >= 0
        assert self.paid <= self.earned + guard.drawn  # the promise as the metrics show it

    def finish(self):
        self.take(*self.scheduler.due(10 * FOREVER))
        return self.paid


def bound(tally, requests, betas=1):
    best = sum(reference.scan(tally, each).optimum for each in requests.values())
    accounts = [one for each in requests.values() for one in reference.envelope(tally, each, 1)]
    return 2 * best + betas * max(account.service for account in accounts)


def play(run, requests, draw, keys):
    """Feed requests to random keys. Some bring their own max_wait, and some are urgent."""
    forcing = draw.choice([0, 0, 0.2])
    for now, location in requests:
        key = draw.randrange(keys)
        run.add(now, location, key, draw.randint(0, 9) if draw.random() < forcing else None)
        if draw.random() < forcing and key in run.scheduler.open_keys:
            run.take(run.scheduler.serve(key, now, "urgent"))


def harry(run, locations, draw, keys=1):
    """Send each request just after a service, to the key that was served."""
    now = 0
    for number, location in enumerate(locations):
        key = number
        if number >= keys:
            open_keys = run.scheduler.open_keys
            key = min(open_keys, key=lambda key: open_keys[key].deadline, default=0)
            now = max(now, open_keys[key].deadline + 1) if open_keys else now + draw.randint(0, 1)
        run.add(now, location, key)


@pytest.mark.parametrize("keys", [1, 4])
@pytest.mark.parametrize("kind", MODELS)
def test_the_bound_holds_under_hostile_advice_caps_and_forced_batches(kind, keys):
    for seed, model, tally, requests in cases(kind, 150, 20):
        draw = random.Random(seed)
        run = Run(model, hostile(draw), any_caps(draw) if seed % 3 else Caps())
        play(run, requests, draw, keys)
        assert run.finish() <= bound(tally, run.requests), seed


@pytest.mark.parametrize("kind", MODELS)
def test_the_bound_holds_when_each_request_comes_just_after_a_service(kind):
    closest = 0
    for seed, model, tally, requests in cases(kind, 120, 24):
        draw = random.Random(seed)
        policy = hostile(draw) if seed % 4 else Adaptive()
        run = Run(model, policy, Caps() if seed % 3 else any_caps(draw))
        harry(run, [location for _, location in requests], draw, keys=draw.choice([1, 1, 3]))
        paid, most = run.finish(), bound(tally, run.requests)
        assert paid <= most, seed
        closest = max(closest, paid / most)
    assert closest > 0.97  # the adversary is a real one


@pytest.mark.parametrize("allowance", [2, 16])
@pytest.mark.parametrize("kind", MODELS)
def test_a_larger_allowance_adds_that_many_betas_and_no_more(kind, allowance):
    closest = 0
    for seed, model, tally, requests in cases(kind, 40, 40):
        draw = random.Random(seed)
        policy = EagerAdaptive() if allowance == 16 and seed % 2 else hostile(draw, allowance)
        run = Run(model, policy, Caps() if seed % 3 else any_caps(draw))
        run.scheduler.rule.done(1, 1)
        harry(run, [location for _, location in requests], draw, keys=draw.choice([1, 1, 3]))
        paid, most = run.finish(), bound(tally, run.requests, betas=allowance)
        assert paid <= most, seed
        assert run.scheduler.rule.guard.drawn <= allowance * run.scheduler.rule.guard.beta
        closest = max(closest, paid / most)
    assert closest > 0.8


def test_the_allowance_is_drawn_only_as_far_as_bets_need_it():
    run = Run(Fixed(setup=100), Advised(at_once, allowance=16), Caps())
    for number in range(50):
        run.add(1_000 * number, None)
    assert run.scheduler.rule.guard.drawn == 100


@pytest.mark.parametrize("limit", ["STREAM_KEYS", "STREAM_PIECES", "max_pieces"])
@pytest.mark.parametrize("kind", MODELS)
def test_the_bound_holds_when_accounts_are_cut_short(kind, limit, monkeypatch):
    """The live optimum then runs ahead of the true one, and the bound is on the true one."""
    for seed, model, tally, requests in cases(kind, 60, 24):
        draw = random.Random(seed)
        monkeypatch.setattr(model if limit == "max_pieces" else tuning, limit, seed % 4)
        run = Run(model, hostile(draw), any_caps(draw) if seed % 3 else Caps())
        if seed % 5 < 2:
            play(run, requests, draw, keys=3)
        else:
            harry(run, [location for _, location in requests], draw, keys=draw.choice([1, 3]))
        assert run.finish() <= bound(tally, run.requests), seed


@pytest.mark.parametrize("kind", MODELS)
def test_each_start_adds_one_beta_though_pending_requests_are_fed_in_again(kind):
    for seed, model, tally, requests in cases(kind, 100, 24):
        draw = random.Random(seed)
        policy, caps, half = hostile(draw), any_caps(draw), len(requests) // 2
        first, second = Run(model, policy, caps), Run(model, policy, caps)
        play(first, requests[:half], draw, keys=3)
        pending = [(*request, key) for key, each in first.pending.items() for request in each]
        for request in sorted(pending, key=lambda request: request[0]):
            second.add(*request)
        second.requests = first.requests
        play(second, requests[half:], draw, keys=3)
        assert first.paid + second.finish() <= bound(tally, second.requests, betas=2), seed


@pytest.mark.parametrize("advise", [at_once, lambda state, now: now + 5_000], ids=["early", "late"])
def test_without_the_guard_the_same_advice_breaks_the_bound(advise, monkeypatch):
    def excess():
        scheduler = Scheduler(Fixed(setup=100), Advised(advise), Caps())
        now = paid = 0
        for _ in range(50):
            scheduler.add(now, scheduler.model.footprint(None), None)
            [batch] = scheduler.due(FOREVER)
            now, paid = batch.served + 1, paid + batch.cost
        return paid - (2 * scheduler.optimum + 100)

    assert excess() <= 0
    monkeypatch.setattr(Guard, "allow", lambda guard, state, advised: advised)
    assert excess() > 4_000


def test_short_lived_keys_share_one_beta():
    """Each key is told to serve at once, and each is hit again a moment later."""
    run = Run(Fixed(setup=100), Advised(at_once), Caps())
    for key in range(500):
        run.add(1_000 * key, None, key)
        run.add(1_000 * key + 1, None, key)
    assert run.finish() <= 2 * 500 * 101 + 100


def test_good_advice_is_never_overruled():
    run = Run(Fixed(setup=100), Advised(at_once), Caps())
    for number in range(200):
        run.add(150 * number, None, number % 7)
    assert run.finish() == 200 * 100
    assert run.scheduler.rule.overruled == 0


def test_bad_advice_is_counted_and_gives_way_to_the_envelope():
    run = Run(Fixed(setup=100), Advised(lambda state, now: FOREVER), Caps())
    for number in range(10):
        run.add(1_000 * number, None)
        assert run.scheduler.next_deadline() == 1_000 * number + 100
    assert run.scheduler.rule.overruled == 10


def test_advice_that_max_wait_makes_moot_is_not_counted():
    run = Run(Fixed(setup=100), Advised(lambda state, now: FOREVER), Caps(max_wait=10))
    run.add(0, None)
    assert (run.scheduler.next_deadline(), run.scheduler.rule.overruled) == (10, 0)
