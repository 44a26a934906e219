"""A trace: one stream's requests in order of time, read from a file as people have them."""

from array import array
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import IO, cast

from tarry.config.settings import Stream
from tarry.core.costs.model import Footprint
from tarry.core.values import short_repr
from tarry.engine.inbound.router import Key, Request, Router
from tarry.errors import InputError
from tarry.replay.read.remarks import Remarks
from tarry.replay.read.rows import LOCATION_COLUMNS, LocationRows, MessageRows, missing_column
from tarry.replay.read.source import read_lines
from tarry.replay.read.tables import Table, column_name, open_table
from tarry.replay.read.times import time_reader
from tarry.text import counted

_TIME_COLUMNS = ("time", "timestamp", "@timestamp", "datetime", "received_at", "ts", "tst")


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user said of the file. The rest is worked out."""

    stream: str | None = None
    time_columns: Sequence[str] = ()
    location_columns: Sequence[str] = ()
    time_unit: str | None = None
    time_format: str | None = None
    encoding: str | None = None
    skip_bad_rows: bool = False


@dataclass(frozen=True)
class Trace:
    """One stream's requests, in order of time."""

    stream: Stream
    times: Sequence[int]  # in microseconds from the first request
    requests: Sequence[Request]

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def rows_by_key(self) -> Mapping[Key, Sequence[int]]:
        rows: dict[Key, array[int]] = {}
        for row, request in enumerate(self.requests):
            if request.key not in rows:
                rows[request.key] = array("I")
            rows[request.key].append(row)
        return rows

    def named(self, key: Hashable) -> dict[str, str]:
        """A key as commands have it. A trace's own key column stands for all of its parts."""
        parts, names = cast(Key, key), self.stream.key_names
        return dict(zip(names if len(names) == len(parts) else ["key"], parts, strict=False))

    def of_key(self, key: Key) -> Iterator[tuple[int, Footprint]]:
        return ((self.times[row], self.requests[row].footprint) for row in self.rows_by_key[key])


def read_trace(
    file: IO[bytes],
    name: str,
    streams: Mapping[str, Stream],
    hints: Hints,
    say: Callable[[str], None],
) -> Trace:
    """Raises InputError, and nothing else, for whatever the file holds. `say` gets each guess."""
    remarks = Remarks(name, say)
    table, clocks, rows = _open(file, streams, hints, remarks)
    lines, stamps = array("I"), []
    width = len(clocks)
    for line, cells in table.rows([*clocks, *rows.columns]):
        try:
            if rows.add(line, cells[width:]):
                lines.append(line)
                stamp = cells[0] if width == 1 else " ".join(filter(None, cells[:width]))
                stamps.append(stamp.strip() if stamp else "")
        except ValueError as error:
            remarks.bad.add(line, str(error))

    read_time = time_reader(
        stamps,
        unit=hints.time_unit,
        pattern=hints.time_format,
        delimiter=table.delimiter,
        remarks=remarks,
    )
    times, requests = array("q"), []
    for line, stamp, request in zip(lines, stamps, rows.requests(), strict=True):
        try:
            if not stamp:
                raise ValueError("the time is missing")
            time = read_time(stamp)
        except ValueError as error:
            request = error
        if isinstance(request, ValueError):
            remarks.bad.add(line, str(request))
        else:
            times.append(time)
            requests.append(request)
    remarks.settle(skip=hints.skip_bad_rows)
    if not requests:
        raise remarks.error(f"holds no requests for the stream {rows.stream.name}")
    del stamps
    trace = _in_order(Trace(rows.stream, times, requests))
    return _without_duplicates(trace, remarks) if trace.stream.fields.id else trace


def _open(
    file: IO[bytes], streams: Mapping[str, Stream], hints: Hints, remarks: Remarks
) -> tuple[Table, list[str], LocationRows | MessageRows]:
    """The table, its time columns, and what reads the others."""
    if hints.stream is not None and hints.stream not in streams:
        raise InputError(
            f"the config has no stream {short_repr(hints.stream)}: {', '.join(streams)}"
        )
    candidates = [streams[hints.stream]] if hints.stream else list(streams.values())
    clocks = [column_name(name) for name in hints.time_columns]
    places = [column_name(name) for name in hints.location_columns]
    table = open_table(
        read_lines(file, hints.encoding, remarks),
        clocks or _TIME_COLUMNS,
        [*places, *LOCATION_COLUMNS, *MessageRows.columns, "key"],
        remarks,
    )
    clocks = clocks or [next((name for name in _TIME_COLUMNS if name in table.columns), "time")]
    for flag, names in (("--time-column", clocks), ("--location-column", places)):
        for name in names:
            if not name or name not in table.columns:
                raise missing_column(name, flag, table, remarks)
    if places or "topic" not in table.columns:
        return table, clocks, LocationRows(table, candidates, places, remarks)
    if unused := [name for name in (*LOCATION_COLUMNS, "key") if name in table.columns]:
        remarks.note(f"rows are read by topic, so {unused[0]} is not used; see --location-column")
    return table, clocks, MessageRows(table, candidates, Router(streams.values()), remarks)


def _in_order(trace: Trace) -> Trace:
    times, requests = trace.times, trace.requests
    if any(later < earlier for earlier, later in pairwise(times)):
        order = sorted(range(len(times)), key=times.__getitem__)
        times, requests = array("q", (times[row] for row in order)), [requests[r] for r in order]
    first = times[0]
    return Trace(trace.stream, array("q", (time - first for time in times)), requests)


def _without_duplicates(trace: Trace, remarks: Remarks) -> Trace:
    accepted: dict[tuple[Key, str], int] = {}
    by_key = trace.stream.dedupe_by == "key"
    times, requests = array("q"), []
    for time, request in zip(trace.times, trace.requests, strict=True):
        if request.id is not None:
            name = request.key if by_key else (), str(request.id)
            earlier = accepted.get(name)
            if earlier is not None and time - earlier <= trace.stream.dedupe_window:
                continue
            accepted[name] = time
        times.append(time)
        requests.append(request)
    if duplicates := len(trace) - len(times):
        remarks.note(f"left out {counted(duplicates, 'duplicate')}, as the daemon would")
    return Trace(trace.stream, times, requests)
