"""The gate's promises, judged from the log of what a hostile handler saw."""

import random
from collections import defaultdict, deque

import pytest

from tarry import Debounce, Fixed, Immediate
from tarry.core import gate as gate_module
from tarry.core.batch import Caps
from tarry.core.gate import Gate, Rate, Start, StartLimits
from tarry.core.scheduler import Scheduler
from tests.support.gated import HostileHandler, any_limits

MODEL = Fixed(setup=5)
REQUEST = MODEL.footprint(None)


class Referee:
    """The rules of starting, written the slow and obvious way."""

    def __init__(self, limits):
        self.limits = limits
        self.waiting = defaultdict(deque)  # since when, for each key
        self.in_flight, self.backoff, self.last_reached = set(), {}, {}
        self.reached, self.on_the_way = [], 0

    def may_start(self, now):
        """Each key that could start now, and since when it has waited."""
        limits = self.limits
        if rate := limits.rate:
            recent = sum(time > now - rate.period for time in self.reached)
            if recent + self.on_the_way >= rate.attempts:
                return {}
        if len(self.in_flight) - len(self.backoff) == limits.concurrency:
            return {}
        retries = {key: at for key, at in self.backoff.items() if at <= now}
        return retries | {
            key: times[0]
            for key, times in self.waiting.items()
            if times and key not in self.in_flight
            if key not in self.last_reached or now - self.last_reached[key] >= limits.cooldown
        }

    def see(self, what, now, key):
        if what in ("start", "retry"):
            allowed = self.may_start(now)
            assert allowed[key] == min(allowed.values())
            assert (what == "retry") == (key in self.in_flight)
            self.on_the_way += 1
        if what == "start":
            self.waiting[key].popleft()
            self.in_flight.add(key)
        elif what == "retry":
            del self.backoff[key]
        elif what == "reached":
            self.on_the_way -= 1
            self.reached.append(now)
            self.last_reached[key] = now
        elif what == "backoff":
            self.backoff[key] = now
        elif what == "end":
            self.in_flight.remove(key)


@pytest.mark.parametrize("seed", range(4))
def test_each_start_is_allowed_goes_to_the_longest_wait_and_comes_as_soon_as_it_can(seed):
    starts = 0
    for run in range(60):
        draw = random.Random(f"{seed} {run}")
        limits, keys, busy = any_limits(draw), draw.choice([1, 3, 8]), draw.choice([0.05, 0.4])
        gate, referee = Gate(limits), Referee(limits)
        handler = HostileHandler(Scheduler(MODEL, Immediate(), Caps(), gate=gate), draw)
        for now in range(250):
            while draw.random() < busy:
                key = draw.randrange(keys)
                if referee.waiting[key] and draw.random() < 0.2:
                    gate.withdraw(key)
                    referee.waiting[key].pop()
                else:
                    gate.enqueue(now, key)
                    referee.waiting[key].append(now)
            handler.advance(now)
            for event in handler.log:
                referee.see(*event)
            handler.log.clear()
            assert not referee.may_start(now)  # nothing is idle that could start
            assert gate.running == len(referee.in_flight) - len(referee.backoff)
        if rate := limits.rate:
            spans = zip(referee.reached, referee.reached[rate.attempts :], strict=False)
            assert all(last - first >= rate.period for first, last in spans)
        starts += len(referee.reached)
    assert starts > 1_000


def test_every_request_is_served_once_and_each_batch_gets_one_start():
    for seed in range(150):
        draw, now, batches = random.Random(seed), 0, []
        caps = Caps(max_requests=draw.choice([None, 2]), max_keys=draw.choice([None, 2]))
        gate = Gate(any_limits(draw))
        scheduler = Scheduler(MODEL, Debounce(draw.choice([0, 4])), caps, gate=gate)
        handler = HostileHandler(scheduler, draw)
        for _ in range(40):
            now, key = now + draw.randint(0, 6), draw.randrange(3)
            batches += handler.advance(now - 1)
            batches += [scheduler.make_room(now, key), scheduler.add(now, REQUEST, key)]
        batches = list(filter(None, batches + handler.advance(10**9)))
        assert sum(batch.count for batch in batches) == 40
        for key in range(3):
            starts = [time for what, time, of in handler.log if (what, of) == ("start", key)]
            for batch, start in zip([it for it in batches if it.key == key], starts, strict=True):
                sealed = batch.reason in ("max_requests", "max_keys")
                assert batch.served <= start if sealed else batch.served == start
        assert (gate.running, scheduler.held, gate.is_empty) == (0, 0, True)


def test_five_changes_during_a_build_give_one_more_build():
    gate = Gate(StartLimits(handler=True))
    scheduler = Scheduler(MODEL, Immediate(), Caps(max_wait=1), gate=gate)
    served = []
    for now in range(0, 60, 10):
        scheduler.add(now, REQUEST, "site")
        served += scheduler.due(now)
    assert (len(served), scheduler.next_deadline(), gate.obstacle(50, "site")) == (
        1,
        None,
        "handler",
    )
    gate.end(100, "site")
    [batch] = scheduler.due(100)
    assert (batch.reason, batch.count, batch.served, batch.held) == ("busy", 5, 100, 90)


def drain(gate, until):
    """Make the starts up to `until`. Each command is done as soon as it starts."""
    while (time := gate.next_start()) is not None and time <= until:
        if start := gate.start(time):
            gate.reached(time, start.key)
            gate.end(time, start.key)
    starts, gate.starts = gate.starts, []
    return starts


def test_a_restart_resets_neither_the_rate_nor_the_cooldown():
    limits = StartLimits(rate=Rate(2, 100), cooldown=500)
    gate = Gate(limits, now=20)
    gate.change(20, limits, history=[(6, "a"), (10, "z")])
    for key in "abc":
        gate.enqueue(20, key)
    assert [start[:2] for start in drain(gate, 1_000)] == [(106, "b"), (110, "c"), (506, "a")]


def test_a_command_that_was_in_flight_goes_again_before_its_key_goes_on():
    gate = Gate(StartLimits(handler=True), now=20)
    gate.restore_in_flight("a")
    gate.retry(20, "a", at=30, place=(30, 0))
    gate.enqueue(5, "a")
    assert drain(gate, 1_000) == [Start(30, "a", 30, retry=True), Start(30, "a", 5, retry=False)]


def test_nothing_starts_in_a_pause_and_new_limits_apply_to_those_that_wait():
    gate = Gate(StartLimits(cooldown=500))
    gate.enqueue(0, "a")
    gate.enqueue(0, "a")
    assert len(drain(gate, 10)) == 1
    gate.change(10, StartLimits(cooldown=50), history=[(0, "a")])
    gate.pause(10, True)
    assert gate.next_start() is None
    gate.pause(20, False)
    assert [start.time for start in drain(gate, 1_000)] == [50]


def test_memory_is_flat_with_a_new_key_for_every_command(monkeypatch):
    monkeypatch.setattr(gate_module, "COOLING_KEYS", 50)
    gate = Gate(StartLimits(cooldown=10**9))
    for now in range(1_000):
        gate.enqueue(now, now)
        drain(gate, now)
        gate.enqueue(now, now)
        gate.withdraw(now)
    assert (len(gate._cooling), gate.is_empty) == (50, True)
    assert len(gate._resting._heap) < 50
