"""A scheduler behind a gate, with a handler that misbehaves in seeded random ways."""

import heapq
from itertools import count

from tarry.core.gate import Rate, StartLimits


def any_limits(draw):
    handler = draw.random() < 0.7
    limits = StartLimits(
        handler=handler,
        concurrency=draw.choice([None, 1, 2]) if handler else None,
        rate=draw.choice([None, None, Rate(1, 7), Rate(3, 40)]),
        cooldown=draw.choice([0, 0, 1, 25]),
    )
    return limits or any_limits(draw)


class HostileHandler:
    """Attempts reach it late, end at once or after an age, and some have to be made again.

    `log` has each event as (what, time, key), in the order in which the gate saw them.
    """

    def __init__(self, scheduler, draw):
        self.scheduler, self.gate, self.draw = scheduler, scheduler.gate, draw
        self.log = []
        self._lags = draw.choice([[0], [0, 0, 1, 9]])
        self._durations = draw.choice([[0], [0, 1, 2], [5, 12], [0, 3, 30, 300]])
        self._failing = draw.choice([0, 0, 0.3])
        self._events, self._order = [], count()

    def next_event(self):
        times = [self.scheduler.next_deadline(), *(event[0] for event in self._events[:1])]
        return min((time for time in times if time is not None), default=None)

    def advance(self, until):
        """The batches that are served up to `until`."""
        batches = []
        while (now := self.next_event()) is not None and now <= until:
            batches += self.step(now)
        return batches

    def step(self, now):
        if self._events and self._events[0][0] == now:
            _, _, act, key = heapq.heappop(self._events)
            act(now, key)
            return []
        batches = self.scheduler.due(now)
        for start in self.gate.starts:
            self.log.append(("retry" if start.retry else "start", start.time, start.key))
            self._plan(now + self.draw.choice(self._lags), self._reach, start.key)
        self.gate.starts.clear()
        return batches

    def _plan(self, at, act, key):
        heapq.heappush(self._events, (at, next(self._order), act, key))

    def _reach(self, now, key):
        self.log.append(("reached", now, key))
        self.gate.reached(now, key)
        took = self.draw.choice(self._durations) if self.gate.limits.handler else 0
        self._plan(now + took, self._answer, key)

    def _answer(self, now, key):
        if self.draw.random() < self._failing:
            at = now + self.draw.randint(0, 9)
            self.log.append(("backoff", at, key))
            self.gate.retry(now, key, at, (at, 0))
        else:
            self.log.append(("end", now, key))
            self.gate.end(now, key)
