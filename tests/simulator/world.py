"""One seed's run.

The session is the real one, with its intake, pipeline, engine, outbox and output. This module
replaces the event loop and `Link.run`, so it uses their private parts.
"""

from contextlib import ExitStack
from functools import cache
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

from structlog.testing import capture_logs

from tarry.config.stream.destination import Run
from tarry.core.durations import SECOND
from tarry.engine.records import Cancelled, CommandRecord, FailureRecord, Outgoing, Pending
from tarry.monitor.totals import Totals
from tarry.mqtt.failures import HungUpError
from tarry.runtime.session import Session
from tests.simulator.broker import Broker, Inbound, Outbound
from tests.simulator.disk import Disk
from tests.simulator.handlers import Consumer, Device, Programs
from tests.simulator.promises import Promises
from tests.support.daemon import stream
from tests.support.engine import CONTROL, START, encoded, settings

EVENTS = 60
HOUR = 3_600 * SECOND
_POLICIES = ("envelope", "envelope:1/3", "global-shift", "adaptive", "immediate", "debounce:1s")
_CAPS = ("", "max_requests = 3", "max_bytes = 700", "max_keys = 2")
_RATES = {"crash": 0.03, "fail": 0.05, "cut": 0.02, "reorder": 0.3, "refuse": 0.2}
_RATES |= {"slow": 0.3, "hang": 0.2, "late": 0.2, "twice": 0.3, "unheard": 0.3}
_GATED = ("run", "reported", "device", "limited")
_HEALTHY_WITHIN = 45  # Seconds. It allows for a backlog, and for the brake's longest pauses.
_RETRY_FAILED = encoded({"op": "failed", "retry": "all"})
_PAUSES = [0, 0, 1, 1_000, 50_000, 200_000, 200_000, 700_000] * 4 + [25 * SECOND]


class Crash(BaseException):
    """kill -9: no handler of the daemon's gets to run."""


class World:
    def __init__(self, seed, show=None):
        self.random = Random(seed)
        self.now, self.wall_error = START, 0
        self.promises, self.broker, self.disk = Promises(), Broker(), Disk(self)
        self.programs = Programs(self)
        self.consumers = {"reported": Consumer(self), "device": Device(self)}
        self._handlers = [self.programs, *self.consumers.values()]
        self.session = None
        self._seed, self._show = seed, show
        # Each seed has its own mix, since one fault at full strength can hide the others.
        self._rates = {
            name: rate * self.random.choice([0, 0.3, 1]) for name, rate in _RATES.items()
        }
        self._cramped = self.chance(0.3)
        self._delay = self.random.choice(["0s", "100ms", "1s", "1s", "20s"])
        self._streams = ["named", "named", "plain", *["run", *_GATED] * self.chance(0.7)]
        self._bad_keys = ["bad1", "bad2", "bad3"] * self.chance(
            0.5
        )  # Their commands never succeed.
        self._limited_name = "limited"
        self._settings = self._draw_settings()
        self._back_at = {"daemon": 0, "intake": 0, "output": 0}
        self._wake = 0

    def run(self):
        with ExitStack() as stack:
            stack.enter_context(capture_logs())
            for name, fake in self._fakes().items():
                stack.enter_context(patch(f"tarry.{name}", fake))
            try:
                for _ in range(EVENTS):
                    self._event()
                    self._pass(self.random.choice(_PAUSES))
                self._rates = {}
                self._serve_healthy_keys()
                self._bad_keys = []
                kept = self._drain()
                finished = self.programs.finished | self.consumers["reported"].finished
                self.promises.at_the_end(finished, kept)
            except Exception as error:
                error.add_note(f"replay it with: python -m tests.simulator {self._seed}")
                raise

    @property
    def _set_aside(self):
        """Whether the broker's hang-ups have been blamed on any command."""
        return any(it.refusals for it in self.session._totals.streams.values())

    def is_bad(self, topic_or_key):
        return topic_or_key.rpartition("/")[2] in self._bad_keys

    def chance(self, probability):
        return self.random.random() < probability

    def fault(self, name):
        return self.chance(self._rates.get(name, 0))

    def may_crash(self, when):
        if self.fault("crash"):
            raise Crash(when)

    def note(self, *event):
        if self._show:
            self._show(f"{(self.now - START) / SECOND:12.6f}", *event)

    def wake(self):
        self._wake = self.now

    def meanwhile(self, time):
        """What goes on while the session awaits something."""
        self.now += time
        self.broker.carry()
        for handler in self._handlers:
            handler.work()
        while self.session and self.broker.inbound and self.broker.reports:
            self.session._reports._on_message(*self.broker.reports.popleft(), False, 0)
        for link in ("intake", "output"):
            if self.fault("cut"):
                self._cut(link)
            if self.session and self.now >= self._back_at[link]:
                self._connect(link)

    def _fakes(self):
        async def sleep(seconds):
            self.note("the commit failed")
            self.meanwhile(round(seconds * SECOND))
            self.promises.working_since = self.session.now()

        fakes = {
            "runtime.clock.monotonic_ns": lambda: 1_000 * self.now,
            "runtime.clock.time_ns": lambda: 1_000 * (self.now + self.wall_error),
            "runtime.session.anyio": SimpleNamespace(sleep=sleep),
            "delivery.mqtt.SMALL": 2**20,  # the promises follow whole commands
            "runtime.session.Wakeup": lambda: SimpleNamespace(set=self.wake),
            "runtime.session.SystemRandom": lambda: self.random,
            "core.policies.envelope.random": SimpleNamespace(Random=lambda _: self.random),
        }
        cramped = {
            "runtime.intake.INBOX_MESSAGES": 2,
            "runtime.pipeline.OUTBOX_MARGIN": 0,
            "runtime.pipeline.OUTBOX_BYTES": 1_500,
        }
        return fakes | cramped if self._cramped else fakes

    def _draw_settings(self):
        policy, cap = self.random.choice(_POLICIES), self.random.choice(_CAPS)
        return _settings(policy, cap, self._cramped, self._delay, self._limited_name)

    def _event(self):
        draw = self.random
        weights = {"send": 40, "cancel": 4, "flush": 1, "reload": 1, "fill": 1, "retry": 1}
        weights |= {"rename": 1, "dock": 2}
        match draw.choices([*weights], weights.values())[0]:
            case "send":
                for _ in range(draw.choice([1, 1, 1, 4])):
                    self._request()
            case "cancel":
                target = len(self.promises.requests) - draw.randint(1, 3)
                name = self.promises.requests.get(target, "plain")
                name = "named" if name in ("plain", "limited") else name
                order = {"op": "cancel", "stream": name, "id": target, "transaction": target}
                self.broker.take(CONTROL, encoded(order))
            case "flush":
                self.broker.take(CONTROL, encoded({"op": "flush"}))
            case "retry":
                self.broker.take(CONTROL, _RETRY_FAILED)
            case "reload":
                self._reload()
            case "rename":
                self._limited_name = draw.choice(["limited", "renamed"])
                self._reload()
            case "dock":
                self.consumers["device"].dock(draw.choice("xyz"))
            case "fill":
                self.disk.full_until = self.now + draw.choice([1, 25]) * SECOND

    def _reload(self):
        self._settings = self._draw_settings()
        if self.session:
            self.session.reload(self._settings.streams)

    def _request(self):
        draw, number = self.random, len(self.promises.requests)
        name = self.promises.requests[number] = draw.choice(self._streams)
        request = {"id": number, "name": number, "urgent": self.chance(0.03)}
        if name == "named" and self.chance(0.05):
            request |= {"bad": True, "name": None}
        elif self.chance(0.1):
            request |= {"wait": "100ms"}
        site = draw.choice([*"xxyz", *self._bad_keys] if name in _GATED else "xxyz")
        topic = f"in/{name}/{site}/" + "/".join(draw.choices("ab", k=2))
        self.broker.take(topic, encoded(request))

    def _pass(self, time):
        end = self.now + time
        while True:
            try:
                self._turn()
            except Crash as crash:
                self._die(crash)
            if self.now >= end:
                return
            coming = [end, *(at for at in self._back_at.values() if at > self.now)]
            coming += filter(None, [it.next_event for it in self._handlers])
            coming += [self._wake] if self.session else []
            coming += [self.now + self.random.randint(0, 20_000)] if self.broker.busy else []
            self.now = max(self.now, min(coming))

    def _turn(self):
        if not self.session and self.now >= self._back_at["daemon"]:
            self.note("started")
            self.session = _run(Session.recover(self._settings, self.disk, Totals()))
            self.session._dispatcher._ways[Run] = self.programs.start
            self.promises.working_since, self._wake = self.session.now(), self.now
        self.meanwhile(0)
        if self.session and self.now >= self._wake:
            self._wake = self.now + HOUR
            _run(self.session._step())
            self._wake = min(self._wake, self.now + self.session._time_to_sleep())
            self.may_crash("between steps")

    def _connect(self, link):
        broker, intake, output = self.broker, self.session._intake, self.session._output
        if link == "intake" and not broker.inbound:
            intake.connection = broker.inbound = Inbound(self, broker.queue, intake._on_message)
            intake.hold_back(intake._held_back)
            self.session.engine.listen(self.session.engine.reports.wanted)
            self.wake()
        elif link == "output" and not broker.outbound:
            output.connection = broker.outbound = Outbound(self, self.random.choice([1, 3, 20]))
            output.problem, self._wake = None, self.now

    def _cut(self, link):
        side = "inbound" if link == "intake" else "outbound"
        if not (connection := getattr(self.broker, side)):
            return
        self.note("cut", link)
        setattr(self.broker, side, None)
        self._back_at[link] = self.now + self.random.choice([0, 0, 100_000, SECOND, 25 * SECOND])
        if link == "output":
            connection.die()
        if self.session:
            ours = getattr(self.session, f"_{link}")
            ours.connection, ours.problem, ours.cause = None, "cut", HungUpError()
            ours._lost()
            self.promises.in_order &= not self._set_aside

    def _die(self, when):
        self.note("killed", when)
        self.session = None
        self.programs.kill()
        if self.broker.inbound:  # acknowledgements that were written may still arrive
            self.broker.inbound.pause()
            self.broker.inbound.carry(self.broker.queue)
        self._cut("intake")
        self._cut("output")
        down = self.random.choice([0, 0, 100_000, 3 * SECOND, HOUR])
        if down == HOUR:  # no event is left for so long a wait
            self.now, down = self.now + HOUR, 0
        self._back_at["daemon"] = self.now + down
        if self.chance(0.3):
            self.wall_error = self.random.choice([-HOUR, 0, HOUR])
            self.programs.started.clear()  # nothing tells the next start how long it was down

    def _serve_healthy_keys(self):
        """The faults are over, but the bad keys still fail. That must hold up no other key."""
        for _ in range(100):  # The daemon, its links and its disk come back.
            if self.broker.inbound and self.broker.outbound and self.now > self.disk.full_until:
                break
            self._pass(SECOND)
        requests = []
        for name in _GATED:
            number = len(self.promises.requests)
            self.promises.requests[number] = name
            self.broker.take(f"in/{name}/healthy/a", encoded({"id": number, "name": number}))
            requests.append(number)
        for _ in range(_HEALTHY_WITHIN):
            self._pass(SECOND)
            if all(map(self.promises.has_arrived, requests)):
                return
        raise AssertionError("a healthy key was not served in time")

    def _drain(self):
        """Wait until only commands of a stream's former name are left, and return their bytes."""
        former_name = "renamed" if self._limited_name == "limited" else "limited"
        for second in range(1_000):
            self._pass(SECOND)
            failed = {it.command for it in self.disk.records(FailureRecord).values()}
            left = self.disk.records(Pending | Cancelled | CommandRecord | Outgoing)
            kept = [
                it.payload for n, it in left.items() if n in failed and it.stream == former_name
            ]
            if not self.broker.queue and len(kept) == len(left):
                return kept
            if second % 10 == 0 and len(failed) > len(kept):
                self.broker.take(CONTROL, _RETRY_FAILED)
        raise AssertionError("the faults are over, but requests or commands still wait")


@cache
def _settings(policy, cap, cramped, delay, limited_name):
    lines = [f'policy = "{policy}"', cap, 'cost.levels = ["300ms", "100ms"]']
    fields = ['fields.id = "name"', 'fields.urgent = "urgent"', 'fields.max_wait = "wait"']
    named = stream("named", *lines, *fields, 'dedupe_window = "10s"', max_wait="2s")
    state = f'state.commit_delay = "{delay}"\n' + "state.max_pending_bytes = 2500\n" * cramped
    handled = [*lines, *fields, 'dedupe_window = "10s"', 'timeout = "3s"', "cost.learn = true"]
    reported = stream("reported", *handled, 'done = "done/{site}"', max_wait="2s")
    limits = ["concurrency = 2", 'rate = "4/2s"', 'cooldown = "100ms"']
    run = stream("run", *handled, *limits, max_wait="2s")
    run = run.replace('publish = "out/run/{site}"', 'run = ["true"]')
    device = stream("device", *handled, 'done = "docked/{site}"', 'rate = "6/2s"', max_wait="2s")
    limited = stream("limited", *lines, *fields, *limits[1:], max_wait="2s")
    limited = limited.replace("streams.limited", f"streams.{limited_name}")
    plain = stream("plain", *lines, max_wait="2s")
    return settings(state + named + plain + reported + run + device + limited)


def _run(coroutine):
    """The fakes never suspend, so there is no need of an event loop."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("the session awaits something that the simulator does not fake")
