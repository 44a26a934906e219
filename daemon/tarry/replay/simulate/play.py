"""The batches that a trace gets: from a policy, from a baseline, or from the best schedule."""

import math
from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import cast

from tarry.core.batch import Batch
from tarry.core.costs.line import Line
from tarry.core.optimum import best_batches
from tarry.core.policies.base import Policy
from tarry.core.policies.parse import parse_policy
from tarry.core.scheduler import Scheduler
from tarry.engine.inbound.router import Key
from tarry.replay.simulate.baselines import balance, max_balance
from tarry.replay.simulate.handler import GatedStream
from tarry.traces.trace import Trace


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
