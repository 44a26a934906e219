"""Tables as database clients print them: boxed, aligned in columns, or a field on each line."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise

from tarry.traces.formats.table import (
    RULE,
    Split,
    Table,
    column_name,
    grid,
    is_decoration,
    peek,
)
from tarry.traces.remarks import Remarks

Lines = Iterator[tuple[int, str]]

_BAR = re.compile("[|│┃║]")
_TITLED_RULE = re.compile(r"\s*┌─.*\w.*┐\s*")  # ClickHouse has its header in the top rule
_RECORD = re.compile(r"-\[ RECORD \d+ \][-+]*|\*+ \d+\. row \*+")
_FIELD = re.compile(r"\s*([\w@.-]+)(?:\s*\||:| =)(?: (.*))?")
_FLUX_TYPE = re.compile(r":(?:time|string|float|int|uint|bool)$")


def read_printed(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table | None:
    """The table, if `head` begins one. Otherwise `lines` is left as it was."""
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
    """A header and rows whose cells are parted by spaces alone."""
    header = head[0].lstrip("# ").strip()
    gap = re.compile(r"\s{2,}" if "  " in header else r"\s+")
    names = [column_name(name) for name in gap.split(header)]
    if "  " not in header and not {"date", "day"} & {*names}:  # a time may hold spaces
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
    """Each column begins where its dashes do. A later table may have other columns."""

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
