"""Recovery: rebuilding the engine's state from the journal.

A restart is a recovery followed by a reload. Recovery puts back exactly what the last daemon had,
under the config that it had. The reload then applies whatever has changed in the config.
"""

import heapq
import json
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import cast

from tarry.config.settings import Settings, Stream
from tarry.config.stream.read import stored_stream
from tarry.core.values import BadValueError
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.commands.state import Command, State
from tarry.engine.context import EngineContext
from tarry.engine.inbound.router import Key, Rejection, Request, Router
from tarry.engine.records import (
    Attempted,
    Cancelled,
    CommandRecord,
    Definition,
    FailureRecord,
    Filters,
    Flushed,
    Learned,
    Outgoing,
    Pending,
    ProgressRecord,
    Row,
    Seen,
    Stamp,
    damaged,
    decode,
)
from tarry.engine.stream_state import StreamState
from tarry.errors import ConfigError


class Recovered:
    """A journal's records, sorted by kind. The engine that uses them also removes them."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        """`rows` must be in the order of their numbers. More may follow through `add`."""
        self.last_number = 0
        self.last_stamp = 0
        self.skew = 0
        self.requests = 0  # The number of pending requests.
        self.filters: list[str] = []
        self.done_filters: list[str] = []
        self.definitions: dict[str, list[Definition]] = defaultdict(list)  # By stream.
        self.memories: dict[str, dict[str, str]] = {}
        self.seen: list[tuple[int, Seen]] = []
        self.failed: list[Command] = []
        self.commands: dict[int, Command] = {}  # By record number, in the order of the queues.
        self.superseded: list[int] = []  # The records that the new engine writes again.
        # By stream: the first stamp, the number and the bytes of each record. Decoded, they would
        # take several times the memory.
        self.pending: dict[str, list[tuple[int, int, bytes]]] = defaultdict(list)
        self._outbox: dict[int, Outgoing] = {}  # By record number.
        self._attempts: dict[str, list[tuple[int, Attempted]]] = defaultdict(list)
        self._cancelled: set[tuple[str, int, str]] = set()  # The stream, stamp and identity.
        self._flushed: dict[str, dict[Key, tuple[int, int]]] = defaultdict(dict)  # Stamp, number.
        for row in rows:
            self.add(*row)
        self.finish()

    @property
    def outbox(self) -> list[tuple[int, Outgoing]]:
        """The messages that the broker has not yet accepted, with their record numbers."""
        return [*self._outbox.items()]

    def add(self, number: int, data: bytes) -> None:
        self.last_number = number
        record = decode(number, data)
        match record:
            case Outgoing():
                self._outbox[number] = record
            case Seen():
                self.seen.append((number, record))
            case Pending():
                self.requests += len(record.requests)
                self.pending[record.stream].append((record.requests[0][0], number, data))
            case Flushed():
                self._flushed[record.stream][record.key] = (record.stamp, number)
            case CommandRecord():
                self.commands[number] = Command.of(number, record)
            case ProgressRecord():
                # A command that was retried by hand joined its queue when this record was written.
                command = self._take_command(number, record.command)
                command.restore_progress(number, record)
                self.commands[command.number] = command
            case FailureRecord():
                command = self._take_command(number, record.command)
                command.restore_failure(number, record)
                self.failed.append(command)
            case Attempted():
                self._attempts[record.stream].append((number, record))
            case _:
                self._note(record)
                self.superseded.append(number)

    def finish(self) -> None:
        """Check that the records are consistent, after every row has been added."""
        for stream in self.pending.keys() - self.definitions.keys():
            raise damaged(self.pending[stream][0][1], f"the definition of stream {stream} is gone")

    def restore_commands(self, commands: Lifecycle, context: EngineContext) -> None:
        """Put every command back in its state. The streams' queues must already exist."""
        for number, message in self._outbox.items():
            if message.stream is None:
                context.send_notice(number, message)
            else:
                commands.restore_direct(number, message)
        self._outbox.clear()
        for name, records in self._attempts.items():
            if name in commands.queues:
                commands.queues[name].recent.restore(context.now, records)
            else:
                self.superseded += [number for number, _ in records]
        in_flight_first = sorted(self.commands.values(), key=lambda it: it.state is State.WAITING)
        for command in (*self.failed, *in_flight_first):
            commands.restore(command, self.last_stamp)

    def restore_batches(
        self, state: StreamState, reloads: Iterable[tuple[int, Stream]], context: EngineContext
    ) -> None:
        """Feed a stream's pending requests back into it, with their stamps and deadlines.

        `reloads` has the time and the config of each reload since the oldest batch opened. A gate
        lets nothing start before the engine's own start, so a held batch stays one batch.
        """
        name = state.stream.name
        router = Router([state.stream], judge=False)
        flushed = self._flushed.pop(name, {})
        later = deque(reloads)
        for number, record, at in self.in_order(name):
            stamp, topic, payload = arrival = record.requests[at]
            while later and later[0][0] < stamp:
                since, stream = later.popleft()
                state.reconfigure(stream, since)
            [request] = router.route(topic, payload)
            batch = None
            if isinstance(request, Request):
                identity = "" if request.id is None else state.identity(request.key, request.id)
                cancelled = (name, stamp, identity) in self._cancelled
                due = record.due
                if request.key in flushed:
                    due = (flushed[request.key][0], "flush", "hastened")
                try:
                    state.restore(request, identity, arrival, due, cancelled)
                    batch = state.batches.get(request.key)
                except BadValueError as error:
                    request = Rejection.of(state.stream, error)
            if isinstance(request, Rejection):  # A user's cost function now refuses this request.
                context.reject(stamp, request, topic, payload)
            # Formats 1 and 2 store no deadlines, so a batch may now end in the middle of a record.
            if at == len(record.requests) - 1 and not (batch and batch.adopt(number, record)):
                context.changes.drop(number)
        for since, stream in later:
            state.reconfigure(stream, since)
        for key, (_, number) in flushed.items():
            if key in state.batches:
                state.batches[key].records.append(number)
            else:
                context.changes.drop(number)
        if state.scheduler.gate:  # A batch must not take its turn at the gate with nothing in it.
            for key in [key for key, it in state.batches.items() if it.by_id == {}]:
                state.advance(context.now)
                state.serve(key, context.now, "flush")

    def in_order(self, stream: str) -> Iterator[tuple[int, Pending, int]]:
        """A stream's pending requests by stamp: each one's record number, record and place in it.

        The records of one commit overlap in time, so only those are decoded together.
        """
        stored = self.pending.pop(stream)
        stored.sort(reverse=True)
        # Ordered by the stamp of each record's next request.
        begun: list[tuple[int, int, int, Pending]] = []
        while stored or begun:
            if stored and (not begun or stored[-1][0] <= begun[0][0]):
                stamp, number, data = stored.pop()
                heapq.heappush(begun, (stamp, number, 0, cast(Pending, decode(number, data))))
                continue
            _, number, at, record = heapq.heappop(begun)
            yield number, record, at
            if at + 1 < len(record.requests):
                heapq.heappush(begun, (record.requests[at + 1][0], number, at + 1, record))

    def _take_command(self, number: int, command: int) -> Command:
        """Remove the command that record `number` is about."""
        if command in self._outbox:
            return Command.of_message(command, self._outbox.pop(command))
        if command not in self.commands:
            raise damaged(number, "the command that it refers to is gone")
        return self.commands.pop(command)

    def _note(self, record: Cancelled | Definition | Learned | Filters | Stamp) -> None:
        match record:
            case Cancelled():
                self._cancelled.add((record.stream, record.stamp, record.id))
            case Definition():
                self.definitions[record.stream].append(record)
                self.memories.setdefault(record.stream, record.memory)
            case Learned():
                self.memories[record.stream] = record.memory
            case Filters():
                self.filters, self.done_filters = record.filters, record.done
            case Stamp():
                self.last_stamp, self.skew = record.stamp, record.skew


def defined_by(definition: Definition, settings: Settings, context: EngineContext) -> Stream:
    """Rebuild the stream that accepted the pending requests, as closely as is still possible."""
    name = definition.stream
    present = settings.streams.get(definition.stream)
    if present and present.definition == definition.table:
        return present
    try:
        return stored_stream(name, definition.table, settings.folder)
    except ConfigError as error:
        # Its cost function is gone, or no longer loads. The requests are served all the same.
        context.effects.warnings.append((name, f"{error}; its pending requests get a fixed cost"))
        table = json.loads(definition.table) | {"cost": {"model": "fixed", "setup": "1s"}}
        return stored_stream(name, json.dumps(table), settings.folder)
