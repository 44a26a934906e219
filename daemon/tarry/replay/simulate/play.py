"""The batches that a trace gets: from a policy, from a baseline, or from the best schedule."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from enum import StrEnum
from itertools import count
from typing import cast

from tarry.config.settings import Stream
from tarry.core.batch import Batch
from tarry.core.costs.line import Line
from tarry.core.costs.model import Footprint
from tarry.core.gate import Gate
from tarry.core.optimum import best_batches
from tarry.core.policies.base import Policy
from tarry.core.policies.parse import parse_policy
from tarry.core.scheduler import Scheduler
from tarry.engine.inbound.router import Key, Request
from tarry.replay.simulate.baselines import balance, max_balance
from tarry.traces.trace import Trace


def service_time(stream: Stream, service_cost: int) -> int:
    """How long the stream's handler takes for a service. It is 0 if there is no handler."""
    return round(service_cost / stream.worth) if stream.start_limits.handler else 0


class GatedStream:
    """A stream with a handler, a rate or a cooldown, whose commands never fail.

    A batch is `served` when its command starts, even if a cap sealed it earlier. Its `items` are
    the arrival times of its requests.
    """

    def __init__(self, stream: Stream, policy: Policy) -> None:
        self.stream = stream
        self._gate = Gate(stream.start_limits)
        self.scheduler = Scheduler(stream.cost, policy, stream.caps, gate=self._gate)
        # The arrival times in each open batch.
        self._arrivals: dict[Hashable, list[int]] = defaultdict(list)
        self._sealed: dict[Hashable, deque[Batch]] = defaultdict(deque)
        # Ordered by the time at which each ends.
        self._in_flight: list[tuple[int, int, Batch]] = []
        self._tiebreak = count()

    def add(self, now: int, request: Request, footprint: Footprint) -> None:
        """Take a request, as the daemon's `StreamState` does. Call `advance(now - 1)` first."""
        key, scheduler = request.key, self.scheduler
        if scheduler.goes_alone(now, footprint, key):
            self._seal(scheduler.add(now, footprint, key), [now])
            return
        self._seal(scheduler.make_room(now, key, footprint=footprint))
        self._arrivals[key].append(now)
        batch = scheduler.add(now, footprint, key, 0, request.max_wait)
        if batch is None and request.urgent:
            batch = scheduler.hasten(key, now, "urgent")
        self._seal(batch)

    def advance(self, until: float) -> Iterator[Batch]:
        """The batches whose commands start by `until`."""
        scheduler, in_flight = self.scheduler, self._in_flight
        while True:
            due = scheduler.next_deadline()
            if in_flight and in_flight[0][0] <= (until if due is None else min(due, until)):
                now, _, batch = heapq.heappop(in_flight)
                self._end(now, batch)
            elif due is not None and due <= until:
                for batch in scheduler.due(due):
                    self._seal(batch)
                starts, self._gate.starts = self._gate.starts, []
                yield from [self._start(due, it.key) for it in starts]
            else:
                return

    def _seal(self, batch: Batch | None, arrivals: list[int] | None = None) -> None:
        if batch:
            batch.items = arrivals or self._arrivals.pop(batch.key)
            self._sealed[batch.key].append(batch)

    def _start(self, now: int, key: Hashable) -> Batch:
        batch = self._sealed[key].popleft()
        if not self._sealed[key]:
            del self._sealed[key]
        batch.held += now - batch.served
        batch.served = now
        self._gate.reached(now, key)
        if self.stream.start_limits.handler:
            ends = now + self._duration(batch)
            heapq.heappush(self._in_flight, (ends, next(self._tiebreak), batch))
        else:
            self._gate.end(now, key)
        return batch

    def _duration(self, batch: Batch) -> int:
        return service_time(self.stream, batch.service_cost)

    def _end(self, now: int, batch: Batch) -> None:
        self._gate.end(now, batch.key)
        self.scheduler.rule.done(batch.service_cost, now - batch.served)


class Baseline(StrEnum):
    """A rule that the paper compares itself with."""

    BALANCE = "balance"
    MAX_BALANCE = "max-balance"


Contender = Policy | Baseline
Watcher = Callable[[int, Key, int], None]  # an arrival's time and key, and the deadline after it


def parse_contender(text: str) -> Contender:
    name = text.strip().lower()
    return Baseline(name) if name in tuple(Baseline) else parse_policy(text)


def play(trace: Trace, contender: Contender, watch: Watcher | None = None) -> Iterator[Batch]:
    """Yield each key's batches in the order served. `watch` is not called for a baseline."""
    if isinstance(contender, Baseline):
        return _by_baseline(trace, contender)
    return (_gated if trace.stream.start_limits else _by_policy)(trace, contender, watch)


def best(trace: Trace) -> Iterator[Batch]:
    """A cheapest schedule with no caps, key by key."""
    for key in trace.rows_by_key:
        yield from best_batches(trace.stream.cost, trace.of_key(key), key)


def _by_policy(trace: Trace, policy: Policy, watch: Watcher | None) -> Iterator[Batch]:
    """Call the scheduler as the daemon's `StreamState` does, but without commands or a journal."""
    scheduler = Scheduler(trace.stream.cost, policy, trace.stream.caps)
    open_keys = scheduler.open_keys
    for now, request in zip(trace.times, trace.requests, strict=True):
        key, footprint = request.key, request.footprint
        yield from scheduler.due(now - 1)
        if footprint.cost and (obstacle := scheduler.make_room(now, key, footprint=footprint)):
            yield obstacle
        batch = scheduler.add(now, footprint, key, 0, request.max_wait)
        if batch is None and request.urgent:
            batch = scheduler.serve(key, now, "urgent")
        if watch and footprint.cost:
            watch(now, key, now if batch else open_keys[key].deadline)
        if batch:
            yield batch
    while (deadline := scheduler.next_deadline()) is not None:
        yield from scheduler.due(deadline)


def _gated(trace: Trace, policy: Policy, watch: Watcher | None) -> Iterator[Batch]:
    gated = GatedStream(trace.stream, policy)
    for now, request in zip(trace.times, trace.requests, strict=True):
        yield from gated.advance(now - 1)
        gated.add(now, request, request.footprint)
        if watch and request.footprint.cost:
            state = gated.scheduler.open_keys.get(request.key)
            watch(now, request.key, max(state.deadline, now) if state else now)
    yield from gated.advance(math.inf)


def _by_baseline(trace: Trace, baseline: Baseline) -> Iterator[Batch]:
    rule = balance if baseline is Baseline.BALANCE else max_balance
    for key in trace.rows_by_key:
        yield from rule(cast(Line, trace.stream.cost), list(trace.of_key(key)), key)
