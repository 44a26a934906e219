"""Detect a file's format from its first lines, and which columns hold the time and the message."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, dropwhile, islice

from tarry.core.values import short_repr
from tarry.errors import InputError
from tarry.text import counted
from tarry.traces.captures import NO_TIMES, IsTopic, begins_with_topic, find_capture, read_capture
from tarry.traces.json_rows import read_json
from tarry.traces.line_times import leading_time
from tarry.traces.logs import read_extended_log, read_known_log, read_timed_lines
from tarry.traces.remarks import Remarks
from tarry.traces.stamp import Kind, find_clock, fits_format, kind_of
from tarry.traces.tables import (
    DELIMITERS,
    Layout,
    Lines,
    Table,
    cells_of,
    column_name,
    layout_by_content,
    named_header,
    peek,
    read_delimited,
    read_printed,
    read_spaced,
)

_COMMA_FRACTION = re.compile(r"[^,]*:\d\d,\d{3}[ \]]")  # as in Python and Java logs

TIME_COLUMNS = ("time", "timestamp", "@timestamp", "datetime", "received_at", "ts", "tst", "_time")
USUAL_COLUMNS = ("node", "position", "resources", "location", "key", "topic", "payload")

_LESSER_NAMES = ("date", "created_at", "event_time", "__realtime_timestamp")
_TIMELY = re.compile(r"time|stamp|date|epoch|created|received|(?:\b|_)(?:at|ts|t|when)$|^\d+$")
_BARE_CLOCK = re.compile(r"(?:[01]\d|2[0-3])[0-5]\d(?:[0-5]\d)?")
_MIDNIGHT = re.compile(r"[T ](?:0?0:00(?::00(?:\.0+)?)?Z?|12:00(?::00)?\sAM)$")
_FLAG_VALUES = {"0", "1", "2", "True", "False"}
_PAYLOAD_NAMES = ("payload", "message", "msg", "value", "data", "body")


def open_table(
    text: Iterator[str],
    times: Collection[str],
    others: Collection[str],
    is_topic: IsTopic,
    time_format: str | None,
    remarks: Remarks,
) -> Table:
    """Detect the format and return its table. `times` and `others` are names that mark a header."""
    numbered, lines = peek(_content(text), lambda it: len(it[1]))
    head = [line for _, line in numbered]
    if not head:
        raise remarks.error(f"the trace is empty{remarks.bad}")

    def delimited(layout: Layout) -> Table:
        above = head[: layout.start - layout.headed]
        first = numbered[0][0] + layout.start
        if title := sum(bool(line.strip(DELIMITERS + ' "\r\n')) for line in above):
            begins = f"the header is on line {first - 1}" if layout.headed else "the rows begin"
            remarks.note(f"{begins}, below {counted(title, 'line')} of title")
        if not layout.headed:
            remarks.note("there is no header, so the columns go by their numbers")
        rest = (line for _, line in islice(lines, layout.start, None))
        return read_delimited(layout, rest, first, remarks)

    if table := read_json(head, lines, remarks) or read_extended_log(head, lines, remarks):
        return table
    layout = named_header(head, times, others)
    if layout and layout.delimiter != "|":
        return delimited(layout)
    # The lines after a header are data, even if one looks like a printed table's rule.
    if table := read_printed(head[: layout.start + 2] if layout else head, lines, remarks):
        return table
    if layout:
        return delimited(layout)

    if table := read_known_log(head, lines, remarks):
        return table
    layout = None if _COMMA_FRACTION.match(head[0]) else layout_by_content(head)
    tidy = layout if layout and _is_tidy(layout, head) else None
    capture = None if any(map(str.isdigit, others)) else find_capture(head, is_topic, time_format)
    if capture and not (tidy and (tidy.headed or tidy.delimiter == capture.separator)):
        return read_capture(capture, head, lines, remarks)
    if not capture and not (tidy and tidy.delimiter in head[0].split(" ")[0]):
        topics = (begins_with_topic(line, is_topic) for line in head)
        if any(topics) and not leading_time(head[0]):
            raise remarks.error(NO_TIMES)
    if layout and (layout.headed or (tidy and _has_time_column(tidy, head))):
        return delimited(layout)
    words = [column_name(word) for word in head[0][:4_096].split()]
    if any(word in times for word in words) and not re.search(r"\d\d", head[0]):
        return read_spaced(head, lines, remarks)
    if table := read_timed_lines(head, lines, time_format, remarks):
        return table
    if layout:
        return delimited(layout)
    delimiter = max(DELIMITERS, key=head[0].count)
    names = [column_name(cell) for cell in cells_of(head[0], delimiter)]
    is_sentence = len(names) == 1 and len(words) > 2 and re.search(r"\d", head[0])
    if is_sentence:
        raise remarks.error(
            "found no header, and no time at the start of the lines; if they do start with one, "
            "describe it with --time-format, and otherwise convert the file to CSV"
        )
    return delimited(Layout(1, delimiter, names))


def _content(text: Iterator[str]) -> Lines:
    """Number the lines, skipping leading blank lines and any Markdown code fence."""
    lines = dropwhile(lambda it: not it[1].strip(), enumerate(text, 1))
    first = list(islice(lines, 1))
    if not first or not first[0][1].startswith("```"):
        return chain(first, lines)
    inside = ((number, "\n" if line.startswith("```") else line) for number, line in lines)
    return dropwhile(lambda it: not it[1].strip(), inside)


def _is_tidy(layout: Layout, head: Sequence[str]) -> bool:
    """Whether the rows have the same width, and no JSON was split at its commas."""
    rows = [cells_of(line, layout.delimiter) for line in head[layout.start :] if line.strip()]
    cut = any(cell[:1] == "{" and cell.rstrip()[-1] != "}" for cells in rows for cell in cells)
    alike = sum(len(cells) == len(layout.columns) for cells in rows)
    return not cut and alike >= 0.9 * len(rows)


def _has_time_column(layout: Layout, head: Sequence[str]) -> bool:
    """Whether the first cell is a number, or any cell a time. If not, this may be free text."""
    kinds = [kind_of(cell.strip()) for cell in cells_of(head[layout.start], layout.delimiter)[:100]]
    return kinds[0] == "number" or any(kind not in (None, "number") for kind in kinds)


def time_columns(
    table: Table, unit: str | None, pattern: str | None, remarks: Remarks
) -> list[str]:
    """Choose the columns that hold the time.

    Names come first, but the cells are checked too, because a column called `time` is often a
    latency, or only the time of day. A `unit` or `pattern` from the user shows what kind of column
    is meant.
    """
    if table.time_doubt and not unit and not pattern:
        raise remarks.error(table.time_doubt)
    names = [name for name in table.columns[:500] if name and name not in USUAL_COLUMNS]
    if table.is_free_text:  # A bare number in a message is not a part of the time.
        names = [it for it in names if not it.isdigit() or _is_printed_time(table.sample[it])]
    kinds = {name: _kind(table.sample[name]) for name in names}
    known = next((name for name in TIME_COLUMNS if name in table.columns), None)
    wants_date = not unit and (not pattern or re.search("%[djFDcx]", pattern))
    if wants_date and (pair := _date_and_clock(known, table, kinds, remarks)):
        return pair
    whole = [
        name
        for name, kind in kinds.items()
        if kind == "instant" or (kind == "epoch" and (name in TIME_COLUMNS or _TIMELY.search(name)))
    ]
    preferred = [name for name in (*TIME_COLUMNS, *_LESSER_NAMES) if name in whole]
    partial = [name for it in ("clock", "date") for name, kind in kinds.items() if kind == it]
    if known in whole:
        return [known]
    if known:
        if nested := [name for name in whole if name.startswith(f"{known}.")]:
            return nested[:1]
        cells = table.sample[known]
        from_zero = cells[:1] == ["0"] and not {*preferred} & {*TIME_COLUMNS}
        numeric = kinds.get(known) == "number"
        meant = not numeric if pattern else unit and numeric and "epoch" not in kinds.values()
        if preferred and not meant and not _counts_up(cells, 2 if from_zero else 10):
            remarks.note(
                f"{short_repr(known)} does not hold whole times, so {short_repr(preferred[0])} is "
                "taken; --time-column names another column"
            )
            return preferred[:1]
    elif not preferred and len(whole) > 1:
        raise _choice([[name] for name in whole], remarks)
    counter = ["1"] if kinds.get("1") == "number" else []
    if counter and not (known or whole or partial or unit) and _is_compact_time(table):
        raise remarks.error(
            "the first two columns could be a date and a time of day; if they are, pass "
            '--time-format "%y%m%d %H%M%S" --time-column 1 --time-column 2, and otherwise '
            "--time-unit s"
        )
    if chosen := known or next(iter([*preferred, *whole, *partial, *counter]), None):
        _point_out([name for name in (*whole, *partial) if name != chosen], remarks)
        return [chosen]
    if "topic" in table.columns and "number" not in kinds.values():
        raise remarks.error(f"{NO_TIMES}; or name their column with --time-column")
    raise missing_column("time", "--time-column", table, remarks)


def _date_and_clock(
    known: str | None, table: Table, kinds: dict[str, Kind | None], remarks: Remarks
) -> list[str] | None:
    """Find the date columns and the time-of-day column. If given, `known` must be one of them."""
    clocks = [name for name, kind in kinds.items() if kind == "clock"]
    cells = table.sample.get(known or "")
    if known and cells and "date" in kinds and all(map(_BARE_CLOCK.fullmatch, cells)):
        clocks = [known]
    if not clocks:
        return None
    clock = known if known in clocks else clocks[0]

    def dates_it(names: list[str]) -> bool:
        rows = list(zip(*(table.sample.get(name, [])[:20] for name in names), strict=False))
        return _kind([joined([*row, "12:00"]) for row in rows]) == "instant"

    dates = [
        [name]
        for name, kind in kinds.items()
        if (kind == "date" or _TIMELY.search(name) or name == "day") and dates_it([name])
    ]
    parts: list[str] = [name for name in ("year", "month", "day") if name in kinds]
    if not dates and len(parts) > 1 and dates_it(parts):
        dates = [parts]
    if known and known != clock:
        dates = [it for it in dates if it == [known] and kinds[known] != "instant"]
    elif not known and any(kind == "instant" and [it] not in dates for it, kind in kinds.items()):
        dates = []
    elif ["date"] in dates:
        dates = [["date"]]
    if len(dates) > 1:
        raise _choice([[*date, clock] for date in dates], remarks)
    return [*dates[0], clock] if dates else None


def joined(cells: Sequence[str | None]) -> str:
    """Join cells into one time, dropping the midnight that a database may print after a date."""
    first, *rest = (cell.strip() if cell else "" for cell in cells)
    if len(first) > 10 and find_clock(rest[-1]):
        first = _MIDNIGHT.sub("", first)
    return " ".join(filter(None, (first, *rest)))


def _kind(cells: Sequence[str]) -> Kind | None:
    kinds = Counter(map(kind_of, cells[:20]))
    return kinds.most_common(1)[0][0] if kinds else None


def _is_compact_time(table: Table) -> bool:
    """Whether the columns 1 and 2 hold numbers such as 261221 and 235950."""
    pairs = list(map(joined, zip(table.sample["1"], table.sample.get("2", []), strict=False)))
    return bool(pairs) and all(len(it) == 13 and fits_format(it, "%y%m%d %H%M%S") for it in pairs)


def _is_printed_time(cells: Sequence[str]) -> bool:
    return _kind(cells) in ("instant", "date", "clock")


def _counts_up(cells: Sequence[str], enough: int) -> bool:
    """Whether the values never decrease, like seconds since a start and unlike a latency."""
    with suppress(ValueError):
        values = [float(cell.replace(",", ".")) for cell in cells]
        return len(set(values)) >= enough and values == sorted(values)
    return False


def _point_out(others: Sequence[str], remarks: Remarks) -> None:
    if others:
        remarks.note(f"{short_repr(others[0])} is not used as the time; see --time-column")


def _choice(choices: Sequence[Sequence[str]], remarks: Remarks) -> InputError:
    fixes = (" ".join(f"--time-column {short_repr(name)}" for name in it) for it in choices[:5])
    return remarks.error(f"several columns hold times; pass {' or '.join(fixes)}")


def message_columns(
    table: Table, times: Sequence[str], is_topic: IsTopic, remarks: Remarks
) -> list[str] | None:
    """The columns for topic, payload, base64 payload and retain flag, if rows are messages."""
    others = [name for name in table.columns if name and name not in times]
    topic = "topic" if "topic" in others else None
    for name in others:
        cells = table.sample.get(name, [])[:20]
        if not topic and (name.isdigit() or "topic" in name) and any(map(is_topic, cells)):
            topic = name
    if not topic:
        return None
    prefix = topic[: topic.rfind(".") + 1]  # such as "message." in nested JSON
    named = [prefix + name for name in _PAYLOAD_NAMES if prefix + name in others]
    following = others[others.index(topic) + 1 :] if topic.isdigit() else []
    unlike_flags = [name for name in following if not {*table.sample[name]} <= _FLAG_VALUES]
    payload = (
        "payload"
        if "payload_base64" in others
        else [*named, *unlike_flags, *following[-1:], "payload"][0]
    )
    flags = [prefix + name for name in ("retain", "retained") if prefix + name in others]
    unnamed = [name for name in others if name.isdigit() and name not in (topic, payload)]
    if not flags and (flags := [it for it in unnamed if _marks_retained(table.sample[it])][:1]):
        remarks.note(f"the column {flags[0]} is read as the retain flag")
    elif not flags and table.is_capture:
        remarks.note("retained messages are not marked, so they count; mosquitto_sub -R omits them")
    if (topic, payload) != ("topic", "payload"):
        also = f", and payloads from {short_repr(payload)}" if payload in others else ""
        remarks.note(f"topics are read from the column {short_repr(topic)}{also}")
    return [topic, payload, "payload_base64", [*flags, "retain"][0]]


def _marks_retained(cells: Sequence[str]) -> bool:
    """Whether this looks like a retain flag: set in the first rows, and in no later ones."""
    return bool(re.fullmatch("1+0+|(True)*(False)+", "".join(cells)))


def missing_column(name: str, flag: str, table: Table, remarks: Remarks) -> InputError:
    def shown(column: str) -> str:
        example = table.sample.get(column) if column.isdigit() and len(column) < 6 else None
        return f"{column} ({short_repr(example[0])})" if example else short_repr(column)

    columns = ", ".join(shown(column) for column in table.columns[:30] if column)
    among = f" among {columns}" if columns else ""
    return remarks.error(f"there is no column {short_repr(name)}{among}; name one with {flag}")
