"""The `Table` that every format is read into, and the readers for files that have columns.

These are CSV and TSV, with or without a header, and the tables that database clients print: boxed,
aligned in columns, or with one field on each line.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice, pairwise
from typing import NamedTuple, TypeVar

from tarry.core.values import short_repr
from tarry.text import counted
from tarry.traces import source
from tarry.traces.remarks import Remarks
from tarry.traces.stamp import find_clock, kind_of

CELLS = 65_536  # The most cells in a row.
HEADER_LINES = 100  # lines searched for the header, and rows sampled to judge a column

Lines = Iterator[tuple[int, str]]  # each with its line number
Row = tuple[int, Sequence[str | None]]  # its line number and the wanted cells, None if missing
Split = tuple[int, Sequence[str]]  # a row's line number and all of its cells
T = TypeVar("T")

# The lines that database clients print around their rows.
RULE = re.compile(r"(?=.*[-=─━═]{2})[-=+|:,;\s\u2500-\u257f]++")
_DECORATION = re.compile(
    rf"{RULE.pattern}|\(?\d+ (?:rows?|tuples?|records?)\b.*|\\\.|(?:Time|Elapsed): [\d.:]+.*"
    r"|Completion time: .*|(?:name|tags|Table|Result): .*|#(?:group|datatype|default)\b.*"
    r"|(?:\w+=?[#>]|Bye)(?: .*)?"
)
_DIGIT = re.compile("[0-9]")

DELIMITERS = "\t,;|"  # A file with one column gets the first, so its commas are decimal marks.

_COLUMNS_LOOKED_AT = 100
_WHOLE = {"instant", "epoch"}
_IsRow = Callable[[str, Sequence[str]], bool]

_BAR = re.compile("[|│┃║]")
_TITLED_RULE = re.compile(r"\s*┌─.*\w.*┐\s*")  # ClickHouse puts its header in the top rule.
_RECORD = re.compile(r"-\[ RECORD \d+ \][-+]*|\*+ \d+\. row \*+")
_FIELD = re.compile(r"\s*([\w@.-]+)(?:\s*\||:| =)(?: (.*))?")
_FLUX_TYPE = re.compile(r":(?:time|string|float|int|uint|bool)$")


@dataclass
class Table:
    """A file's column names and rows."""

    columns: Sequence[str]
    sample: dict[str, list[str]]  # each column's first few non-empty cells
    # This reads the given columns. The time comes first.
    rows: Callable[[Sequence[str]], Iterator[Row]]
    delimiter: str | None = " "  # None for JSON
    locations: Sequence[str] = ()  # the columns in which this format has its location
    is_free_text: bool = False  # The numbered columns are the words of a message.
    time_doubt: str | None = None  # why the column "time" is refused unless a flag confirms it
    is_capture: bool = False  # captured from a subscription, so it may start with retained messages


@lru_cache(1024)
def column_name(text: str) -> str:
    """Normalise a column name, so that case and spacing do not matter."""
    return " ".join(unicodedata.normalize("NFKC", text[:1_024]).casefold().lstrip("#").split())


def peek(rows: Iterator[T], size: Callable[[T], int]) -> tuple[list[T], Iterator[T]]:
    """Return the first few rows, and an iterator over all rows including those."""
    head, length = [], 0
    for row in rows:
        head.append(row)
        length += size(row)
        if len(head) == HEADER_LINES or length > source.LINE_LENGTH:
            break
    return head, chain(head, rows)


def sample_of(cells: Iterable[str | None]) -> list[str]:
    return [cell.strip() for cell in cells if cell and cell.strip()]


def grid(columns: Sequence[str], split: Iterator[Split], delimiter: str, remarks: Remarks) -> Table:
    """Build a table from rows whose cells are in the order of `columns`."""
    head, split = peek(split, lambda row: len(row[1]) + sum(map(len, row[1])))
    data = [cells for _, cells in head if not _is_filler(cells, len(columns), delimiter)]
    sample = {
        name: sample_of(cells[at] for cells in data if at < len(cells))
        for at, name in enumerate(columns)
    }

    def rows(wanted: Sequence[str]) -> Iterator[Row]:
        places, width = _places(columns, wanted, remarks)
        for line, cells in split:
            if (
                len(cells) != width
                or not _DIGIT.search(cells[places[0]])
                or cells[0].startswith(("#", "("))
            ):
                if len(cells) > CELLS:
                    remarks.past_limit(line, f"the row has over {CELLS:,} cells")
                    continue
                if _is_filler(cells, width, delimiter):
                    continue
                names = [column_name(cell) for cell in cells]
                if wanted[0] in names:
                    found, _ = _places(names, wanted, remarks)
                    if all(new >= 0 for new, old in zip(found, places, strict=True) if old >= 0):
                        remarks.note("the header is repeated, as in files that were joined")
                        places, width = _places(names, wanted, remarks)
                        continue
                if len(cells) != width and (fault := _misfit(cells, width, places, delimiter)):
                    remarks.bad.add(line, fault)
                    continue
            yield line, [cells[at] if at >= 0 else None for at in places]

    return Table(columns, sample, rows, delimiter)


def _places(
    columns: Sequence[str], wanted: Sequence[str], remarks: Remarks
) -> tuple[list[int], int]:
    """Return the index of each wanted column (-1 if absent), and the number of cells in a row."""
    for name in wanted:
        if columns.count(name) > 1:
            raise remarks.error(f"two columns are named {short_repr(name)}; rename one")
    width = max(at for at, name in enumerate(columns, 1) if name)
    return [columns.index(name) if name in columns else -1 for name in wanted], width


def _is_filler(cells: Sequence[str], width: int, delimiter: str) -> bool:
    if not "".join(cells).strip():
        return True
    if cells[0].startswith(("# ", "-- ")) and len(cells) < width:
        return True
    return is_decoration(delimiter.join(cells).strip(f"{delimiter} "))


def is_decoration(line: str) -> bool:
    return bool(_DECORATION.fullmatch(line[:1_024]))


def _misfit(cells: Sequence[str], width: int, places: list[int], delimiter: str) -> str | None:
    """Why a row of the wrong length is bad, or None if only empty cells at its end differ."""
    if len(cells) > max(places) and not "".join(cells[width:]).strip():
        return None
    quotable = len(cells) > width and delimiter != " "
    fix = f"; put a cell that holds {delimiter!r} in quotes" if quotable else ""
    return f"{counted(len(cells), 'cell')} where the header has {width}{fix}"


class Layout(NamedTuple):
    """Where a delimited table starts within a file's first lines, and its columns."""

    start: int  # the index of its first row
    delimiter: str
    columns: list[str]
    headed: bool = True


def named_header(
    head: Sequence[str], times: Collection[str], others: Collection[str]
) -> Layout | None:
    """Find the header by name: the line that has one of `times` and the most of `others`."""
    best, most = None, (-1, 0, 0)
    for at, line in enumerate(head):
        for delimiter in DELIMITERS:
            names = [column_name(cell) for cell in cells_of(line, delimiter)]
            score = len({*names} & {*others}), -at, len(names)
            if score > most and any(name in times for name in names):
                # A data row may contain the word "time", but a header never contains an actual
                # time.
                rowlike = not score[0] and (
                    any(map(find_clock, names)) or (at and _has_time(names))
                )
                if not rowlike and not {*map(kind_of, names[:_COLUMNS_LOOKED_AT])} & _WHOLE:
                    best, most = Layout(at + 1, delimiter, names), score
    return best


def layout_by_content(head: Sequence[str]) -> Layout | None:
    """Find the table by content. It starts at the first line that contains a time.

    If the line above that has as many cells, it is the header.
    """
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
    """Read CSV or TSV. `lines` starts at the first row, whose line number is `first`."""
    csv.field_size_limit(source.LINE_LENGTH)
    _, delimiter, columns, _ = layout
    recorded = "payload_base64" in columns  # written by `tarry record`, which quotes properly

    def is_row(line: str, start: Sequence[str]) -> bool:
        """Whether a line looks like a row whose first cells are of the same kinds as `start`."""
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
                problem = f"a quote opens a cell of over {source.LINE_LENGTH:,} characters"
                remarks.past_limit(line, problem)
            else:
                lost = f", through line {last}" if last > line else ""
                remarks.bad.add(line, f"the quotes do not match{lost}: {error}")
            line = last + 1


def _swallows_rows(cells: list[str], is_row: _IsRow) -> bool:
    """Whether two stray quotes have merged several rows into one cell."""
    at = next((at for at, cell in enumerate(cells) if "\n" in cell), 0)
    return any(is_row(line, cells[:at]) for line in cells[at].split("\n", 2)[1:2])


def _with_raw_quotes(
    lines: Iterator[str], width: int, is_row: _IsRow, remarks: Remarks
) -> Iterator[str]:
    """TSV is often unquoted, so if a row's quotes do not pair up, keep them as text."""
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


def read_printed(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table | None:
    """Read a database client's table. For any other file, return None and leave `lines` unread."""
    for at, line in enumerate(head[:20]):
        if _RECORD.fullmatch(line.strip()):
            return _vertical(islice(lines, at, None), remarks)
        if _TITLED_RULE.fullmatch(line[:4_096]):
            header = re.sub("[┌┬┐]", "│", line.replace("─", " "))
            return _boxed(header, islice(lines, at + 1, None), remarks)
    if all(re.match(r"\s*\w+ =( |$)|\s*$", line) for line in head):  # sqlite3 -line
        return _vertical(lines, remarks)
    for at, (header, rule) in enumerate(pairwise(head)):
        if not _is_rule(rule) or not header.strip() or _is_rule(header):
            continue
        if _BAR.search(header):
            if at and head[at - 1].startswith("│"):  # DuckDB has a row of types under the names
                header = head[at - 1]
            return _boxed(header, islice(lines, at + 2, None), remarks)
        if len(rule.split()) > 1 and not re.search("[,;\t]", rule):
            starts = _starts(rule)
            row = head[at + 2] if at + 2 < len(head) else ""
            if all(row[start - 1 : start].strip() == "" for start in starts[1:]):
                return _aligned(header, rule, islice(lines, at + 2, None), remarks)
            return read_spaced(head[at:], islice(lines, at, None), remarks)
    return None


def _is_rule(line: str) -> bool:
    return len(line) < 65_536 and bool(RULE.fullmatch(line))


def _starts(rule: str) -> list[int]:
    return [dashes.start() for dashes in re.finditer(r"\S+", rule)]


def read_spaced(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table:
    """Read a header and rows whose cells are separated only by spaces."""
    header = head[0].lstrip("# ").strip()
    gap = re.compile(r"\s{2,}" if "  " in header else r"\s+")
    names = [column_name(name) for name in gap.split(header)]
    if "  " not in header and not {"date", "day"} & {*names}:  # A time may contain spaces.
        gap = re.compile(r"(?<!\d[-/.]\d\d)(?<![-/.]\d{4})\s+|\s+(?!\d\d?:\d\d)")
    rows = ((number, line.strip()) for number, line in islice(lines, 1, None))
    split = ((n, gap.split(row, len(names) - 1)) for n, row in rows if not is_decoration(row))
    return grid(names, split, " ", remarks)


def _boxed(header: str, lines: Lines, remarks: Remarks) -> Table:
    bars = [bar.start() for bar in _BAR.finditer(header)]
    bar = header[bars[0]]
    names = [column_name(name) for name in header.split(bar)]

    def split() -> Iterator[Split]:
        for number, line in lines:
            cells = line.split(bar)
            if len(cells) > len(names) and all(line[at : at + 1] == bar for at in bars):
                cells = [line[a + 1 : b] for a, b in pairwise([-1, *bars, len(line)])]
            cells = [cell.strip() for cell in cells]
            if not cells[-1] and not names[-1]:  # the right edge of the box
                cells.pop()
            yield number, cells

    return grid(names, split(), " ", remarks)


def _aligned(header: str, rule: str, lines: Lines, remarks: Remarks) -> Table:
    """Read columns that start where their dashes do. A later table may have different columns."""

    def spans(rule: str) -> list[slice]:
        return [slice(start, end) for start, end in pairwise([0, *_starts(rule)[1:], None])]

    def names(header: str, rule: str) -> list[str]:
        return [_FLUX_TYPE.sub("", column_name(header[span])) for span in spans(rule)]

    def split() -> Iterator[Split]:
        columns = spans(rule)
        for (number, line), (_, below) in pairwise(chain(lines, [(0, "")])):
            if below.startswith("-") and " -" in below and _is_rule(below):
                columns = spans(below)
                yield number, names(line, below)
            elif is_decoration(line.strip()):
                continue
            else:
                yield number, [line[span].strip() for span in columns]

    return grid(names(header, rule), split(), " ", remarks)


def _vertical(lines: Lines, remarks: Remarks) -> Table:
    def records() -> Iterator[tuple[int, dict[str, str]]]:
        first, record = 0, dict[str, str]()
        for number, line in lines:
            if field := _FIELD.fullmatch(line.rstrip()):
                first = first if record else number
                record[column_name(field[1])] = field[2] or ""
            elif record and (not line.strip() or _RECORD.fullmatch(line.strip())):
                yield first, record
                record = {}
        if record:
            yield first, record

    head, everything = peek(records(), lambda row: sum(map(len, row[1].values())))
    names = list(head[0][1]) if head else ["time"]
    split = ((number, [record.get(name, "") for name in names]) for number, record in everything)
    return grid(names, split, " ", remarks)
