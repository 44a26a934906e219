"""Turn rows into requests. A row contains either a location or an MQTT message."""

from base64 import b64decode
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import msgspec

from tarry.config.settings import Stream
from tarry.core.costs.line import Line
from tarry.core.costs.resources import Coverage, Fixed, Tree
from tarry.core.values import short_repr
from tarry.engine.inbound.router import Filtered, Request, Router, locate
from tarry.text import counted
from tarry.traces.detect import missing_column
from tarry.traces.recording import unguarded
from tarry.traces.remarks import Faults, Remarks
from tarry.traces.stamp import is_number, number_reader
from tarry.traces.tables import Table, column_name

TOPIC_LENGTH = 65_535  # characters in a topic
CELL_LENGTH = 2**20  # characters in a row's location and key together
LOCATION_TEXT = 2**29  # characters in all distinct locations and keys

LOCATION_COLUMNS = {"node": Tree, "position": Line, "resources": Coverage, "location": object}

Cells = Sequence[str | None]

_TRUE = frozenset(("1", "true", "t", "yes"))
_list = msgspec.json.Decoder(list[str | int]).decode


class LocationRows:
    """Rows that have a location, and perhaps a key.

    They are priced after all have been read, because the whole column decides the decimal mark.
    """

    def __init__(
        self,
        table: Table,
        streams: Sequence[Stream],
        named: Sequence[str],
        remarks: Remarks,
    ) -> None:
        self.stream = stream = _fitting(table, streams, remarks)
        self._places = list(named) or _location_column(table, stream, remarks)
        keys = [column_name(name) for name in stream.key_names]
        if not keys or not {*keys} <= {*table.columns}:
            keys = ["key"]
        self.columns = [*self._places, *keys]
        self._delimiter = table.delimiter
        self._remarks = remarks
        self._length = 0
        self._seen: dict[tuple[str | None, ...], tuple[str | None, ...]] = {}
        self._rows: list[tuple[str | None, ...]] = []

    def add(self, line: int, cells: Cells) -> bool:
        row = tuple(cells)
        known = self._seen.get(row)
        if known is None:
            length = sum(map(len, filter(None, row)))
            if length > CELL_LENGTH:
                problem = f"the location or key is over {CELL_LENGTH:,} characters long"
                self._remarks.past_limit(line, problem)
                return False
            self._length += length
            if self._length > LOCATION_TEXT:
                raise self._remarks.error(
                    f"its distinct locations and keys are over {LOCATION_TEXT:,} "
                    "characters in all; replay a part of it"
                )
            known = self._seen[row] = row
        self._rows.append(known)
        return True

    def requests(self) -> Iterator[Request | ValueError]:
        depth, stream = len(self._places), self.stream
        keyed = any(any(row[depth:]) for row in self._seen)
        if stream.key_names and not keyed:
            self._remarks.note("there is no key column, so all rows share one key")
        if keyed and not stream.key_names:
            self._remarks.note(f"each key is batched separately, though {stream.name} has no keys")
        if depth and self._seen and not any(any(row[:depth]) for row in self._seen):
            self._remarks.note(f"{self._places[0]} is empty in every row; see --location-column")
        location, remembered = self._location_reader(), lru_cache(65_536)
        footprint = remembered(lambda cells: locate(stream, location(cells)))
        key = remembered(lambda cells: tuple((cell or "").strip() for cell in cells if keyed))
        priced: dict[tuple[str | None, ...], Request | ValueError] = {}
        while self._seen:
            row, _ = self._seen.popitem()
            try:
                priced[row] = Request(stream, key(row[depth:]), footprint(row[:depth]))
            except ValueError as error:
                priced[row] = ValueError(*error.args)  # Drop the traceback, to save memory.
        return map(priced.__getitem__, self._rows)

    def _location_reader(self) -> Callable[[tuple[str | None, ...]], Any]:
        model, named = self.stream.cost, self.stream.locations
        several = isinstance(model, Coverage) or self._places == ["resources"]
        plain: Callable[[str], str] | None = None
        if self._places and (isinstance(model, Line) or self._places == ["position"]):
            column = ((row[0] or "").strip() for row in self._seen)
            plain = number_reader(column, "position", self._delimiter, self._remarks)

        def location(cells: tuple[str | None, ...]) -> Any:
            if isinstance(model, Fixed):
                return ""
            if None in cells:
                raise ValueError(f"{self._places[cells.index(None)]} is missing")
            parts = [part for cell in cells for part in self._parts(cell or "", several)]
            if several:
                return parts
            text = "/".join(parts)
            if text not in named and text.strip("/") in named:
                return text.strip("/")
            if plain and text not in named and is_number(text):
                return Decimal(plain(text))
            return text

        return location

    def _parts(self, cell: str, several: bool) -> list[str]:
        if self._delimiter is None and cell.startswith("{"):
            raise ValueError(f"a location is text, a number or a list, not {short_repr(cell)}")
        if cell.startswith(('["', "[]")) or (self._delimiter is None and cell.startswith("[")):
            try:
                return [str(part) for part in _list(cell)]
            except msgspec.DecodeError:
                raise ValueError(
                    f"the location {short_repr(cell)} is not a list of names"
                ) from None
        parts = [part.strip() for part in (cell.split(";") if several else [cell])]
        if any("\n" in part or "\r" in part for part in parts):
            raise ValueError(f"the location {short_repr(cell)} spans lines; check its quotes")
        return [part for part in parts if part]


class MessageRows:
    """Rows of topic and payload, which go through the daemon's router."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        streams: Sequence[Stream],
        router: Router,
        remarks: Remarks,
    ) -> None:
        self.columns = columns
        self._streams = streams
        self._router = router
        self._remarks = remarks
        # Only `tarry record` preserves whitespace exactly, and guards cells against formulas.
        recorded = "payload_base64" in table.columns
        self._text: Callable[[str], str] = unguarded if recorded else str.strip
        if table.delimiter is None:
            self._text = str
        self._counts: Counter[Stream | None] = Counter()
        self._retained = self._filtered = 0
        self._doubt: str | None = None
        self._rejected = Faults()
        self._requests: list[Request] = []

    def add(self, line: int, cells: Cells) -> bool:
        """Add a row, and return whether it is a request. Raise ValueError if it is no message."""
        clean = self._text
        topic = clean(cells[0] or "")
        text = clean(cells[1] or "")
        encoded = clean(cells[2] or "")
        if not topic:
            raise ValueError("the topic is missing")
        if len(topic) > TOPIC_LENGTH:
            problem = f"the topic is over {TOPIC_LENGTH:,} characters long"
            self._remarks.past_limit(line, problem)
            return False
        try:
            payload = b64decode(encoded, validate=True) if encoded else text.encode()
        except ValueError:
            raise ValueError("payload_base64 is not base64") from None
        verdicts = self._router.route(topic, payload)
        if len(verdicts) > 1:  # Streams share the filter. The row is not left out for the others.
            verdicts = [it for it in verdicts if it.stream in self._streams] or verdicts[:1]
        for verdict in verdicts:
            self._counts[verdict.stream] += 1
        routed = verdicts[0]  # With more than one, `stream` asks the user to choose.
        if not routed.stream or routed.stream not in self._streams:
            return False
        if cells[3] and cells[3].strip().lower() in _TRUE and not routed.stream.accept_retained:
            self._retained += 1
        elif isinstance(routed, Request):
            self._requests.append(routed)
            return True
        elif isinstance(routed, Filtered):
            self._filtered += 1
            self._doubt = self._doubt or routed.doubt
        else:
            self._rejected.add(line, routed.text)
        return False

    @property
    def stream(self) -> Stream:
        found = [stream for stream in self._streams if self._counts[stream]]
        if len(found) > 1:
            each = ", ".join(f"{s.name} ({counted(self._counts[s], 'row')})" for s in found)
            raise self._remarks.error(f"choose one of its streams with --stream: {each}")
        return (found or self._streams)[0]

    def requests(self) -> Iterator[Request | ValueError]:
        chosen = self.stream
        for stream, count in self._counts.items():
            if stream is not chosen:
                whose = f"of the stream {stream.name}" if stream else "that no stream subscribes to"
                self._remarks.note(f"left out {counted(count, 'row')} {whose}")
        if self._retained:
            rows = counted(self._retained, "retained message")
            self._remarks.note(f'left out {rows}, as the stream has retained = "ignore"')
        if self._filtered:
            doubt = f"; for some, {self._doubt}" if self._doubt else ""
            rows = counted(self._filtered, "row")
            self._remarks.note(f"left out {rows} that `when` does not take{doubt}")
        if count := self._rejected.count:
            rows = counted(count, "row")
            self._remarks.note(f"left out {rows} that the daemon would reject{self._rejected}")
        return iter(self._requests)


def _fitting(table: Table, streams: Sequence[Stream], remarks: Remarks) -> Stream:
    kinds = tuple(kind for name, kind in LOCATION_COLUMNS.items() if name in table.columns)
    fitting = [stream for stream in streams if isinstance(stream.cost, kinds)] or streams
    if len(fitting) > 1:
        names = ", ".join(stream.name for stream in fitting)
        raise remarks.error(f"choose a stream for it with --stream: {names}")
    return fitting[0]


def _location_column(table: Table, stream: Stream, remarks: Remarks) -> list[str]:
    present = [name for name in LOCATION_COLUMNS if name in table.columns]
    suited = [name for name in present if isinstance(stream.cost, LOCATION_COLUMNS[name])]
    if isinstance(stream.cost, Fixed):
        return []
    if not present and table.locations:
        named = " and ".join(map(short_repr, table.locations))
        remarks.note(f"locations are read from {named}; --location-column names another column")
        return list(table.locations)
    if not present:
        raise missing_column("location", "--location-column", table, remarks)
    chosen = (suited or present)[0]
    if len(present) > 1 or (not suited and isinstance(stream.cost, Tree | Line | Coverage)):
        remarks.note(f"locations are read from {chosen}; --location-column names another column")
    return [chosen]
