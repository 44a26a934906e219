"""A journal's records, sorted into what a new engine needs."""

from collections import defaultdict
from collections.abc import Iterable
from operator import itemgetter

from tarry.streams.records import (
    Definition,
    Filters,
    Outgoing,
    Pending,
    Row,
    Seen,
    Stamp,
    decode,
)


class Recovered:
    def __init__(self, rows: Iterable[Row]) -> None:
        """`rows` come in the order of their numbers."""
        self.last_number = 0
        self.last_stamp = 0
        self.filters: list[str] = []
        self.definitions: list[Definition] = []
        self.requests: dict[str, list[tuple[int, str, bytes]]] = defaultdict(list)
        self.cancelled: dict[str, set[tuple[int, str]]] = defaultdict(set)
        self.seen: list[tuple[int, Seen]] = []
        self.outbox: list[tuple[int, Outgoing]] = []
        self.superseded: list[int] = []  # the records that the new engine writes afresh

        for number, record in decode(rows):
            self.last_number = number
            match record:
                case Outgoing():
                    self.outbox.append((number, record))
                    continue
                case Seen():
                    self.seen.append((number, record))
                    continue
                case Pending():
                    self.requests[record.stream] += record.requests
                    self.cancelled[record.stream].update(record.cancelled)
                case Definition():
                    self.definitions.append(record)
                case Filters():
                    self.filters = record.filters
                case Stamp():
                    self.last_stamp = record.stamp
            self.superseded.append(number)
        for requests in self.requests.values():
            requests.sort(key=itemgetter(0))
