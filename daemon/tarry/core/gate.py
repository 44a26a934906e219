"""The gate: when each served batch's command may start.

Each key has a queue of places, one for each command that waits. When a start is possible, it goes
to the key whose first place has waited longest. The gate knows nothing of what the places hold.
"""

import heapq
from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from tarry.core.limits import COOLING_KEYS


class Rate(NamedTuple):
    """A quota: at most this many `attempts` in any `period`."""

    attempts: int
    period: int


@dataclass(frozen=True, slots=True, kw_only=True)
class StartLimits:
    """What can keep a stream's commands from starting. It is false if nothing can."""

    handler: bool = False  # a command is in flight until `Gate.end`, and a key has one at most
    concurrency: int | None = None
    rate: Rate | None = None
    cooldown: int = 0

    def __bool__(self) -> bool:
        return self.handler or self.rate is not None or self.cooldown > 0


class Start(NamedTuple):
    """Leave to attempt a key's oldest command, or to try the one in flight again."""

    time: int
    key: Hashable
    since: int  # when it began to wait
    retry: bool
    limit: str = "handler"  # what it last waited for, if it waited: or "rate", or "cooldown"


class _Queue:
    """One key's waiting commands, and whether it has one in flight."""

    __slots__ = ("in_flight", "ticket", "waiting")

    def __init__(self) -> None:
        self.waiting: list[int] = []  # since when, oldest first
        self.in_flight = False
        self.ticket: int | None = None  # of its one live entry in the gate's heaps


_Entry = tuple[int, int, Hashable]  # a time, a ticket and a key


class Gate:
    """One stream's commands in flight and waiting. It outlasts a change of the stream's config.

    An attempt takes its share of the rate when it starts, and gives it back one period after it
    has `reached` the handler. So however late an attempt leaves, the handler sees no more.
    """

    def __init__(self, limits: StartLimits, now: int = 0) -> None:
        self.limits = limits
        self.starts: list[Start] = []  # for the caller to take
        self.in_flight = 0
        self._paused = False
        self._now = now  # nothing starts before this
        self._queues: dict[Hashable, _Queue] = {}
        self._ready: list[_Entry] = []  # keys that need only a free place and the rate, by `since`
        self._retries: list[_Entry] = []  # those that need only the rate
        self._later: list[_Entry] = []  # those in a cooldown or a backoff, by its end
        self._tickets = count()
        self._on_the_way = 0  # attempts that have started and not yet reached the handler
        self._reached: deque[int] = deque()
        self._started: OrderedDict[Hashable, int] = OrderedDict()  # keys that may be cooling

    def enqueue(self, since: int, key: Hashable) -> None:
        """Give a command the last place in its key's queue."""
        self._now = max(self._now, since)
        queue = self._queues.get(key) or self._queues.setdefault(key, _Queue())
        queue.waiting.append(since)
        if len(queue.waiting) == 1 and not queue.in_flight:
            self._line_up(key, queue)

    def withdraw(self, key: Hashable) -> None:
        """Give up the last place in a key's queue."""
        queue = self._queues[key]
        queue.waiting.pop()
        if not queue.waiting and not queue.in_flight:
            del self._queues[key]

    def waiting(self, key: Hashable) -> int:
        return len(queue.waiting) if (queue := self._queues.get(key)) else 0

    def reached(self, now: int) -> None:
        """An attempt has got to the handler, or never will. Call it once for each start."""
        self._now = max(self._now, now)
        self._on_the_way -= 1
        if rate := self.limits.rate:
            self._reached.append(now)
            while len(self._reached) > rate.attempts:
                self._reached.popleft()

    def retry(self, at: int, key: Hashable) -> None:
        """Have the key's command in flight start again, at `at` or as soon as the rate allows."""
        self._push(self._later, at, key, self._queues[key])

    def end(self, now: int, key: Hashable) -> None:
        """The key's command in flight is done, or has failed."""
        self._now = max(self._now, now)
        queue = self._queues[key]
        queue.in_flight = False
        self.in_flight -= 1
        self._line_up(key, queue)

    def restore_flight(self, key: Hashable, retry_at: int) -> None:
        """After a restart, before any `enqueue`: the key had a command in flight."""
        queue = self._queues[key] = _Queue()
        queue.in_flight = True
        self.in_flight += 1
        self.retry(retry_at, key)

    def restore_attempt(self, key: Hashable, started: int | None, reached: int) -> None:
        """After a restart, oldest first: an attempt that still counts. A retry has no `started`."""
        self._on_the_way += 1
        self.reached(reached)
        if started is not None:
            self._cool(key, started)

    def change(self, now: int, limits: StartLimits, *, paused: bool = False) -> None:
        """Go on under other limits. While `paused`, nothing starts."""
        self._now = max(self._now, now)
        cooldown, self.limits, self._paused = self.limits.cooldown, limits, paused
        if limits.cooldown != cooldown:
            for key, queue in self._queues.items():
                if not queue.in_flight:
                    self._line_up(key, queue)

    def is_free(self, now: int, key: Hashable) -> bool:
        """Whether a command of this key would start at once."""
        if self._paused or key in self._queues or self._first(self._ready):
            return False
        rate_allows = self._rate_allows()
        if rate_allows is None or not self._has_place():
            return False
        return max(self._now, rate_allows, self._cooled(key)) <= now

    def obstacle(self, now: int, key: Hashable) -> str:
        """The limit that keeps a key's command from starting, by its name in the config."""
        if self._paused or ((queue := self._queues.get(key)) and queue.in_flight):
            return "handler"
        if self._cooled(key) > now:
            return "cooldown"
        return "rate" if self._has_place() and self.limits.rate else "concurrency"

    def next_start(self) -> int | None:
        """When to call `start`, unless another input comes first."""
        if self._paused:
            return None
        times = [entry[0]] if (entry := self._first(self._later)) else []
        if self._candidates() and (rate_allows := self._rate_allows()) is not None:
            times.append(rate_allows)
        return max(self._now, min(times)) if times else None

    def start(self, time: int, now: int) -> Start | None:
        """Make one start at `time`, which `next_start` gave. A late caller's `now` is after it."""
        self._now = time
        while (entry := self._first(self._later)) and entry[0] <= time:
            key = heapq.heappop(self._later)[2]
            queue = self._queues[key]
            if queue.in_flight:
                self._push(self._retries, entry[0], key, queue)
            else:
                self._push(self._ready, queue.waiting[0], key, queue)
        heap, rate_allows = self._candidates(), self._rate_allows()
        if not heap or rate_allows is None or rate_allows > time:
            return None
        since, _, key = heapq.heappop(heap)
        queue = self._queues[key]
        limit = {rate_allows: "rate", self._cooled(key): "cooldown"}.get(time, "handler")
        start = Start(time, key, since, queue.in_flight, limit)
        self.starts.append(start)
        self._on_the_way += 1
        if not start.retry:
            del queue.waiting[0]
            self._cool(key, now)
            if self.limits.handler:
                queue.in_flight = True
                self.in_flight += 1
            else:
                self._line_up(key, queue)
        return start

    def _candidates(self) -> list[_Entry] | None:
        """The heap whose first entry is next. A retry has its place already, so it goes first."""
        if self._first(self._retries):
            return self._retries
        return self._ready if self._first(self._ready) and self._has_place() else None

    def _has_place(self) -> bool:
        return self.limits.concurrency is None or self.in_flight < self.limits.concurrency

    def _rate_allows(self) -> int | None:
        """When the rate allows one more attempt. None is not until another has `reached`."""
        if not (rate := self.limits.rate):
            return 0
        others = rate.attempts - self._on_the_way
        if others <= 0:
            return None
        return self._reached[-others] + rate.period if len(self._reached) >= others else 0

    def _cooled(self, key: Hashable) -> int:
        started = self._started.get(key)
        return 0 if started is None else started + self.limits.cooldown

    def _cool(self, key: Hashable, now: int) -> None:
        started = self._started
        if self.limits.cooldown:
            started[key] = now
            started.move_to_end(key)
        while started:
            oldest = next(iter(started))
            if self._cooled(oldest) > self._now and len(started) <= COOLING_KEYS:
                break
            del started[oldest]

    def _line_up(self, key: Hashable, queue: _Queue) -> None:
        """Put a key with nothing in flight where its next command belongs."""
        if not queue.waiting:
            del self._queues[key]
        elif (cooled := self._cooled(key)) > self._now:
            self._push(self._later, cooled, key, queue)
        else:
            self._push(self._ready, queue.waiting[0], key, queue)

    def _push(self, heap: list[_Entry], time: int, key: Hashable, queue: _Queue) -> None:
        if len(heap) > 2 * len(self._queues) + 16:
            heap[:] = sorted(filter(self._is_live, heap))
        queue.ticket = ticket = next(self._tickets)
        heapq.heappush(heap, (time, ticket, key))

    def _first(self, heap: list[_Entry]) -> _Entry | None:
        while heap and not self._is_live(heap[0]):
            heapq.heappop(heap)
        return heap[0] if heap else None

    def _is_live(self, entry: _Entry) -> bool:
        queue = self._queues.get(entry[2])
        return queue is not None and queue.ticket == entry[1]
