"""Recovery: the way into the engine for what the journal holds."""

import heapq
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import cast

from tarry.config.settings import Settings, Stream
from tarry.config.stream.read import stored_stream
from tarry.core.values import BadValueError
from tarry.engine.commands.attempt import Result
from tarry.engine.commands.deliveries import REMOVED, Deliveries
from tarry.engine.commands.failed import Failure, Stored
from tarry.engine.context import EngineContext
from tarry.engine.inbound.router import Rejection, Request, Router
from tarry.engine.records import (
    Attempted,
    Cancelled,
    Command,
    Definition,
    Failed,
    Filters,
    Flight,
    Learned,
    Outgoing,
    Pending,
    Row,
    Seen,
    Stamp,
    damaged,
    decode,
)
from tarry.engine.stream_state import StreamState
from tarry.errors import ConfigError


class Recovered:
    """A journal's records, sorted by kind. It is good for one engine, which empties it."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        """`rows` come in the order of their numbers. More may follow through `add`."""
        self.last_number = 0
        self.last_stamp = 0
        self.skew = 0
        self.requests = 0  # how many are pending
        self.filters: list[str] = []
        self.done_filters: list[str] = []
        self.definitions: list[Definition] = []
        self.memories: dict[str, dict[str, str]] = {}
        self.cancelled: set[tuple[str, int, str]] = set()  # stream, stamp, identity
        self.seen: list[tuple[int, Seen]] = []
        self.outbox: list[tuple[int, Outgoing]] = []
        self.commands: dict[int, tuple[Stored, int]] = {}  # by number, with when each was served
        self.flights: dict[int, tuple[int, Flight]] = {}  # by the command's number
        self.failures: list[Failure] = []
        self.attempts: dict[str, list[tuple[int, Attempted]]] = defaultdict(list)
        self.superseded: list[int] = []  # the records that the new engine writes afresh
        # By stream: first stamp, number, data. Decoded, they would take several times the memory.
        self.pending: dict[str, list[tuple[int, int, bytes]]] = defaultdict(list)
        for row in rows:
            self.add(*row)
        self.finish()

    def add(self, number: int, data: bytes) -> None:
        self.last_number = number
        match record := decode(number, data):
            case Outgoing():
                self.outbox.append((number, record))
            case Seen():
                self.seen.append((number, record))
            case Pending():
                self.requests += len(record.requests)
                self.pending[record.stream].append((record.requests[0][0], number, data))
            case Command():
                self.commands[number] = Stored.of(number, record), record.served
            case Flight():
                self.flights[record.command] = number, record
            case Attempted():
                self.attempts[record.stream].append((number, record))
            case Failed() if record.command not in self.commands:
                raise damaged(number, "the command that failed is gone")
            case Failed():
                command, _ = self.commands.pop(record.command)
                failure = Failure(command, record.stamp, record.attempts, record.cause, number)
                self.failures.append(failure)
            case _:
                self._note(record)
                self.superseded.append(number)

    def finish(self) -> None:
        """Check the whole, once every row is in."""
        for stream in self.pending.keys() - {it.stream for it in self.definitions}:
            raise damaged(self.pending[stream][0][1], f"the definition of stream {stream} is gone")

    def restore_commands(
        self, streams: Mapping[str, Stream], deliveries: Deliveries, context: EngineContext
    ) -> None:
        """Give the commands their places again: first those in flight, then the rest in order."""
        for failure in self.failures:
            deliveries.failed.add(failure)
        for name, records in self.attempts.items():
            if name in streams:
                deliveries.queue_for(streams[name]).recent.restore(context.now, records)
            else:
                self.superseded += [number for number, _ in records]
        for command_number, (number, flight) in self.flights.items():
            command, _ = self.commands[command_number]
            if command.stream in streams:
                deliveries.queue_for(streams[command.stream]).restore_flight(
                    command, number, flight
                )
                del self.commands[command_number]
            else:
                self.superseded.append(number)
        for command, served in self.commands.values():
            if command.stream in streams:
                queue = deliveries.queue_for(streams[command.stream])
                queue.add(command)
                queue.gate.enqueue(served, command.key)
            else:
                deliveries.failed.fail(command, Result("failed", REMOVED))

    def refill(self, state: StreamState, context: EngineContext) -> None:
        """Feed a stream's pending requests back into it, with their stamps.

        A gate lets nothing start before the engine's own start, so a held batch stays one.
        """
        stream, router = state.stream, Router([state.stream], judge=False)
        for number, record, at in self.in_order(stream.name):
            stamp, topic, payload = arrival = record.requests[at]
            [request] = router.route(topic, payload)
            batch = None
            if isinstance(request, Request):
                identity = "" if request.id is None else state.identity(request.key, request.id)
                gone = (stream.name, stamp, identity) in self.cancelled
                try:
                    state.restore(request, identity, arrival, cancelled=gone)
                    batch = state.batches.get(request.key)
                except BadValueError as error:
                    request = Rejection.of(stream, error)
            if isinstance(request, Rejection):  # a user's cost function has changed its mind
                context.reject(stamp, request, topic, payload)
            # A policy that learns may now end the batch in the middle of a record.
            if at == len(record.requests) - 1 and not (batch and batch.adopt(number, record)):
                context.changes.drop(number)
        if state.queue:  # a batch must not take its turn at the gate with nothing in it
            for key in [key for key, it in state.batches.items() if it.by_id == {}]:
                state.advance(context.now)
                state.serve(key, context.now, "flush")

    def in_order(self, stream: str) -> Iterator[tuple[int, Pending, int]]:
        """A stream's pending requests by stamp: each one's record number, record and place in it.

        The records of one commit overlap in time, so only those are decoded together.
        """
        stored = self.pending.pop(stream)
        stored.sort(reverse=True)
        begun: list[tuple[int, int, int, Pending]] = []  # by the stamp of the next request
        while stored or begun:
            if stored and (not begun or stored[-1][0] <= begun[0][0]):
                stamp, number, data = stored.pop()
                heapq.heappush(begun, (stamp, number, 0, cast(Pending, decode(number, data))))
                continue
            _, number, at, record = heapq.heappop(begun)
            yield number, record, at
            if at + 1 < len(record.requests):
                heapq.heappush(begun, (record.requests[at + 1][0], number, at + 1, record))

    def _note(self, record: Cancelled | Definition | Learned | Filters | Stamp) -> None:
        match record:
            case Cancelled():
                self.cancelled.add((record.stream, record.stamp, record.id))
            case Definition():
                self.definitions.append(record)
                self.memories.setdefault(record.stream, record.memory)
            case Learned():
                self.memories[record.stream] = record.memory
            case Filters():
                self.filters, self.done_filters = record.filters, record.done
            case Stamp():
                self.last_stamp, self.skew = record.stamp, record.skew


def defined_by(definition: Definition, settings: Settings, context: EngineContext) -> Stream:
    """The stream that took the pending requests, as nearly as it can still be had."""
    name, present = definition.stream, settings.streams.get(definition.stream)
    if present and present.definition == definition.table:
        return present
    try:
        return stored_stream(name, definition.table, settings.folder)
    except ConfigError as error:
        # Its cost function is gone, or no longer loads. The requests are served all the same.
        context.effects.warnings.append((name, f"{error}; its pending requests get a fixed cost"))
        table = json.loads(definition.table) | {"cost": {"model": "fixed", "setup": "1s"}}
        return stored_stream(name, json.dumps(table), settings.folder)
