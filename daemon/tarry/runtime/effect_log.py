"""The log lines about requests, batches and commands.

Each kind of line is throttled separately for each stream, so that none hides another. With `-v`
the log also follows a few open batches of each stream, by looking at the engine after each step.
So the engine does no extra work for the log, and a flood costs a bounded amount in each step.
"""

from collections.abc import Mapping, Reversible
from dataclasses import dataclass
from itertools import islice, takewhile
from logging import DEBUG
from typing import cast

from structlog.typing import FilteringBoundLogger

from tarry.core.durations import SECOND
from tarry.core.key_state import KeyState
from tarry.engine.effects import Delivery, Effects, Served
from tarry.engine.stream_state import StreamState
from tarry.logs import Throttle
from tarry.monitor.explain import (
    BRAKE_CAUSE,
    cost_hint,
    explain_open,
    explain_served,
    is_braked,
    obstacle_of,
)
from tarry.monitor.totals import Totals, summarize

FOLLOWED = 16  # The most open batches that the log follows in one stream.
BATCH_LINES = 10  # The most lines a second about the open batches of one stream.
BRAKE_PAUSE = 60 * SECOND  # The least time between two warnings about one stream's brake.


@dataclass(slots=True)
class _Told:
    """The last thing that the log said about an open batch."""

    time: int
    deadline: int
    obstacle: str | None


class EffectLog:
    """Writes the log lines of one session."""

    def __init__(self, log: FilteringBoundLogger, totals: Totals) -> None:
        self._log = log
        self._totals = totals
        self._verbose = log.is_enabled_for(DEBUG)
        self._rejections = Throttle(log.warning)
        self._warnings = Throttle(log.warning, per_second=1)
        self._retries = Throttle(log.warning)
        self._failures = Throttle(log.error, per_second=100)
        self._batches = Throttle(log.debug, per_second=BATCH_LINES)
        self._followed: dict[str, dict[KeyState, _Told]] = {}  # by stream
        self._newest: dict[str, int] = {}  # When each stream's newest known batch opened.
        self._braked: set[str] = set()  # The streams that the log last said were slowed down.
        self._next_brake_warning: dict[str, int] = {}

    def write(
        self, effects: Effects, states: Mapping[str, StreamState], now: int, started: int
    ) -> None:
        """Log one step of an engine that began at `started`. The totals must include the step."""
        for it in effects.rejected:
            self._rejections("rejected", stream=it.stream, topic=it.topic, reason=it.text)
        for stream, text in effects.warnings:
            self._warnings(text, stream=stream)
        for delivery in effects.deliveries:  # First, because an end lets the next command start.
            self._delivery(delivery)
        for name in self._braked.union(it.stream for it in effects.deliveries):
            if name in states:
                self._brake(states[name], now)
                self._hint(states[name])
            else:
                self._braked.discard(name)
        if not self._verbose:
            return
        for served in effects.served:
            self._command(served, states.get(served.stream), started)
        for name in self._followed.keys() - states.keys():
            del self._followed[name]
        for name, state in states.items():
            if not state.scheduler.open_keys:
                self._followed.pop(name, None)
            elif not self._batches.is_spent(name):
                self._follow(state, now)
                self._announce(state, now)

    def _announce(self, state: StreamState, now: int) -> None:
        """Log the batches that have opened since the last step. In a flood, only the newest."""
        name = state.stream.name
        followed = self._followed.setdefault(name, {})
        known = self._newest.get(name, -1)
        oldest_first = cast(Reversible[KeyState], state.scheduler.open_keys.values())
        unknown = takewhile(lambda it: it.opened > known, reversed(oldest_first))
        for batch in reversed(list(islice(unknown, BATCH_LINES))):
            self._newest[name] = batch.opened
            told = self._tell("batch opened", state, batch, now)
            if len(followed) < FOLLOWED:
                followed[batch] = told

    def _follow(self, state: StreamState, now: int) -> None:
        """Log a followed batch again if it is now held, or has outlasted the logged deadline."""
        followed = self._followed.get(state.stream.name, {})
        for batch, told in list(followed.items()):
            if state.scheduler.open_keys.get(batch.key) is not batch:
                del followed[batch]
            elif batch.held:
                if obstacle_of(state, batch, now) not in (told.obstacle, "starting"):
                    followed[batch] = self._tell("batch held", state, batch, now)
            elif batch.deadline > now > max(told.deadline, told.time + SECOND):
                followed[batch] = self._tell("batch still open", state, batch, now)

    def _tell(self, event: str, state: StreamState, batch: KeyState, now: int) -> _Told:
        self._batches(
            event,
            stream=state.stream.name,
            key=batch.key,
            requests=batch.count,
            due_in=round(max(batch.deadline - now, 0) / SECOND, 3),
            why=explain_open(state, batch, now),
        )
        return _Told(now, batch.deadline, obstacle_of(state, batch, now))

    def _command(self, served: Served, state: StreamState | None, started: int) -> None:
        if not served.command_id:
            return
        batch = served.batch
        why = "a reload removed the stream"
        if state:
            why = explain_served(state.stream, summarize(batch, started))
        self._log.debug(
            "command",
            stream=served.stream,
            id=served.command_id,
            key=batch.key,
            reason=batch.reason,
            requests=batch.count,
            waited=batch.wait / SECOND,
            held=batch.held / SECOND,
            why=why,
        )

    def _delivery(self, it: Delivery) -> None:
        facts: dict[str, object] = {"stream": it.stream, "id": it.command_id}
        details = {"attempts": it.attempts, "cause": it.cause, "output": it.output}
        facts |= {name: value for name, value in details.items() if value}
        if it.outcome == "done":
            took = {} if it.took is None else {"took": it.took / SECOND}
            self._log.debug("command done", **facts, **took)
        elif it.outcome == "retried":
            self._retries("command will be tried again", **facts, after=it.retry_in / SECOND)
        else:
            fate = "see `tarry failed`" if it.kept else "dropped"
            self._failures(f"command failed; {fate}", **facts)

    def _brake(self, state: StreamState, now: int) -> None:
        """Log when the brake goes on and off. A few bad keys can make it do so again and again."""
        name = state.stream.name
        if not is_braked([state]):
            if name in self._braked:
                self._braked.remove(name)
                self._log.info("the stream is back at full speed", stream=name)
        elif name not in self._braked and now >= self._next_brake_warning.get(name, 0):
            self._braked.add(name)
            self._next_brake_warning[name] = now + BRAKE_PAUSE
            self._log.warning(
                "the stream is slowed down until an attempt succeeds",
                stream=name,
                why=BRAKE_CAUSE,
                cause=state.queue.last_cause,
            )

    def _hint(self, state: StreamState) -> None:
        totals = self._totals.of(state.stream.name)
        if totals.hint_logged:
            return
        hint = cost_hint(state.stream, totals)
        if hint:
            totals.hint_logged = True
            self._log.info(hint.text, stream=state.stream.name, fix=" and ".join(hint.lines))
