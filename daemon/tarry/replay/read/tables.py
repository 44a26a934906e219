"""From lines to rows of named cells: CSV, TSV and JSON Lines."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Protocol

import msgspec

from tarry.core.values import short_repr
from tarry.replay.read import limits
from tarry.replay.read.remarks import Remarks
from tarry.text import counted

Row = tuple[int, list[str | None]]  # its first line, and the wanted cells; None is a missing one

_DELIMITERS = "\t,;|"  # the first also serves a lone column, whose commas are decimal
_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_string = msgspec.json.Decoder(str).decode


class Table(Protocol):
    """A file's column names and rows."""

    columns: Sequence[str]
    delimiter: str | None  # None for JSON Lines

    def rows(self, wanted: Sequence[str]) -> Iterator[Row]: ...


@lru_cache(1024)
def column_name(text: str) -> str:
    """A header as it is compared: in any case, with any spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().lstrip("#").split())


def open_table(
    lines: Iterator[str], times: Collection[str], others: Collection[str], remarks: Remarks
) -> Table:
    """The header is the early line that has one of `times` and the most of `others`."""
    head: list[tuple[int, str]] = []
    number = length = 0
    for number, line in enumerate(lines, 1):
        if head or line.strip():
            head.append((number, line))
            length += len(line)
        if len(head) == limits.HEADER_LINES or length > limits.LINE_LENGTH:
            break
    if not head:
        remarks.settle(skip=False)
        raise remarks.error("the trace is empty")
    text = [line for _, line in head]
    if re.match(r'\s*(\[\s*\{|\{\s*\n\s*")', "".join(text[:2])):
        raise remarks.error("this JSON needs one object on each line; `jq -c` rewrites it so")
    opening = next((line for line in text if not line.startswith(("#", "//"))), "")
    if opening.lstrip().startswith("{"):
        return _JsonLines(text, enumerate(chain(text, lines), head[0][0]), remarks)

    csv.field_size_limit(limits.LINE_LENGTH)

    def score(found: tuple[int, str, list[str]]) -> tuple[bool, int, int, int]:
        at, _, names = found
        timed = any(name in times for name in names)
        return timed, len({*names} & {*others}), -at, len(names)

    readings = ((at, d, _names(line, d)) for at, line in enumerate(text) for d in _DELIMITERS)
    at, delimiter, columns = max(readings, key=score)
    if title := sum(bool(line.strip(_DELIMITERS + ' "\r\n')) for line in text[:at]):
        remarks.note(
            f"the header is on line {head[at][0]}, below {counted(title, 'line')} of title"
        )
    return _Delimited(columns, delimiter, chain(text[at + 1 :], lines), head[at][0], remarks)


def _names(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        for cells in csv.reader([line[:65_536]], delimiter=delimiter, skipinitialspace=True):
            return [column_name(cell) for cell in cells]
    return []


class _Delimited:
    """A reading of CSV or TSV."""

    def __init__(
        self, columns: list[str], delimiter: str, lines: Iterator[str], above: int, remarks: Remarks
    ) -> None:
        self.columns: Sequence[str] = columns
        self.delimiter: str | None = delimiter
        self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        self._above = above
        self._remarks = remarks

    def rows(self, wanted: Sequence[str]) -> Iterator[Row]:
        for name in wanted:
            if self.columns.count(name) > 1:
                raise self._remarks.error(f"two columns are named {short_repr(name)}; rename one")
        places = [self.columns.index(name) if name in self.columns else -1 for name in wanted]
        width = max(at for at, name in enumerate(self.columns, 1) if name)
        for line, cells in self._split():
            stamp = cells[places[0]] if len(cells) > places[0] else ""
            if not stamp[:1].isdigit() and self._is_filler(cells):
                continue
            if len(cells) != width and (fault := self._misfit(cells, width, places)):
                self._remarks.bad.add(line, fault)
            else:
                yield line, [cells[at] if at >= 0 else None for at in places]

    def _split(self) -> Iterator[tuple[int, list[str]]]:
        reader, first = self._reader, self._above + 1
        line = first
        while True:
            try:
                for cells in reader:
                    yield line, cells
                    line = first + reader.line_num
                return
            except csv.Error as error:
                last = self._above + reader.line_num
                lost = f", through line {last}" if last > line else ""
                self._remarks.bad.add(line, f"the quotes do not match{lost}: {error}")
                line = last + 1

    def _is_filler(self, cells: list[str]) -> bool:
        if [column_name(cell) for cell in cells] == self.columns:
            self._remarks.note("the header is repeated, as in files that were joined")
            return True
        return not "".join(cells).strip()

    def _misfit(self, cells: list[str], width: int, places: list[int]) -> str | None:
        """Exports differ in how many empty cells end a row, and that alone is harmless."""
        if len(cells) > max(places) and not "".join(cells[width:]).strip():
            return None
        cure = f"; put a cell that holds {self.delimiter!r} in quotes" * (len(cells) > width)
        return f"{counted(len(cells), 'cell')} where the header has {width}{cure}"


class _JsonLines:
    """A cell is the text of a string, or the JSON of anything else as it was written."""

    delimiter: str | None = None

    def __init__(self, head: list[str], lines: Iterator[tuple[int, str]], remarks: Remarks) -> None:
        names: dict[str, None] = {}
        for line in head:
            with suppress(msgspec.DecodeError, RecursionError):
                names |= dict.fromkeys(map(column_name, _members(line)))
        self.columns: Sequence[str] = list(names)
        self._lines = lines
        self._remarks = remarks

    def rows(self, wanted: Sequence[str]) -> Iterator[Row]:
        for number, line in self._lines:
            if not line.strip():
                continue
            try:
                members = {column_name(name): raw for name, raw in _members(line).items()}
                cells = [_cell(members.get(name)) for name in wanted]
            except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
                self._remarks.bad.add(number, f"not a JSON object: {error}")
            else:
                yield number, cells


def _cell(raw: msgspec.Raw | None) -> str | None:
    text = "null" if raw is None else str(raw, "utf-8")
    if text.startswith('"'):
        return _string(text)
    return None if text == "null" else text
