"""CSV and TSV, with a header or without."""

import csv
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, pairwise
from typing import NamedTuple

from tarry.traces import limits
from tarry.traces.formats.table import Split, Table, column_name, grid
from tarry.traces.remarks import Remarks
from tarry.traces.times.stamp import find_clock, kind_of

DELIMITERS = "\t,;|"  # the first also serves a lone column, whose commas are decimal

_COLUMNS_LOOKED_AT = 100
_WHOLE = {"instant", "epoch"}
_IsRow = Callable[[str, Sequence[str]], bool]


class Layout(NamedTuple):
    """Where a delimited table begins among a file's first lines."""

    start: int  # its first row
    delimiter: str
    columns: list[str]
    headed: bool = True


def named_header(
    head: Sequence[str], times: Collection[str], others: Collection[str]
) -> Layout | None:
    """The early line that has one of `times` and the most of `others`."""
    best, most = None, (-1, 0, 0)
    for at, line in enumerate(head):
        for delimiter in DELIMITERS:
            names = [column_name(cell) for cell in cells_of(line, delimiter)]
            score = len({*names} & {*others}), -at, len(names)
            if score > most and any(name in times for name in names):
                # A row of data may hold the word "time", but a header holds no time.
                rowlike = not score[0] and (
                    any(map(find_clock, names)) or (at and _has_time(names))
                )
                if not rowlike and not {*map(kind_of, names[:_COLUMNS_LOOKED_AT])} & _WHOLE:
                    best, most = Layout(at + 1, delimiter, names), score
    return best


def layout_by_content(head: Sequence[str]) -> Layout | None:
    """The rows begin at the first line with a time. A line like them above it is the header."""
    filled = [at for at, line in enumerate(head) if line.strip()]
    best, most = None, (False, 0)
    for delimiter in DELIMITERS:
        rows = {at: cells_of(head[at], delimiter) for at in filled}
        width = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
        alike = [at for at in filled if len(rows[at]) == width]
        start = next((at for at in alike if _has_time(rows[at])), None)
        if start is None or (width > 1, len(alike)) <= most:
            continue
        most = width > 1, len(alike)
        above = [at for at in filled if at < start and any(rows[at])]
        if above and len(rows[above[-1]]) >= width:
            names = [column_name(cell) for cell in rows[above[-1]]]
            best = Layout(above[-1] + 1, delimiter, names)
        else:
            best = Layout(start, delimiter, [str(n + 1) for n in range(width)], headed=False)
    return best


def _has_time(cells: list[str]) -> bool:
    return any(kind_of(cell.strip()) for cell in cells[:_COLUMNS_LOOKED_AT])


def cells_of(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        for cells in csv.reader([line[:65_536]], delimiter=delimiter, skipinitialspace=True):
            return cells
    return []


def read_delimited(layout: Layout, lines: Iterator[str], first: int, remarks: Remarks) -> Table:
    """`lines` begin with the first row, which is on the line numbered `first`."""
    csv.field_size_limit(limits.LINE_LENGTH)
    _, delimiter, columns, _ = layout
    recorded = "payload_base64" in columns  # by `tarry record`, which quotes properly

    def is_row(line: str, start: Sequence[str]) -> bool:
        """Whether a line has a row's width and a time, and begins with cells like these."""
        cells = line.split(delimiter)
        if recorded or not len(cells) == len(columns) > 1:
            return False
        pairs = zip(start[:_COLUMNS_LOOKED_AT], cells, strict=False)
        return _has_time(cells) and all(kind_of(one) == kind_of(other) for one, other in pairs)

    if delimiter == "\t" and not recorded:
        lines = _with_raw_quotes(lines, len(columns), is_row, remarks)
    return grid(columns, _split(lines, delimiter, first, is_row, remarks), delimiter, remarks)


def _split(
    lines: Iterator[str],
    delimiter: str,
    first: int,
    is_row: _IsRow,
    remarks: Remarks,
) -> Iterator[Split]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    while True:
        try:
            for cells in reader:
                following = first + reader.line_num
                if following > line + 1 and _swallows_rows(cells, is_row):
                    raise csv.Error("the lines between them look like rows")
                yield line, cells
                line = following
            return
        except csv.Error as error:
            last = first + reader.line_num - 1
            if "field limit" in str(error):
                problem = f"a quote opens a cell of over {limits.LINE_LENGTH:,} characters"
                remarks.past_limit(line, problem)
            else:
                lost = f", through line {last}" if last > line else ""
                remarks.bad.add(line, f"the quotes do not match{lost}: {error}")
            line = last + 1


def _swallows_rows(cells: list[str], is_row: _IsRow) -> bool:
    """Whether two stray quotes have made one cell of several rows."""
    at = next((at for at, cell in enumerate(cells) if "\n" in cell), 0)
    return any(is_row(line, cells[:at]) for line in cells[at].split("\n", 2)[1:2])


def _with_raw_quotes(
    lines: Iterator[str], width: int, is_row: _IsRow, remarks: Remarks
) -> Iterator[str]:
    """Much TSV is never quoted. A whole row whose quotes do not pair up is taken as it stands."""
    for line, following in pairwise(chain(lines, [""])):
        if '\t"' in line and line.count("\t") == width - 1:
            try:
                next(csv.reader([line], delimiter="\t", strict=True))
            except csv.Error as error:
                start = line.partition('\t"')[0].split("\t")
                if "end of data" not in str(error) or not following or is_row(following, start):
                    remarks.note("some quotes do not pair up, so they are read as plain text")
                    cells = line.rstrip("\r\n").replace('"', '""').split("\t")
                    line = "\t".join(f'"{cell}"' for cell in cells) + "\n"
        yield line
