"""A model of the handler and the start limits, for simulated batches."""

import heapq
from collections import deque
from math import inf

from tarry.core.gate import Gate

_SMOOTHING = 8  # The running mean covers about this many commands.


class Holds:
    """A stream's gate, and how long its handler has been seen to take."""

    def __init__(self, slowness: float) -> None:
        self.gate: Gate | None = None
        self.slowness = slowness  # the handler's time for each unit of service cost
        self._commands = 0

    def done(self, service: int, took: int) -> None:
        """Update a running geometric mean, on which one stall has little effect."""
        if service:
            self._commands = min(self._commands + 1, _SMOOTHING)
            self.slowness *= (max(took, 1) / service / self.slowness) ** (1 / self._commands)

    def after(self, service: int) -> int:
        """How long after a command starts its key can start the next."""
        if self.gate is None:
            return 0
        limits = self.gate.limits
        return max(round(service * self.slowness) if limits.handler else 0, limits.cooldown)

    def are_shared(self, keys: float) -> bool:
        """Whether this many keys can delay one another."""
        if self.gate is None:
            return False
        limits = self.gate.limits
        return limits.rate is not None or round(keys) > (limits.concurrency or inf)


class Places:
    """One way's use of `concurrency` and `rate`: first come, first served."""

    def __init__(self, holds: Holds) -> None:
        self._holds = holds
        self._ends: list[int] = []  # a heap, of the commands in flight
        self._renewals: deque[int] = deque()  # when each attempt stops counting against the rate

    def take(self, ready: int, service: int, weight: float) -> int:
        """When a command starts. It stands for `weight` commands, if some keys are not on trial."""
        assert self._holds.gate is not None
        limits = self._holds.gate.limits
        ends = self._ends
        renewals = self._renewals
        start = ready
        if limits.handler and limits.concurrency:
            while ends and (len(ends) >= limits.concurrency or ends[0] <= start):
                start = max(start, heapq.heappop(ends))
        if rate := limits.rate:
            while renewals and (len(renewals) >= rate.attempts or renewals[0] <= start):
                start = max(start, renewals.popleft())
            renewals.append(start + round(rate.period * weight))
        if limits.handler and limits.concurrency:
            heapq.heappush(ends, start + round(service * self._holds.slowness * weight))
        return start
