"""The `Trace` type, and `read_trace`, which reads one from a file."""

from array import array
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from itertools import pairwise
from typing import IO, cast

from tarry.config.settings import Stream
from tarry.core.costs.model import Footprint
from tarry.core.values import short_repr
from tarry.engine.inbound.router import Key, Request, Router
from tarry.errors import InputError
from tarry.text import counted
from tarry.traces.detect import (
    TIME_COLUMNS,
    USUAL_COLUMNS,
    joined,
    message_columns,
    missing_column,
    open_table,
    time_columns,
)
from tarry.traces.remarks import Remarks
from tarry.traces.rows import LOCATION_COLUMNS, LocationRows, MessageRows
from tarry.traces.source import read_lines
from tarry.traces.stamp import TIME_LENGTH, kind_of
from tarry.traces.tables import Table, column_name
from tarry.traces.times import Fault, Times, are_numbers, read_dates, read_numbers
from tarry.traces.wall_clock import time_zone


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The user's flags that describe the file. Everything else is detected."""

    stream: str | None = None
    time_columns: Sequence[str] = ()
    location_columns: Sequence[str] = ()
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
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
        """The key's parts by name, as in a command. A file's single key column is named "key"."""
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
    """Read a trace. Any problem with the file raises InputError. `say` receives each note."""
    remarks = Remarks(name, say, skip=hints.skip_bad_rows)
    zone = None if hints.time_zone is None else time_zone(hints.time_zone)
    with closing(read_lines(file, hints.encoding, remarks)) as text:
        table, clocks, rows = _open(text, streams, hints, remarks)
        lines, stamps = _gather(table, clocks, rows, remarks)

    def fault(row: int, reason: str) -> None:
        remarks.bad.add(lines[row], reason if stamps[row] else "the time is missing")

    found = _read_times(stamps, hints, zone, table, fault, remarks)
    stamps.clear()
    priced = list(rows.requests())
    times, requests = array("q"), []
    for row, time in zip(found.rows, found.values, strict=True):
        request = priced[row]
        if isinstance(request, ValueError):
            remarks.bad.add(lines[row], str(request))
        else:
            times.append(time)
            requests.append(request)
    if not requests:
        bad = ""
        if remarks.bad.count:
            bad = f", and {counted(remarks.bad.count, 'bad row')}{remarks.bad}"
        raise remarks.error(f"holds no requests for the stream {rows.stream.name}{bad}")
    first, last = (found.shown(end(times), zone) for end in (min, max))
    hint = "; --time-unit names another unit" if found.guessed_unit else ""
    remarks.note(
        f"times are read as {found.format} from {' and '.join(map(short_repr, clocks))}: "
        f"{first} to {last}{hint}"
    )
    remarks.settle()
    trace = _in_order(Trace(rows.stream, times, requests))
    return _without_duplicates(trace, remarks) if trace.stream.fields.id else trace


def _open(
    text: Iterator[str], streams: Mapping[str, Stream], hints: Hints, remarks: Remarks
) -> tuple[Table, list[str], LocationRows | MessageRows]:
    """Return the table, its time columns, and the reader for its other columns."""
    if hints.stream is not None and hints.stream not in streams:
        raise InputError(
            f"the config has no stream {short_repr(hints.stream)}: {', '.join(streams)}"
        )
    candidates = [streams[hints.stream]] if hints.stream else list(streams.values())
    router = Router(streams.values())

    def is_topic(text: str) -> bool:
        """Whether a stream subscribes to this text.

        A filter such as `#` matches any word, so a topic with one level must equal a filter.
        """
        spelled = "/" in text or any(text in stream.filters() for stream in streams.values())
        return spelled and not kind_of(text) and router.route(text, b"")[0].stream is not None

    clocks = [column_name(name) for name in hints.time_columns]
    places = [column_name(name) for name in hints.location_columns]
    others = [*places, *USUAL_COLUMNS]
    named = [name for name in clocks if not name.isdigit()]
    table = open_table(text, named or TIME_COLUMNS, others, is_topic, hints.time_format, remarks)
    for flag, names in (("--time-column", clocks), ("--location-column", places)):
        for name in names:
            if not name or name not in table.columns:
                raise missing_column(name, flag, table, remarks)
    clocks = clocks or time_columns(table, hints.time_unit, hints.time_format, remarks)
    unused = [name for name in (*LOCATION_COLUMNS, "key") if name in table.columns]
    by_location = places or (unused and "topic" not in table.columns)
    columns = None if by_location else message_columns(table, clocks, is_topic, remarks)
    if not columns:
        rest = [name for name in table.columns if name not in clocks]
        if len(rest) == 1 and rest[0].isdigit():
            table.locations = rest
        return table, clocks, LocationRows(table, candidates, places, remarks)
    if unused:
        remarks.note(f"rows are read by topic, so {unused[0]} is not used; see --location-column")
    return table, clocks, MessageRows(table, columns, candidates, router, remarks)


def _gather(
    table: Table, clocks: list[str], rows: LocationRows | MessageRows, remarks: Remarks
) -> tuple[Sequence[int], list[str]]:
    """Pass each row to `rows`. Return the line numbers and raw times of the accepted rows."""
    lines = array("I")
    stamps = []
    last = ""
    width = len(clocks)
    for line, cells in table.rows([*clocks, *rows.columns]):
        stamp = cells[0] if width == 1 else joined(cells[:width])
        stamp = stamp.strip() if stamp else ""
        if len(stamp) > TIME_LENGTH:
            remarks.past_limit(line, f"the time is over {TIME_LENGTH} characters long")
        else:
            try:
                if rows.add(line, cells[width:]):
                    last = last if stamp == last else stamp  # Equal times share one string.
                    lines.append(line)
                    stamps.append(last)
            except ValueError as error:
                remarks.bad.add(line, str(error))
    return lines, stamps


def _read_times(
    stamps: list[str],
    hints: Hints,
    zone: tzinfo | None,
    table: Table,
    fault: Fault,
    remarks: Remarks,
) -> Times:
    if not hints.time_format and (hints.time_unit or are_numbers(stamps)):
        times = read_numbers(stamps, hints.time_unit, zone, table.delimiter, fault, remarks)
        times.guessed_unit = not hints.time_unit
    else:
        times = read_dates(stamps, hints.time_format, zone, fault, remarks)
    times.drop_unset(stamps, fault, remarks)
    return times


def _in_order(trace: Trace) -> Trace:
    times, requests = trace.times, trace.requests
    if any(later < earlier for earlier, later in pairwise(times)):
        order = sorted(range(len(times)), key=times.__getitem__)
        times = array("q", (times[row] for row in order))
        requests = [requests[r] for r in order]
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
