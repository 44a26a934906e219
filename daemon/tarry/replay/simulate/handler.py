"""A simulated handler, behind the daemon's own scheduler and gate. Nothing is run."""

import heapq
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from itertools import count

from tarry.config.settings import Stream
from tarry.core.batch import Batch
from tarry.core.costs.model import Footprint
from tarry.core.gate import Gate
from tarry.core.policies.base import Policy
from tarry.core.scheduler import Scheduler
from tarry.engine.inbound.router import Request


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
