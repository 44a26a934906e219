"""The state machine of a command. The package's overview has its diagram."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Literal, cast

from msgspec.structs import replace

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish
from tarry.config.stream.post import Post
from tarry.config.stream.rendering import Work, finish
from tarry.core.durations import SECOND
from tarry.core.gate import Start
from tarry.core.values import BadValueError
from tarry.engine.commands.body import Body, Parts, key_fits, prepare, render
from tarry.engine.commands.queue import CONFIG_CAUSES, MISFIT, REMOVED, CommandQueue, FailedCommands
from tarry.engine.commands.state import Attempt, Command, Result, State
from tarry.engine.commands.turns import Turns
from tarry.engine.context import EngineContext
from tarry.engine.effects import Delivery
from tarry.engine.inbound.router import Key
from tarry.engine.records import CommandRecord, FailureRecord, Outgoing

FIRST_BACKOFF = SECOND
LAST_BACKOFF = 300 * SECOND

INTERRUPTED = "interrupted by a restart"
NO_REPORT = "no report in time"
UNHEARD = "nobody subscribes to its topic"

_DONE = Result("done")
_SPLIT_WARNING = (
    "a batch was split: the requests that could not be rendered have failed, and the rest are sent"
)


class Lifecycle:
    """The owner of every command that is not yet done. Each transition has one method."""

    def __init__(self, context: EngineContext) -> None:
        self.queues: dict[str, CommandQueue] = {}
        self.failed = FailedCommands()
        self.attempts: dict[int, Command] = {}  # The commands being attempted, by attempt number.
        self.refused: Counter[str] = Counter()  # Direct commands that are backing off, by stream.
        self.turns = Turns()
        self._context = context

    def queue_for(self, stream: Stream) -> CommandQueue:
        if stream.name not in self.queues:
            self.queues[stream.name] = CommandQueue(
                stream, self._context.now, self._context.changes
            )
        return self.queues[stream.name]

    # A new command.

    def add(self, stream: Stream, record: CommandRecord) -> None:
        """Take the command of a batch that has closed under the config `stream`."""
        queue = self.queues[stream.name]
        key = tuple(record.key.values())
        must_wait = stream.start_limits or queue.gate.limits or queue.gate.has(key)
        message = None if must_wait else _direct_message(stream, key, record, self.turns)
        if message:
            self.publish_directly(message)
            return
        command = Command.of(self._context.changes.put(record), record)
        if stream.start_limits:
            queue.append(command)  # The scheduler has already given its batch a place.
        else:
            queue.enqueue(command)

    def publish_directly(self, message: Outgoing) -> None:
        """Journal a command as its final MQTT message, and send it."""
        number = self._context.changes.put(message)
        self._send_directly(Command.of_message(number, message), message)

    # From WAITING or BACKING_OFF to SENDING.

    def advance(self, queue: CommandQueue) -> None:
        """Make the attempts that the gate has allowed, and time out those that had no report."""
        starts, queue.gate.starts = queue.gate.starts, []
        for start in starts:
            self._start(queue, start)
        while (timeout := queue.next_timeout()) and timeout[0] < self._context.now:
            self.finish(timeout[1], Result("retry", NO_REPORT))

    def _start(self, queue: CommandQueue, start: Start) -> None:
        context = self._context
        key = cast(Key, start.key)
        if not start.retry:
            queue.in_flight[key] = queue.take(key)
            queue.in_flight[key].first = context.now
            if start.time > start.since:
                delay = (queue.stream.name, start.limit, start.time - start.since)
                context.effects.delays.append(delay)
        command = queue.in_flight[key]
        command.move_to(State.SENDING)
        command.attempts += 1
        command.attempt = context.changes.next_number()
        command.sent = context.now
        command.on_its_way = True
        self.attempts[command.attempt] = command
        queue.recent.start(context.now, key)
        context.read(command.number, partial(self._send, command.attempt))

    def _send(self, attempt: int, record: CommandRecord) -> None:
        """Render an attempt and hand it to the shell, now that its record has been read."""
        command = self.attempts.get(attempt)
        if command is None:  # It was withdrawn meanwhile.
            return
        stream = self.queues[command.stream].stream
        if stream.renderers:
            self.turns.add(command.stream, self._render_and_send(command, attempt, record))
        elif not key_fits(stream, record.key):
            self._miss(command)
            self.finish(command, Result("failed", MISFIT))
        else:
            self._hand_over(command, attempt, record, Body(record.payload, is_json=True))

    def _render_and_send(self, command: Command, attempt: int, record: CommandRecord) -> Work[None]:
        """While this is paused, the attempt may be withdrawn, or a reload may change the stream."""
        stream = None
        try:
            while command.attempt == attempt:
                if stream is not self.queues[command.stream].stream:
                    stream = self.queues[command.stream].stream
                    work = prepare(stream, record.key, record.payload)
                yield next(work)
        except BadValueError as error:
            self._miss(command)
            self.finish(command, Result("failed", error.reason, error.value or ""))
        except StopIteration as end:
            prepared: Body | Parts = end.value
            if isinstance(prepared, Parts):
                record = self._cut(command, record, prepared)
                prepared = prepared.body
            self._hand_over(command, attempt, record, prepared)

    def _cut(self, command: Command, record: CommandRecord, parts: Parts) -> CommandRecord:
        """Replace a command's record by those of its two parts, and return the one to send."""
        changes = self._context.changes
        # Without counts, the cost model learns nothing from how long a part takes.
        record = replace(record, payload=parts.to_send, counts=())
        command.number = changes.replace(command.number, record)
        command.size = len(record.payload)
        rest_record = replace(record, id=parts.rest_id, payload=parts.rest)
        rest = Command.of(changes.put(rest_record), rest_record)
        if parts.error:
            self._context.effects.warnings.append((command.stream, _SPLIT_WARNING))
            self._fail(rest, Result("failed", parts.error.reason, parts.error.value or ""))
        else:
            for waiting in self.queues[command.stream].enqueue_first(rest):
                self._save(waiting)  # The numbers of these records keep the order after a restart.
        return record

    def _hand_over(self, command: Command, attempt: int, record: CommandRecord, body: Body) -> None:
        queue = self.queues[command.stream]
        stream = queue.stream
        command.summary = replace(record, payload=b"")
        command.sent = self._context.now
        command.work = queue.work
        command.not_before = 0
        command.via = "broker" if isinstance(stream.destination, Publish) else "call"
        command.wants_report = stream.done is not None
        revision = ""
        if isinstance(stream.destination, Post):
            revision = command.revision(body.content + "\n".join(body.headers.values()).encode())
        self._save(command)
        self._context.effects.attempts.append(
            Attempt(
                attempt, stream, record.id, record.key, body.content, body.is_json, command.silent,
                revision, body.headers,
            )
        )  # fmt: skip

    def _send_directly(self, command: Command, message: Outgoing) -> None:
        command.move_to(State.SENDING)
        command.attempts = 1
        command.attempt = command.number
        self.attempts[command.number] = command
        self._context.effects.outgoing.append((command.number, message))

    # What the shell reports about an attempt.

    def reach(self, command: Command) -> None:
        """The attempt has reached the destination, so it counts for `rate` and `cooldown`."""
        if command.on_its_way:
            command.on_its_way = False
            self.queues[command.stream].recent.reach(self._context.now, command.key)

    def write(self, command: Command) -> None:
        """The attempt was written to the broker's socket, so no earlier report can be about it."""
        command.written = True
        command.early_report = None

    def accept(self, command: Command, heard: bool) -> None:
        """The broker has accepted the attempt. It was `heard` unless nobody subscribes."""
        if command.wants_report and heard:
            self._await_report(command)
        elif command.wants_report:
            self.refuse(command, UNHEARD)
        elif command.direct:
            self._context.effects.published[command.stream] += heard
            self.forget(command)
        elif heard:
            self.finish(command, _DONE)
        else:  # No report is expected, so the command is gone. The shell counts it as unheard.
            self.queues[command.stream].gate.release_brake(self._context.now)
            self.forget(command)

    def refuse(self, command: Command, cause: str) -> None:
        """The broker would not pass the attempt on, but may do so later."""
        if not command.direct:
            self._miss(command)
            self.finish(command, Result("retry", cause))
        elif command.state is State.SENDING:  # The outbox times its retries.
            command.move_to(State.BACKING_OFF)
            self.refused[command.stream] += 1

    def reject(self, command: Command, cause: str) -> None:
        """The broker will never take the attempt as it is."""
        self._miss(command)
        self._fail(command, Result("failed", cause), keep=command.direct)

    def report(self, command: Command, result: Result, *, named: bool, heard_at: int) -> None:
        """A message has come on the command's `done` topic. A `named` one has the command's id.

        A report without an id may be about anything that the consumer did before. So it counts only
        if the broker had the command first.
        """
        if command.via == "call":
            return  # A program or a post from before a reload is still running.
        if named or command.delivered:
            # After a retry or a restart, nobody knows which attempt the report answers.
            timed = command.attempts == 1 and command.summary is not None
            if command.state is State.SENDING:
                self._withdraw(command)
            self.finish(command, result, max(heard_at - command.sent, 0) if timed else None)
        elif command.written:
            # Reports use another connection, so this one may have overtaken the acknowledgement.
            command.early_report = result

    def finish(self, command: Command, result: Result, took: int | None = None) -> None:
        """End the attempt. The command is then done, has failed, or backs off."""
        queue = self.queues[command.stream]
        # Commit now, or a crash would repeat finished work.
        self._context.urgent |= queue.gate.limits.handler
        command.interruptions = 0
        command.silent |= result.silent
        if result.outcome == "done":
            queue.gate.release_brake(self._context.now)
            self._complete(command, took)
        elif result.outcome == "failed":
            self._fail(command, result)
        else:
            queue.last_cause = result.cause
            queue.gate.brake.failed(self._context.now, command.key)
            self._retry_or_fail(command, result)

    # From SENDING to AWAITING_REPORT.

    def _await_report(self, command: Command) -> None:
        queue = self.queues[command.stream]
        now = self._context.now
        self.reach(command)
        command.move_to(State.AWAITING_REPORT)
        command.delivered = True
        queue.awaiting[command.key] = command
        if queue.last_cause != NO_REPORT:  # The broker was the problem, and now it is not.
            queue.gate.release_brake(now)
        if command.early_report:
            self.report(command, command.early_report, named=False, heard_at=now)
        else:
            command.sent = now
            self._save(command)

    # To BACKING_OFF.

    def _retry_or_fail(self, command: Command, result: Result) -> None:
        now = self._context.now
        stream = self.queues[command.stream].stream
        delay = self._backoff(command.attempts)
        if stream.start_limits.handler:  # A plain publish is retried for as long as it takes.
            left = command.first + stream.retry_for - now
            if left <= 0 or result.retry_after > left:
                self._fail(command, result._replace(cause=f"{result.cause}, past retry_for"))
                return
            delay = max(min(delay, left), result.retry_after)
        self._back_off(command, result.cause, now + delay, now + result.retry_after)
        self._announce(command, "retried", result, retry_in=delay)

    def _back_off(self, command: Command, cause: str | None, until: int, not_before: int) -> None:
        """Schedule another attempt. Without a `cause`, the last one was only replaced."""
        queue = self.queues[command.stream]
        self._end_attempt(command)
        command.move_to(State.BACKING_OFF)
        command.not_before = not_before
        if cause is not None:
            command.cause = cause
            queue.retrying[command.key] = command
        self._save(command)
        queue.gate.retry(self._context.now, command.key, until, (until, command.place[1]))

    def _backoff(self, failures: int) -> int:
        """An exponential delay, with jitter of up to half."""
        longest = min(FIRST_BACKOFF << min(failures - 1, 16), LAST_BACKOFF)
        return self._context.random.randint(longest // 2, longest)

    # To DONE.

    def _complete(self, command: Command, took: int | None) -> None:
        queue = self.queues[command.stream]
        self.forget(command)
        summary = command.summary
        if summary is None:
            self._announce(command, "done", _DONE)
            return
        predicted = round(summary.service_cost / queue.stream.worth)
        self._announce(
            command, "done", _DONE, took=took, predicted=predicted, opened=summary.opened
        )
        # If a reload has changed the destination, the duration says nothing about the new one.
        if took is not None and command.work == queue.work:
            queue.on_done(summary, took)

    def forget(self, command: Command) -> None:
        """Remove a command from memory and from the journal, because it needs no more attempts."""
        self._leave_flight(command)
        command.move_to(State.DONE)
        self._context.changes.drop(command.number)

    # To FAILED, and from it.

    def _fail(self, command: Command, result: Result, *, keep: bool = False) -> None:
        context = self._context
        queue = self.queues.get(command.stream)
        keep = keep or result.cause in CONFIG_CAUSES or not (queue and queue.stream.drop_failed)
        self._leave_flight(command)
        command.move_to(State.FAILED)
        command.cause = result.cause
        command.failed_at = context.now
        command.summary = None
        self._announce(command, "failed", result, kept=keep)
        if not keep:
            context.changes.drop(command.number)
            return
        record = FailureRecord(
            command.number,
            context.now,
            command.attempts,
            result.cause,
            result.output,
            command.first_body,
        )
        command.state_record = context.changes.put(record)
        self.failed.add(command)
        while oldest := self.failed.excess(command.stream):
            self.drop(oldest)
            warning = f"too many failed commands are kept; dropped the oldest, {oldest.id}"
            context.effects.warnings.append((command.stream, warning))

    def requeue(self, failed: Command) -> bool:
        """Give a failed command a fresh start. Returns False if it has nowhere to go."""
        context = self._context
        if not failed.direct and failed.stream not in self.queues:
            return False
        self.failed.remove(failed)
        context.changes.drop(failed.state_record)
        failed.move_to(State.WAITING)
        command = failed.afresh(place=(context.now, failed.place[1]))
        if command.direct:
            context.read(
                command.number, lambda it: self._send_directly(command, self.readdress(it))
            )
        else:
            self._save(command)  # The number of this record keeps its place across a restart.
            self.queues[command.stream].enqueue(command)
        return True

    def drop(self, failed: Command) -> None:
        self.failed.remove(failed)
        self._context.changes.drop(failed.state_record)
        self._context.changes.drop(failed.number)

    # Reloads and restarts.

    def reconfigure(self, streams: Mapping[str, Stream]) -> None:
        """Send every later attempt to the destinations of these streams.

        A reload often follows a fix. So it releases the brake, ends each backoff that the
        destination did not ask for, and retries the direct commands that the broker rejected.
        """
        now = self._context.now
        for stream in streams.values():
            queue = self.queue_for(stream)
            queue.reconfigure(stream, now)
            queue.gate.release_brake(now)
            for command in queue.in_flight.values():
                self._redirect(queue, command)
        for command in [it for it in self.failed if it.direct]:
            self.requeue(command)

    def _redirect(self, queue: CommandQueue, command: Command) -> None:
        now = self._context.now
        if command.work != queue.work:
            command.delivered = False
            if command.via == "broker":  # No report will come on the old topic.
                self._withdraw(command)
                self._back_off(command, None, now, now)
            elif command.state is State.BACKING_OFF:
                command.not_before = now
                self._save(command)
        if command.state is State.BACKING_OFF:
            queue.gate.retry(now, command.key, command.not_before, command.place)

    def remove_stream(self, name: str) -> None:
        """Keep a stream's commands as failed, since the config no longer says where they go."""
        queue = self.queues[name]
        for command in queue.all_commands():
            self._withdraw(command)
            self._fail(command, Result("failed", REMOVED))
        queue.recent.clear()
        del self.queues[name]

    def restore(self, command: Command, stopped: int) -> None:
        """Put back a command from the journal. The last daemon ran until `stopped`.

        A key's command in flight must come before its waiting ones, and those must be in order.
        """
        queue = self.queues.get(command.stream)
        if command.state is State.FAILED:
            self.failed.add(command)
        elif queue is None:
            self._fail(command, Result("failed", REMOVED))
        elif command.state is State.WAITING:
            queue.enqueue(command)
        else:
            queue.in_flight[command.key] = command
            queue.gate.restore_in_flight(command.key)
            command.work = command.work or queue.work  # Format 2 does not record it.
            if command.state is State.SENDING:
                self._interrupt(queue, command, stopped)
            elif command.cause:
                queue.retrying[command.key] = command

    def restore_direct(self, number: int, message: Outgoing) -> None:
        self._send_directly(Command.of_message(number, message), message)

    def _interrupt(self, queue: CommandQueue, command: Command, stopped: int) -> None:
        """Treat the attempt that a restart cut short as a temporary failure.

        The program may be what restarted Tarry. So repeated interruptions back off, and end with
        `retry_for`. The first one is always retried at once, and downtime fails nothing.
        """
        now = self._context.now
        stream = queue.stream
        if not stream.start_limits.handler:
            self._back_off(command, None, now, now)
            return
        command.silent = True
        command.interruptions += 1
        delay = 0
        if command.interruptions > 1 and not isinstance(stream.destination, Publish):
            if stopped >= command.first + stream.retry_for:
                self._fail(command, Result("failed", f"{INTERRUPTED}, past retry_for"))
                return
            delay = self._backoff(command.interruptions - 1)
        self._back_off(command, INTERRUPTED, now + delay, now + delay)
        self._announce(command, "retried", Result("retry", INTERRUPTED), retry_in=delay)

    def readdress(self, message: Outgoing) -> Outgoing:
        """Give a direct command the current config's topic, after the broker refused its own."""
        queue = self.queues.get(message.stream or "")
        if queue is None or len(message.key) != len(queue.stream.key_names):
            return message
        publish = queue.stream.destination
        key = queue.stream.named(message.key)
        if not isinstance(publish, Publish) or any("/" in key[it] for it in publish.topic.names):
            return message
        return replace(message, topic=publish.topic.fill(key))

    # Steps that several transitions share.

    def _miss(self, command: Command) -> None:
        """The attempt never reached the destination, so it gives back its share of the rate."""
        if command.on_its_way:
            command.on_its_way = False
            self.queues[command.stream].recent.miss(self._context.now, command.key)

    def _withdraw(self, command: Command) -> None:
        """Have the shell stop the program or the post, or take the message out of the outbox."""
        if command.attempt is not None:
            self._context.effects.withdrawn.append(command.attempt)

    def _end_attempt(self, command: Command) -> None:
        if command.attempt is None:
            return
        del self.attempts[command.attempt]
        if not command.direct:
            self.reach(command)
            self.queues[command.stream].awaiting.pop(command.key, None)
        command.attempt = command.via = command.early_report = None
        command.wants_report = command.written = False

    def _leave_flight(self, command: Command) -> None:
        """End the command's attempt, so that its key's next command can start."""
        self._end_attempt(command)
        if command.direct:
            self.refused[command.stream] -= command.state is State.BACKING_OFF
            return
        self._context.changes.drop(command.state_record)
        command.state_record = None
        queue = self.queues.get(command.stream)
        if queue and queue.in_flight.get(command.key) is command:
            del queue.in_flight[command.key]
            queue.retrying.pop(command.key, None)
            queue.gate.end(self._context.now, command.key)

    def _save(self, command: Command) -> None:
        changes = self._context.changes
        command.state_record = changes.replace(command.state_record, command.progress())

    def _announce(
        self,
        command: Command,
        outcome: Literal["done", "retried", "failed"],
        result: Result,
        *,
        took: int | None = None,
        predicted: int = 0,
        opened: int = 0,
        retry_in: int = 0,
        kept: bool = False,
    ) -> None:
        """Tell the log, the metrics and the page how an attempt ended."""
        self._context.effects.deliveries.append(
            Delivery(
                command.stream, command.id, outcome, result.cause, result.output, command.attempts,
                took, predicted, opened, retry_in, kept,
            )
        )  # fmt: skip


def _direct_message(
    stream: Stream, key: Key, record: CommandRecord, turns: Turns
) -> Outgoing | None:
    """Build a command's MQTT message. Return None if rendering fails or is slow.

    The caller then puts the command in the queue, which handles both cases.
    """
    publish = stream.destination
    assert isinstance(publish, Publish)
    body = record.payload
    if stream.body or stream.template:
        work = render(stream, record.key, record.payload)
        try:
            rendered = turns.try_now(work) if stream.template else finish(work)
        except BadValueError:
            return None
        if rendered is None:
            return None
        body = rendered.content
    topic = publish.topic.fill(record.key)
    return Outgoing(stream.name, key, topic, body, publish.retain_commands, record.id)
