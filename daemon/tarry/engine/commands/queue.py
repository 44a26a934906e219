"""One stream's commands from the moment that they are made until they are done or have failed.

The gate says when each may start. A command that waits is in the journal alone, and is read back
for each attempt. So an attempt always goes where the present config says, in its present shape.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import cast

import msgspec

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish
from tarry.core.durations import SECOND
from tarry.core.gate import Gate, Start
from tarry.core.values import BadValueError
from tarry.engine.commands.attempt import Attempt, Result
from tarry.engine.commands.body import shaped
from tarry.engine.commands.failed import FailedCommands, Stored
from tarry.engine.commands.quota import RecentAttempts
from tarry.engine.context import EngineContext
from tarry.engine.effects import Delivery
from tarry.engine.inbound.router import Key
from tarry.engine.limits import WAITING_BYTES, WAITING_COMMANDS
from tarry.engine.records import Command, Flight

FIRST_BACKOFF = SECOND
LAST_BACKOFF = 300 * SECOND


class InFlight:
    """A command from its first attempt until it is done or has failed."""

    __slots__ = (
        "attempt", "attempts", "awaits_report", "cause", "command", "first", "holds_key",
        "on_its_way", "published", "queue", "record", "sent", "silent", "summary",
    )  # fmt: skip

    def __init__(self, queue: "CommandQueue", command: Stored, first: int, holds_key: bool) -> None:
        self.queue = queue
        self.command = command
        self.first = self.sent = first  # the first attempt, and the latest
        self.holds_key = holds_key  # it was given to a handler, so the gate awaits its end
        self.attempts = 0
        self.attempt: int | None = None  # the number of the one that is running
        self.on_its_way = False  # that one has not yet reached the handler
        self.awaits_report = False  # that one was published, and ends on `done`
        self.published: int | None = None  # since when a consumer may have it, and so report
        self.record: int | None = None  # of its `Flight`
        self.summary: Command | None = None  # its record without the payload, once read
        self.silent = False
        self.cause = ""  # why the last attempt did not succeed


class CommandQueue:
    """A stream's waiting commands, and those in flight. It outlasts changes of the config."""

    def __init__(
        self,
        stream: Stream,
        context: EngineContext,
        failed: FailedCommands,
        attempts: dict[int, InFlight],
    ) -> None:
        self.stream = stream
        self.gate = Gate(stream.start_limits, context.now)
        self.recent = RecentAttempts(stream.name, self.gate, context.changes)
        self.flights: dict[Key, InFlight] = {}  # those that hold their key
        self.retrying: dict[Key, InFlight] = {}  # those of them that have had a passing failure
        self.waiting = 0
        self.on_done: Callable[[Command, int], None] = lambda _command, _took: None
        self._context = context
        self._failed = failed
        self._attempts = attempts  # of all streams, by number
        self._waiting: dict[Key, list[Stored]] = {}
        self._bytes = 0
        self._timeouts: deque[tuple[int, int]] = deque()  # when an attempt reached the broker

    @property
    def full(self) -> bool:
        return self.waiting >= WAITING_COMMANDS or self._bytes >= WAITING_BYTES

    def add(self, command: Stored) -> None:
        """Take a command that has a place in the gate."""
        self._waiting.setdefault(command.key, []).append(command)
        self.waiting += 1
        self._bytes += command.size

    def restore_flight(self, command: Stored, number: int, record: Flight) -> None:
        flight = self.flights[command.key] = InFlight(self, command, record.first, holds_key=True)
        flight.attempts, flight.record, flight.published = record.attempts, number, record.first
        if record.retry_at > self._context.now:
            flight.cause, self.retrying[command.key] = "the handler asked for a pause", flight
        self.gate.restore_flight(command.key, record.retry_at)

    def start_all(self) -> None:
        """Make the attempts that the gate has allowed."""
        starts, self.gate.starts = self.gate.starts, []
        for start in starts:
            self._start(start)

    def reach(self, flight: InFlight) -> None:
        """The running attempt now counts against the rate."""
        if flight.on_its_way and flight.attempt is not None:
            flight.on_its_way = False
            self.recent.reach(self._context.now, flight.attempt)

    def published(self, flight: InFlight, heard: bool) -> None:
        """The broker has taken the running attempt."""
        if not flight.awaits_report and heard:
            return self.finish(flight, Result("done"))
        if not flight.awaits_report:  # it is over, and the output has counted it as unheard
            self._end_attempt(flight)
            self._end_flight(flight)
            return self._context.changes.drop(flight.command.number)
        self.reach(flight)
        flight.sent = self._context.now
        if len(self._timeouts) > 2 * len(self.flights) + 16:
            self._timeouts = deque(it for it in self._timeouts if it[1] in self._attempts)
        return self._timeouts.append((flight.sent, cast(int, flight.attempt)))

    def next_timeout(self) -> int | None:
        timeouts = self._timeouts
        while timeouts and timeouts[0][1] not in self._attempts:
            timeouts.popleft()
        return timeouts[0][0] + self.stream.timeout if timeouts else None

    def time_out(self, now: int) -> None:
        while (timeout := self.next_timeout()) is not None and timeout < now:
            self.finish(self._attempts[self._timeouts[0][1]], Result("retry", "no report in time"))

    def finish(self, flight: InFlight, result: Result, took: int | None = None) -> None:
        """End the running attempt, if there is one, and then the flight unless it is retried."""
        now, context, command = self._context.now, self._context, flight.command
        self._end_attempt(flight)
        flight.silent |= result.silent
        context.urgent |= flight.holds_key  # else a kill would have finished work done again
        delivery = Delivery(
            command.stream, command.id, "done", result.cause, result.output, flight.attempts
        )
        if result.outcome == "retry" and (delay := self._backoff(flight, result)) is not None:
            flight.cause, self.retrying[command.key] = result.cause, flight
            self.retry_at(flight, now + delay, now + result.retry_after)
            delivery = delivery._replace(outcome="retried", retry_in=delay)
            return context.effects.deliveries.append(delivery)
        self._end_flight(flight)
        if result.outcome != "done":
            cause = result.cause + ", past retry_for" * (result.outcome == "retry")
            result, keep = result._replace(cause=cause), not self.stream.drop_failed
            return self._failed.fail(command, result, flight.attempts, keep=keep)
        context.changes.drop(command.number)
        if summary := flight.summary:
            predicted = round(summary.service_cost / self.stream.worth)
            delivery = delivery._replace(took=took, predicted=predicted, opened=summary.opened)
            if took is not None:
                self.on_done(summary, took)
        return context.effects.deliveries.append(delivery)

    def retry_at(self, flight: InFlight, at: int, not_before: int = 0) -> None:
        """Only `not_before` outlasts a restart, which often follows a mended config."""
        self._end_attempt(flight)
        self._save(flight, not_before)
        self.gate.retry(at, flight.command.key)

    def abandon(self, cause: str) -> None:
        """Keep every command as failed, since there is nowhere for it to go."""
        flying = {*self.flights.values(), *(f for f in self._attempts.values() if f.queue is self)}
        for flight in flying:
            if flight.attempt is not None:
                self._context.effects.abandoned.append(flight.attempt)
            self._end_attempt(flight)
            self._end_flight(flight)
        waiting = (it for commands in self._waiting.values() for it in commands)
        for command in sorted([*(it.command for it in flying), *waiting]):
            self._failed.fail(command, Result("failed", cause))
        self.recent.clear()

    def _start(self, start: Start) -> None:
        context, key = self._context, cast(Key, start.key)
        if start.retry:
            flight = self.flights[key]
        else:
            flight = InFlight(self, self._take(key), context.now, self.gate.limits.handler)
            if flight.holds_key:
                self.flights[key] = flight
            if start.time > start.since:
                delay = self.stream.name, start.limit, start.time - start.since
                context.effects.delays.append(delay)
        number = flight.attempt = context.changes.next_number()
        self._attempts[number] = flight
        flight.attempts += 1
        flight.on_its_way = True
        self._save(flight, 0)
        self.recent.start(number, key, None if start.retry else context.now)
        context.read(flight.command.number, partial(self._attempt, number, self.stream))

    def _attempt(self, number: int, started_under: Stream, record: Command | None) -> None:
        """Send a command whose record has been read. A reload may have come meanwhile."""
        flight = self._attempts.get(number)
        if flight is None:  # it has ended
            return
        assert record is not None
        # One that started as a plain publish has not waited for its key, so no handler may get it.
        stream = self.stream if flight.holds_key else started_under
        try:
            body, is_json = shaped(stream, record.key, record.payload)
        except BadValueError as error:
            self.finish(flight, Result("failed", error.reason, error.value or ""))
            return
        flight.summary = msgspec.structs.replace(record, payload=b"")
        flight.sent = self._context.now
        flight.awaits_report = flight.holds_key and stream.done is not None
        flight.published = (flight.published or flight.sent) if flight.awaits_report else None
        attempt = Attempt(number, stream, record.id, record.key, body, is_json, flight.silent)
        self._context.effects.attempts.append(attempt)
        if isinstance(stream.destination, Publish):
            self._context.published.add(number)

    def _take(self, key: Key) -> Stored:
        command = self._waiting[key].pop(0)
        if not self._waiting[key]:
            del self._waiting[key]
        self.waiting -= 1
        self._bytes -= command.size
        return command

    def _backoff(self, flight: InFlight, result: Result) -> int | None:
        """How long until the next attempt, or None if there is to be none."""
        left = flight.first + self.stream.retry_for - self._context.now
        if not flight.holds_key or left <= 0 or result.retry_after > left:
            return None
        most = min(FIRST_BACKOFF << min(flight.attempts - 1, 16), LAST_BACKOFF)
        return max(min(self._context.random.randint(most // 2, most), left), result.retry_after)

    def _save(self, flight: InFlight, retry_at: int) -> None:
        if flight.holds_key:
            record = Flight(flight.command.number, flight.first, flight.attempts, retry_at)
            flight.record = self._context.changes.replace(flight.record, record)

    def _end_attempt(self, flight: InFlight) -> None:
        if flight.attempt is not None:
            self.reach(flight)
            del self._attempts[flight.attempt]
            flight.attempt = None

    def _end_flight(self, flight: InFlight) -> None:
        if flight.holds_key:
            key = flight.command.key
            del self.flights[key]
            self.retrying.pop(key, None)
            self._context.changes.drop(flight.record)
            self.gate.end(self._context.now, key)
