"""Tables as database clients print them: boxed, aligned in columns, or a field on each line."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

from tarry.replay.read.formats.table import RULE, Split, Table, column_name, grid, peek
from tarry.replay.read.remarks import Remarks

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
    for at, (header, rule) in enumerate(pairwise(head), 2):
        if RULE.fullmatch(rule[:4_096]) and header.strip() and not RULE.fullmatch(header[:4_096]):
            if _BAR.search(header):
                return _boxed(header, islice(lines, at, None), remarks)
            if len(rule.split()) == len(header.split()) == 1 and not re.search("[,;\t]", header):
                continue
            if len(rule.split()) > 1 and not re.search("[,;]", rule):
                return _aligned(header, rule, islice(lines, at, None), remarks)
    return None


def _boxed(header: str, lines: Lines, remarks: Remarks) -> Table:
    bars = [bar.start() for bar in _BAR.finditer(header)]
    bar = header[bars[0]]
    names = [column_name(name) for name in header.split(bar)]

    def split() -> Iterator[Split]:
        ruled = True
        for number, line in lines:
            cells = line.split(bar)
            if len(cells) > len(names) and all(line[at : at + 1] == bar for at in bars):
                cells = [line[a + 1 : b] for a, b in pairwise([-1, *bars, len(line)])]
            cells = [cell.strip() for cell in cells]
            if ruled and bar != "|" and not re.search(r"\d{3}|:\d|\b\d", line):
                continue  # DuckDB's row of types, and the rules around it
            ruled = False
            if len(cells) == len(names) and cells[-1] == cells[0] == "":
                cells.pop()
            yield number, cells

    return grid(names, split(), " ", remarks)


def _aligned(header: str, rule: str, lines: Lines, remarks: Remarks) -> Table:
    """Each column begins where its dashes do."""
    starts = [dashes.start() for dashes in re.finditer(r"\S+", rule)]
    spans = [
        slice(start, end) for start, end in zip([0, *starts[1:]], [*starts[1:], None], strict=True)
    ]

    def cells(line: str) -> list[str]:
        found = [line[span].strip() for span in spans]
        return found if any(found[1:]) and line[starts[1] - 1] == " " else [line.strip()]

    def split() -> Iterator[Split]:
        for number, line in lines:
            yield number, names if line == header else cells(line)

    names = [_FLUX_TYPE.sub("", column_name(header[span])) for span in spans]
    return grid(names, split(), " ", remarks)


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
