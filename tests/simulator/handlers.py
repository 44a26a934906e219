"""Handlers that are slow, fail, hang, and answer twice or late. Each checks what it is given."""

import heapq
import json
from collections import defaultdict, deque
from itertools import count

from tarry.core.durations import SECOND
from tarry.engine.commands.state import Result
from tests.support.engine import encoded

TIMEOUT = 3 * SECOND
CONCURRENCY = 2
RATE, PERIOD = 4, 2 * SECOND
_DURATIONS = [0, 1_000, 100_000, 100_000, SECOND]


class _Handler:
    def __init__(self, world):
        self.finished = set()  # the commands whose work was done
        self._world = world
        self._answered = set()  # those, and the ones that failed for good
        self._given = defaultdict(set)  # by key
        self._events = []
        self._order = count()

    @property
    def next_event(self):
        return self._events[0][0] if self._events else None

    def work(self):
        while self._events and self._events[0][0] <= self._world.now:
            heapq.heappop(self._events)[2]()

    def _after(self, time, event):
        heapq.heappush(self._events, (self._world.now + time, next(self._order), event))

    def _take(self, command):
        given = self._given[command["key"]["site"]]
        if command["id"] not in given:
            assert given <= self._answered, "a key has two commands in flight"
        given.add(command["id"])

    def _end(self, command, done):
        self._world.note("done" if done else "failed", command["id"])
        self._answered.add(command["id"])
        if done:
            self.finished.add(command["id"])

    def _duration(self):
        slow = self._world.fault("slow")
        return 2 * SECOND if slow else self._world.random.choice(_DURATIONS)


class Programs(_Handler):
    """Stands for `run` and `post`. They end with the daemon."""

    def __init__(self, world):
        super().__init__(world)
        self.started = deque(maxlen=RATE)
        self._running = set()

    def start(self, attempt):
        world, command = self._world, json.loads(attempt.body)
        key, deliveries = command["key"]["site"], world.session.engine.deliveries
        world.note("started", command["id"])
        world.promises.published(f"run/{key}", attempt.body)
        self._take(command)
        assert key not in self._running, "two programs of one key run at once"
        self._running.add(key)
        assert len(self._running) <= CONCURRENCY, "too many programs run at once"
        full = len(self.started) == RATE
        assert not full or world.now - self.started[0] >= PERIOD, "the rate was passed"
        self.started.append(world.now)
        deliveries.reached(attempt.number)
        world.wake()

        took, result = self._duration(), Result("done")
        if world.is_bad(key):
            result = Result("retry", "exit 75")
        elif world.fault("hang"):
            took, result = TIMEOUT, Result("failed", "timeout")
        elif world.fault("refuse"):
            retry_after = world.random.choice([0, 2 * SECOND])
            result = world.random.choice([Result("failed"), Result("retry", "", "", retry_after)])

        def answer():
            deliveries.finished(attempt.number, result, took)
            world.wake()

        def end():
            self._running.remove(key)
            if result.outcome != "retry":
                self._end(command, result.outcome == "done")
            answer()
            if world.fault("twice"):
                self._after(self._duration(), answer)

        self._after(took, end)
        world.may_crash("while starting a program")

    def kill(self):
        self._events.clear()
        self._running.clear()


class Consumer(_Handler):
    """Stands for a consumer with `done`. Its reports wait with the broker for the daemon."""

    def take(self, payload):
        world, command = self._world, json.loads(payload)
        self._take(command)
        if world.fault("hang"):
            return
        done = not world.fault("refuse")
        report = f"done/{command['key']['site']}", encoded({"command": command["id"], "ok": done})

        def answer():
            self._end(command, done)
            world.broker.reports.append(report)

        self._after(self._duration() + 2 * TIMEOUT * world.fault("late"), answer)
        if world.fault("twice"):
            self._after(self._duration() + world.random.choice([0, 2 * TIMEOUT]), answer)


class Device(_Handler):
    """Stands for a device whose report has no id. It also reports when nobody has asked."""

    def take(self, payload):
        site = json.loads(payload)["key"]["site"]
        if not self._world.fault("hang"):
            self._after(self._duration(), lambda: self.dock(site))

    def dock(self, site):
        self._world.note("docked", site)
        self._world.broker.reports.append((f"docked/{site}", b"docked"))
