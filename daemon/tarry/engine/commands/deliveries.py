"""Every stream's command queue, and the answers that come back from outside."""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial

from tarry.config.settings import Stream
from tarry.config.shards import Shard
from tarry.config.stream.destination import Publish
from tarry.engine.commands.attempt import OUTPUT_BYTES, Result
from tarry.engine.commands.failed import FailedCommands, Failure, Stored
from tarry.engine.commands.queue import CommandQueue, InFlight
from tarry.engine.context import EngineContext
from tarry.engine.effects import Delivery
from tarry.engine.inbound.payload import parse
from tarry.engine.inbound.router import Router
from tarry.engine.records import Outgoing

REMOVED = "its stream is no longer in the config"


class Deliveries:
    """The commands that are not yet done.

    Answers come at any moment, so each waits for `answer`, which gives it a stamp.
    """

    def __init__(self, context: EngineContext, shard: Shard | None) -> None:
        self.queues: dict[str, CommandQueue] = {}
        self.failed = FailedCommands(context)
        self.done_filters: dict[str, list[str]] = {}  # by stream
        self.stopping = False
        self._context = context
        self._shard_value = shard.value if shard else None
        self._router = Router([])
        self._attempts: dict[int, InFlight] = {}
        self._answers: deque[Callable[[], InFlight | None]] = deque()
        self._heard: Collection[str] | None = None

    @property
    def has_answers(self) -> bool:
        return bool(self._answers)

    def queue_for(self, stream: Stream) -> CommandQueue:
        if stream.name not in self.queues:
            queue = CommandQueue(stream, self._context, self.failed, self._attempts)
            self.queues[stream.name] = queue
        return self.queues[stream.name]

    def configure(self, streams: Mapping[str, Stream], router: Router) -> None:
        """From here on every command goes where these streams say."""
        for name in self.queues.keys() - streams.keys():
            self.queues.pop(name).abandon(REMOVED)
        for name, queue in self.queues.items():
            old, queue.stream = queue.stream, streams[name]
            if _destination(old) != _destination(queue.stream):
                # No report will come on an old topic, and a mended address needs no backoff.
                for flight in queue.flights.values():
                    if flight.awaits_report or (flight.attempt is None and flight.cause):
                        queue.retry_at(flight, self._context.now)
        self._router, value = router, self._shard_value
        self.done_filters = {n: it.done_filters(value) for n, it in streams.items() if it.done}
        self.listen(self._heard)

    def listen(self, filters: Collection[str] | None) -> None:
        """Start no command whose report would go unheard. None is to hear all."""
        self._heard = filters
        for name, queue in self.queues.items():
            wanted = self.done_filters.get(name, ())
            deaf = filters is not None and any(it not in filters for it in wanted)
            queue.gate.change(
                self._context.now, queue.stream.start_limits, paused=deaf or self.stopping
            )

    def stop(self) -> None:
        """Start nothing more, since the daemon would only have to end it."""
        self.stopping = True
        self.listen(self._heard)

    def reached(self, attempt: int) -> None:
        self._later(attempt, CommandQueue.reach)

    def finished(self, attempt: int, result: Result, took: int) -> None:
        self._later(attempt, partial(CommandQueue.finish, result=result, took=took))

    def delivered(self, number: int, heard: bool) -> None:
        if number in self._context.published:
            self._context.published.remove(number)
            self._later(number, partial(CommandQueue.published, heard=heard))
        else:
            self._context.changes.drop(number)

    def set_aside(self, number: int, message: Outgoing, cause: str) -> None:
        context = self._context
        if number in context.published:
            context.published.remove(number)
            self._later(number, partial(CommandQueue.finish, result=Result("failed", cause)))
            return
        stream = message.stream or ""
        # Format 1 has no `id`, but every command of that time begins with one.
        command_id = message.id or message.payload.split(b'"', 4)[3].decode()
        command = Stored(number, stream, command_id, message.key, len(message.payload))
        self.failed.add(Failure(command, context.now, 1, cause, None))
        context.effects.deliveries.append(Delivery(stream, command_id, "failed", cause, kept=True))

    def hear(self, stamp: int, topic: str, payload: bytes) -> None:
        """Take a message on a `done` topic."""
        self._answers.append(partial(self._on_report, stamp, topic, payload))

    def answer(self) -> set[str]:
        """Act on the answers so far, and give the streams that they were for."""
        streams = set()
        while self._answers:
            if flight := self._answers.popleft()():
                streams.add(flight.command.stream)
        return streams

    def retry(self, failure: Failure, stream: Stream | None) -> bool:
        """Give a failed command the last place of its key, if it has anywhere to go."""
        context, command = self._context, failure.command
        if failure.record is None:
            number = command.number
            context.read(number, lambda it: context.effects.outgoing.append((number, it)))
        elif stream is None:
            return False
        else:
            queue = self.queue_for(stream)
            queue.add(command)
            queue.gate.enqueue(context.now, command.key)
        self.failed.forgive(failure)
        return True

    def _later(self, attempt: int, act: Callable[[CommandQueue, InFlight], None]) -> None:
        def answer() -> InFlight | None:
            if flight := self._attempts.get(attempt):  # else the answer is late, or a second one
                act(flight.queue, flight)
            return flight

        self._answers.append(answer)

    def _on_report(self, stamp: int, topic: str, payload: bytes) -> InFlight | None:
        found = self._router.report(topic)
        flight = found and self.queues[found[0].name].flights.get(found[1])
        if not flight or flight.published is None or stamp < flight.published:
            return None
        report = {}
        with suppress(ValueError):
            report = document if isinstance(document := parse(payload), dict) else {}
        if report.get("command", flight.command.id) != flight.command.id:
            return None
        if report.get("ok") is False:
            said = payload[:OUTPUT_BYTES].decode(errors="replace")
            flight.queue.finish(flight, Result("failed", 'the consumer said "ok": false', said))
        else:  # after a restart or a retry, nobody knows which attempt this answers
            first = flight.attempts == 1 and flight.summary
            flight.queue.finish(
                flight, Result("done"), max(stamp - flight.sent, 0) if first else None
            )
        return flight


def _destination(stream: Stream) -> tuple[object, ...]:
    if isinstance(stream.destination, Publish):
        return stream.meaning["publish"], stream.meaning["done"]
    return (stream.destination,)
