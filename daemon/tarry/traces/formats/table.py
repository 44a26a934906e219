"""A table: what every layout of a file is read into."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import TypeVar

from tarry.core.values import short_repr
from tarry.text import counted
from tarry.traces import limits
from tarry.traces.remarks import Remarks

Row = tuple[int, Sequence[str | None]]  # its first line, and the wanted cells; None is missing
Split = tuple[int, Sequence[str]]  # its first line, and all of its cells
T = TypeVar("T")

# What database clients print around their rows.
RULE = re.compile(r"(?=.*[-=─━═]{2})[-=+|:,;\s\u2500-\u257f]++")
_DECORATION = re.compile(
    rf"{RULE.pattern}|\(?\d+ (?:rows?|tuples?|records?)\b.*|\\\.|(?:Time|Elapsed): [\d.:]+.*"
    r"|Completion time: .*|(?:name|tags|Table|Result): .*|#(?:group|datatype|default)\b.*"
    r"|(?:\w+=?[#>]|Bye)(?: .*)?"
)
_DIGIT = re.compile("[0-9]")


@dataclass
class Table:
    """A file's column names and rows."""

    columns: Sequence[str]
    sample: dict[str, list[str]]  # each column's first few cells that are not empty
    rows: Callable[[Sequence[str]], Iterator[Row]]  # of these columns, the time being first
    delimiter: str | None = " "  # None for JSON
    locations: Sequence[str] = ()  # where this kind of file has its location
    is_capture: bool = False  # straight from a subscription, so it began with retained messages


@lru_cache(1024)
def column_name(text: str) -> str:
    """A header as it is compared: in any case, with any spacing."""
    return " ".join(unicodedata.normalize("NFKC", text[:1_024]).casefold().lstrip("#").split())


def peek(rows: Iterator[T], size: Callable[[T], int]) -> tuple[list[T], Iterator[T]]:
    """The first few rows, and all of them."""
    head, length = [], 0
    for row in rows:
        head.append(row)
        length += size(row)
        if len(head) == limits.HEADER_LINES or length > limits.LINE_LENGTH:
            break
    return head, chain(head, rows)


def sample_of(cells: Iterable[str | None]) -> list[str]:
    return [cell.strip() for cell in cells if cell and cell.strip()]


def grid(columns: Sequence[str], split: Iterator[Split], delimiter: str, remarks: Remarks) -> Table:
    """The table of rows whose cells stand in the order of `columns`."""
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
                if len(cells) > limits.CELLS:
                    remarks.past_limit(line, f"the row has over {limits.CELLS:,} cells")
                    continue
                if _is_filler(cells, width, delimiter):
                    continue
                if wanted[0] in (names := [column_name(cell) for cell in cells]):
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
    """Where each wanted column is, or -1, and how many cells a row has."""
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
    """Exports differ in how many empty cells end a row, and that alone is harmless."""
    if len(cells) > max(places) and not "".join(cells[width:]).strip():
        return None
    quotable = len(cells) > width and delimiter != " "
    cure = f"; put a cell that holds {delimiter!r} in quotes" * quotable
    return f"{counted(len(cells), 'cell')} where the header has {width}{cure}"
