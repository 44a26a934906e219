"""Recovery: the way into the engine for what the journal holds."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import cast

from tarry.core.values import BadValueError
from tarry.engine.context import EngineContext
from tarry.engine.inbound.router import Rejection, Request, Router
from tarry.engine.records import (
    Cancelled,
    Definition,
    Filters,
    Outgoing,
    Pending,
    Row,
    Seen,
    Stamp,
    damaged,
    decode,
)
from tarry.engine.stream_state import StreamState


class Recovered:
    """A journal's records, sorted by kind. It is good for one engine, which empties it."""

    def __init__(self, rows: Iterable[Row]) -> None:
        """`rows` come in the order of their numbers."""
        self.last_number = 0
        self.last_stamp = 0
        self.requests = 0  # how many are pending
        self.filters: list[str] = []
        self.definitions: list[Definition] = []
        self.cancelled: set[tuple[str, int, str]] = set()  # stream, stamp, id
        self.seen: list[tuple[int, Seen]] = []
        self.outbox: list[tuple[int, Outgoing]] = []
        self.superseded: list[int] = []  # the records that the new engine writes afresh
        # By stream: first stamp, number, data. Decoded, they would take several times the memory.
        self.pending: dict[str, list[tuple[int, int, bytes]]] = defaultdict(list)

        for number, data in rows:
            self._sort(number, data)
            self.last_number = number
        for stream in self.pending.keys() - {it.stream for it in self.definitions}:
            raise damaged(self.pending[stream][0][1], f"the definition of stream {stream} is gone")

    def refill(self, state: StreamState, context: EngineContext) -> None:
        """Feed a stream's pending requests back into it, with their stamps."""
        stream, router = state.stream, Router([state.stream])
        for number, record, at in self.in_order(stream.name):
            stamp, topic, payload = arrival = record.requests[at]
            request, batch = router.route(topic, payload), None
            if isinstance(request, Request):
                gone = (stream.name, stamp, str(request.id)) in self.cancelled
                try:
                    state.restore(request, arrival, cancelled=gone)
                    batch = state.batches.get(request.key)
                except BadValueError as error:
                    request = Rejection.of(stream, error)
            if isinstance(request, Rejection):  # a user's cost function has changed its mind
                context.reject(stamp, request, topic, payload)
            # A policy that learns may now end the batch in the middle of a record.
            if at == len(record.requests) - 1 and not (batch and batch.adopt(number, record)):
                context.changes.drop(number)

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

    def _sort(self, number: int, data: bytes) -> None:
        match record := decode(number, data):
            case Outgoing():
                return self.outbox.append((number, record))
            case Seen():
                return self.seen.append((number, record))
            case Pending():
                self.requests += len(record.requests)
                return self.pending[record.stream].append((record.requests[0][0], number, data))
            case Cancelled():
                self.cancelled.add((record.stream, record.stamp, record.id))
            case Definition():
                self.definitions.append(record)
            case Filters():
                self.filters = record.filters
            case Stamp():
                self.last_stamp = record.stamp
        return self.superseded.append(number)
