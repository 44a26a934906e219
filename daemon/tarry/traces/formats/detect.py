"""Which layout a file has, judged by its first lines."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, dropwhile, islice

from tarry.text import counted
from tarry.traces.formats.captures import (
    NO_TIMES,
    IsTopic,
    begins_with_topic,
    find_capture,
    read_capture,
)
from tarry.traces.formats.delimited import (
    DELIMITERS,
    Layout,
    cells_of,
    layout_by_content,
    named_header,
    read_delimited,
)
from tarry.traces.formats.logs import (
    Lines,
    leading_time,
    read_extended_log,
    read_known_log,
    read_timed_lines,
)
from tarry.traces.formats.objects import read_json
from tarry.traces.formats.printed import read_printed, read_spaced
from tarry.traces.formats.table import Table, column_name, peek
from tarry.traces.remarks import Remarks

_COMMA_FRACTION = re.compile(r"[^,]*:\d\d,\d{3}[ \]]")  # as Python's and Java's logs have it


def open_table(
    text: Iterator[str],
    times: Collection[str],
    others: Collection[str],
    is_topic: IsTopic,
    remarks: Remarks,
) -> Table:
    """`times` and `others` are the names that mark a header."""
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
    # What follows a header is data, though it may look like a printed table's rule.
    if table := read_printed(head[: layout.start + 2] if layout else head, lines, remarks):
        return table
    if layout:
        return delimited(layout)

    if table := read_known_log(head, lines, remarks):
        return table
    layout = None if _COMMA_FRACTION.match(head[0]) else layout_by_content(head)
    tidy = layout if layout and _is_tidy(layout, head) else None
    capture = None if any(map(str.isdigit, others)) else find_capture(head, is_topic)
    if capture and not (tidy and (tidy.headed or tidy.delimiter == capture.separator)):
        return read_capture(capture, head, lines, remarks)
    if not capture and not (tidy and tidy.delimiter in head[0].split(" ")[0]):
        topics = (begins_with_topic(line, is_topic) for line in head)
        if any(topics) and not leading_time(head[0]):
            raise remarks.error(NO_TIMES)
    if layout and (tidy or layout.headed):
        return delimited(layout)
    words = [column_name(word) for word in head[0][:4_096].split()]
    if any(word in times for word in words) and not re.search(r"\d\d", head[0]):
        return read_spaced(head, lines, remarks)
    if table := read_timed_lines(head, lines, remarks):
        return table
    if layout:
        return delimited(layout)
    delimiter = max(DELIMITERS, key=head[0].count)
    names = [column_name(cell) for cell in cells_of(head[0], delimiter)]
    return delimited(Layout(1, delimiter, names))


def _content(text: Iterator[str]) -> Lines:
    """The lines by number, from the first that has text, and without a Markdown fence around."""
    lines = dropwhile(lambda it: not it[1].strip(), enumerate(text, 1))
    first = list(islice(lines, 1))
    if not first or not first[0][1].startswith("```"):
        return chain(first, lines)
    inside = ((number, "\n" if line.startswith("```") else line) for number, line in lines)
    return dropwhile(lambda it: not it[1].strip(), inside)


def _is_tidy(layout: Layout, head: Sequence[str]) -> bool:
    """Whether the rows are alike, and no JSON was cut at its commas."""
    rows = [cells_of(line, layout.delimiter) for line in head[layout.start :] if line.strip()]
    cut = any(cell[:1] == "{" and cell.rstrip()[-1] != "}" for cells in rows for cell in cells)
    alike = sum(len(cells) == len(layout.columns) for cells in rows)
    return not cut and alike >= 0.9 * len(rows)
