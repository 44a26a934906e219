"""The gate decides when each command of a stream may be attempted.

Each key has a queue of places, one for each command that waits. The gate knows nothing about the
commands themselves. Its rules are:

- A key has at most one command in flight, from that command's first attempt until its end.
- A running attempt takes one of the `concurrency` slots. A command that is backing off takes no
  slot, so it blocks only its own key.
- An attempt counts against `rate` from its start until one period after it has reached the
  destination. It also starts its key's `cooldown` when it reaches the destination. So however late
  an attempt leaves, the destination sees no more than the limits allow.
- The next attempt goes to whatever has waited longest. A retry has waited since its backoff ended.
- While the `Brake` is on, it spaces the attempts out, and commands that are untried go first.
"""

from collections import OrderedDict, deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from tarry.core.durations import SECOND
from tarry.core.heap import KeyedHeap

COOLING_KEYS = 200_000  # Past this many keys in a cooldown, the oldest cooldown ends early.

BRAKE_KEYS = 3  # The brake goes on when this many keys have failed with no success between.
# Each failed probe adds a step to the pause before the next one, up to the longest pause.
UNTRIED_STEP, UNTRIED_PAUSE = SECOND // 10, 10 * SECOND
RETRY_STEP, RETRY_PAUSE = SECOND // 2, 30 * SECOND

# A place in line: since when a command has waited, and when its batch opened, to break ties.
Place = tuple[int, int]


class Rate(NamedTuple):
    """A quota: at most this many `attempts` in any `period`."""

    attempts: int
    period: int


@dataclass(frozen=True, slots=True, kw_only=True)
class StartLimits:
    """The limits that can keep a stream's commands from starting. It is false if there are none."""

    handler: bool = False  # Whether a command stays in flight until its work is finished.
    concurrency: int | None = None
    rate: Rate | None = None
    cooldown: int = 0

    def __bool__(self) -> bool:
        return self.handler or self.rate is not None or self.cooldown > 0


class Start(NamedTuple):
    """Permission to start a key's oldest command, or to retry the one that is in flight."""

    time: int
    key: Hashable
    since: int  # When the command began to wait.
    retry: bool
    limit: str = "handler"  # The last limit that it waited for: "handler", "rate" or "cooldown".


class Brake:
    """Slows a whole stream down while its destination seems to be down for every key.

    A few bad keys look the same as a server that is down, until some other key succeeds. So a
    command that has never been tried is the most useful probe. Such probes have short pauses of
    their own, and do not wait for a retry, which may hang until its timeout.
    """

    def __init__(self) -> None:
        self.since: int | None = None  # When the brake went on, or None if it is off.
        self._failed_keys: set[Hashable] = set()
        self._probes: dict[Hashable, bool] = {}  # Whether each running probe is a retry.
        self._failed_probes = 0
        self._failed_untried = 0
        self._next_retry = 0
        self._next_untried = 0

    def next_probe(self, retry: bool) -> int | None:
        """When a probe of this kind may start, or None if another probe must end first."""
        if retry:
            return None if self._probes else self._next_retry
        return self._next_untried if all(self._probes.values()) else None

    def started(self, key: Hashable, retry: bool) -> None:
        if self.since is not None:
            self._probes[key] = retry

    def ended(self, key: Hashable) -> None:
        self._probes.pop(key, None)

    def failed(self, now: int, key: Hashable) -> None:
        """Count a temporary failure. Call this before the gate hears that the attempt is over."""
        if self.since is None:
            self._failed_keys.add(key)
            if len(self._failed_keys) >= BRAKE_KEYS:
                self.since = now
        elif key in self._probes:
            self._failed_probes += 1
            self._next_retry = now + min(self._failed_probes * RETRY_STEP, RETRY_PAUSE)
            if not self._probes[key]:
                self._failed_untried += 1
                self._next_untried = now + min(self._failed_untried * UNTRIED_STEP, UNTRIED_PAUSE)

    def release(self) -> None:
        """Forget every failure so far."""
        if self._failed_keys:
            self.since = None
            self._failed_keys.clear()
            self._probes.clear()
            self._failed_probes = self._failed_untried = 0
            self._next_retry = self._next_untried = 0


class _Line:
    """One key's waiting commands, and its command in flight."""

    __slots__ = ("in_flight", "retry_place", "running", "waiting")

    def __init__(self) -> None:
        self.waiting: list[Place] = []  # Oldest first.
        self.in_flight = False
        self.running = False  # Whether the command in flight has an attempt running.
        self.retry_place: Place = (0, 0)  # The place that it takes when its backoff ends.


class Gate:
    """One stream's waiting commands and those in flight. It outlasts a change of the config.

    After each start, call `reached` or `missed`, and then `retry` or `end`.
    """

    def __init__(self, limits: StartLimits, now: int = 0) -> None:
        self.limits = limits
        self.brake = Brake()
        self.starts: list[Start] = []  # The caller takes these.
        self.running = 0  # The number of concurrency slots in use.
        self._paused = False
        self._now = now  # Nothing starts before this time.
        self._lines: dict[Hashable, _Line] = {}
        # A key that has something to start is in exactly one of these three heaps.
        self._untried: KeyedHeap[Hashable, Place] = KeyedHeap()
        self._retries: KeyedHeap[Hashable, Place] = KeyedHeap()
        # Keys that wait for a cooldown or a backoff to end.
        self._resting: KeyedHeap[Hashable, int] = KeyedHeap()
        self._on_the_way = 0  # Attempts that have started and not yet reached the destination.
        self._reached: deque[int] = deque()  # When the latest attempts reached the destination.
        # When each key's latest attempt reached the destination.
        self._cooling: OrderedDict[Hashable, int] = OrderedDict()

    @property
    def is_empty(self) -> bool:
        """Whether no command is waiting or in flight."""
        return not self._lines

    def enqueue(self, since: int, key: Hashable, opened: int = 0) -> None:
        """Give a command the last place in its key's line."""
        self._now = max(self._now, since)
        line = self._lines.get(key)
        if line is None:
            line = self._lines[key] = _Line()
        line.waiting.append((since, opened))
        if len(line.waiting) == 1 and not line.in_flight:
            self._line_up(key, line)

    def withdraw(self, key: Hashable) -> Place:
        """Give up the last place in a key's line."""
        line = self._lines[key]
        place = line.waiting.pop()
        if not line.waiting and not line.in_flight:
            self._line_up(key, line)
        return place

    def waiting(self, key: Hashable) -> int:
        """The number of places in a key's line."""
        line = self._lines.get(key)
        return len(line.waiting) if line else 0

    def has(self, key: Hashable) -> bool:
        """Whether the key has a command waiting or in flight."""
        return key in self._lines

    def reached(self, now: int, key: Hashable) -> None:
        """An attempt has reached the destination, or may have."""
        self._now = max(self._now, now)
        self._on_the_way -= 1
        self._count(now, key)

    def missed(self, now: int) -> None:
        """An attempt will never reach the destination, so it does not count against the rate."""
        self._now = max(self._now, now)
        self._on_the_way -= 1

    def retry(self, now: int, key: Hashable, at: int, place: Place) -> None:
        """Retry the key's command in flight. At time `at`, it joins the line at `place`."""
        line = self._stop(now, key)
        line.retry_place = place
        self._retries.discard(key)
        self._resting.set(key, at)

    def end(self, now: int, key: Hashable) -> None:
        """The key's command in flight is done, or has failed."""
        line = self._stop(now, key)
        line.in_flight = False
        self._retries.discard(key)
        self._line_up(key, line)

    def release_brake(self, now: int) -> None:
        self._now = max(self._now, now)
        self.brake.release()

    def restore_in_flight(self, key: Hashable) -> None:
        """Record a command in flight for the key. Call it after a restart, before `enqueue`."""
        line = self._lines[key] = _Line()
        line.in_flight = True

    def change(
        self, now: int, limits: StartLimits, history: Iterable[tuple[int, Hashable]]
    ) -> None:
        """Apply new limits. `history` has the time and key of each recent attempt."""
        self._now = max(self._now, now)
        self.limits = limits
        self._reached.clear()
        self._cooling.clear()
        for time, key in history:
            self._count(time, key)
        for key, line in self._lines.items():
            if not line.in_flight:
                self._line_up(key, line)

    def pause(self, now: int, paused: bool) -> None:
        """While the gate is paused, nothing starts."""
        self._now = max(self._now, now)
        self._paused = paused

    def is_free(self, now: int, key: Hashable) -> bool:
        """Whether a command of this key would start at once."""
        if self._paused or key in self._lines or self._untried or self._retries:
            return False
        allowed = self._next_allowed()
        if allowed is None or self.brake.since is not None:
            return False
        return max(allowed, self._cooled(key)) <= now

    def obstacle(self, now: int, key: Hashable) -> str:
        """What keeps a key's command from starting: "handler", "brake", or a limit's name.

        It is "starting" if nothing does any more, and the caller has yet to make the start.
        """
        line = self._lines.get(key)
        if self._paused or (line and line.in_flight):
            return "handler"
        if self._cooled(key) > now:
            return "cooldown"
        if self.brake.since is not None:
            return "brake"
        if not self._has_slot():
            return "concurrency"
        renewal = self._next_renewal()
        return "rate" if renewal is None or renewal > now else "starting"

    def next_start(self) -> int | None:
        """When to call `start`, unless another input comes first."""
        if self._paused or not self._lines:
            return None
        choice = self._choose()
        resting = self._resting.first()
        if resting is None or (choice and choice[0] <= resting[0]):
            return choice[0] if choice else None
        return max(self._now, resting[0])

    def start(self, time: int) -> Start | None:
        """Make at most one start at `time`, which `next_start` gave."""
        self._now = time
        self._wake(time)
        choice = self._choose()
        if choice is None or choice[0] > time:
            return None
        _, (since, _), key = choice
        line = self._lines[key]
        start = Start(time, key, since, line.in_flight, self._last_obstacle(time, key))
        if start.retry:
            self._retries.discard(key)
        else:
            self._untried.discard(key)
            del line.waiting[0]
        line.in_flight = line.running = True
        self.running += 1
        self._on_the_way += 1
        self.brake.started(key, start.retry)
        self.starts.append(start)
        return start

    def _choose(self) -> tuple[int, Place, Hashable] | None:
        """The earliest time at which a key that is ready may start, with its place and the key."""
        allowed = self._next_allowed()
        if allowed is None:
            return None
        untried = self._untried.first()
        retry = self._retries.first()
        if self.brake.since is None:
            chosen = retry if untried is None or (retry and retry[0] <= untried[0]) else untried
            return (allowed, *chosen) if chosen else None
        probes = []
        for first, is_retry in ((untried, False), (retry, True)):
            time = self.brake.next_probe(is_retry)
            if first and time is not None:
                probes.append((max(allowed, time), *first))
        return min(probes, key=lambda probe: probe[0], default=None)

    def _wake(self, time: int) -> None:
        """Make the keys ready whose cooldown or backoff has ended."""
        while (resting := self._resting.first()) and resting[0] <= time:
            key = resting[1]
            line = self._lines[key]
            self._resting.discard(key)
            if line.in_flight:
                self._retries.set(key, line.retry_place)
            else:
                self._untried.set(key, line.waiting[0])

    def _stop(self, now: int, key: Hashable) -> _Line:
        """Free the slot of the key's running attempt, if it has one."""
        self._now = max(self._now, now)
        line = self._lines[key]
        if line.running:
            line.running = False
            self.running -= 1
            self.brake.ended(key)
        return line

    def _line_up(self, key: Hashable, line: _Line) -> None:
        """Put a key that has nothing in flight into the right heap for its next command."""
        self._untried.discard(key)
        self._resting.discard(key)
        if not line.waiting:
            del self._lines[key]
        elif self._cooled(key) > self._now:
            self._resting.set(key, self._cooled(key))
        else:
            self._untried.set(key, line.waiting[0])

    def _has_slot(self) -> bool:
        return self.limits.concurrency is None or self.running < self.limits.concurrency

    def _next_allowed(self) -> int | None:
        """When `concurrency` and `rate` allow an attempt, or None if it waits for another."""
        if not self._has_slot():
            return None
        if self.limits.rate is None:
            return self._now
        renewal = self._next_renewal()
        return None if renewal is None else max(self._now, renewal)

    def _next_renewal(self) -> int | None:
        rate = self.limits.rate
        if rate is None:
            return 0
        others = rate.attempts - self._on_the_way
        if others <= 0:
            return None
        return self._reached[-others] + rate.period if len(self._reached) >= others else 0

    def _last_obstacle(self, time: int, key: Hashable) -> str:
        if self._cooled(key) == time:
            return "cooldown"
        return "rate" if self._next_renewal() == time else "handler"

    def _cooled(self, key: Hashable) -> int:
        """When the key's cooldown ends."""
        reached = self._cooling.get(key)
        return 0 if reached is None else reached + self.limits.cooldown

    def _count(self, time: int, key: Hashable) -> None:
        """Count an attempt that reached the destination against `rate` and `cooldown`."""
        if self.limits.rate:
            self._reached.append(time)
            if len(self._reached) > self.limits.rate.attempts:
                self._reached.popleft()
        if self.limits.cooldown:
            cooling = self._cooling
            cooling[key] = time
            cooling.move_to_end(key)
            while len(cooling) > COOLING_KEYS or self._cooled(next(iter(cooling))) <= time:
                cooling.popitem(last=False)
