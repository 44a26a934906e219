"""Read JSON: one object on each line, objects that span lines, or a list of objects."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile

import msgspec

from tarry.core.values import short_repr
from tarry.traces import source
from tarry.traces.remarks import Remarks
from tarry.traces.tables import Row, Table, column_name, peek, sample_of

Members = Mapping[str, msgspec.Raw | bytes]
Texts = Iterator[tuple[int, str]]  # each with the number of its first line

# Lines that mosquitto_sub prints between messages, with -d or on standard error.
CHATTER = re.compile(r"Client \S+ (?:sending|received) |Subscribed \(mid|Timed out\s*$")
_NOT_JSON = "Error: Message payload is not valid JSON"

_DEPTH = 8  # levels of nested fields that become columns
_LIST = re.compile(r"\s*\[\s*(?:[{\]]|\[)")
_INNER_LIST = re.compile(r'"([^"\\]{1,64})"\s*:\s*(\[)\s*\{')
_ROW_NAME = re.compile(r'"(?:topic|payload|location|node|position|resources)"\s*:')
_NEXT = re.compile(r"[^\s,]")
_strict = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_elements = msgspec.json.Decoder(list[msgspec.Raw]).decode
_string = msgspec.json.Decoder(str).decode
_lenient = json.JSONDecoder(strict=False)
_FAULTS = (ValueError, msgspec.DecodeError, RecursionError)


def read_json(head: Sequence[str], lines: Texts, remarks: Remarks) -> Table | None:
    """Read JSON. For any other file, return None and leave `lines` unread."""
    kept = [line for line in head if not _is_remark(line)]
    text = "".join(kept)
    above = sum(map(len, takewhile(_is_remark, head)))
    if _LIST.match(text) and (len(kept) == 1 or "{" in text[:9] or not _parses(kept[0])):
        return _table(_values(lines, above + text.index("[") + 1, "]", remarks), remarks)
    if not text.lstrip().startswith(("{", '["')):
        return None
    whole = "".join(head)
    inner = _INNER_LIST.search(whole)
    lone = not any(line.startswith("{") for line in kept[1:]) or kept[0].rstrip().endswith("[")
    if inner and lone and not _ROW_NAME.search(whole, 0, inner.start()):
        remarks.note(f"the rows are those of the first list, {short_repr(inner[1])}")
        return _table(_values(lines, inner.end(2), "]", remarks), remarks)
    if kept[0].strip() == "{" or (not _parses(kept[0]) and kept[0].rstrip().endswith(",")):
        blanked = ((n, "\n" if _is_remark(line, remarks) else line) for n, line in lines)
        return _table(_values(blanked, 0, None, remarks), remarks)
    return _table(lines, remarks)


def _is_remark(line: str, remarks: Remarks | None = None) -> bool:
    if remarks and line.startswith(_NOT_JSON):
        remarks.note("messages that are not JSON are missing, as -F %J drops them; %j does not")
    return not line.strip() or line.startswith(("#", "//", _NOT_JSON)) or bool(CHATTER.match(line))


def _parses(line: str) -> bool:
    with suppress(*_FAULTS):
        return bool(_members(line))
    return False


def _values(lines: Texts, start: int, closer: str | None, remarks: Remarks) -> Texts:
    """Yield the JSON values from the offset `start`, keeping only a part of the text in memory."""
    number, text = next(lines)
    at = counted_to = count = 0
    closed = False

    def extend() -> bool:
        nonlocal text, at, counted_to, number
        pieces, wanted = [], max(2**16, len(text) - at)
        for _, line in lines:
            pieces.append(line)
            if (wanted := wanted - len(line)) <= 0:
                break
        number += text.count("\n", counted_to, at)
        text, at, counted_to = text[at:] + "".join(pieces), 0, 0
        return bool(pieces)

    while len(text) < start and extend():
        pass
    at = start
    while True:
        found = _NEXT.search(text, at)
        at = found.start() if found else len(text)
        if not found:
            if extend():
                continue
            if closer and not closed:
                remarks.bad.add(number, "the JSON is cut short here")
            return
        number += text.count("\n", counted_to, at)
        counted_to = at
        if closed and text[at] != "[":  # Files joined with cat each have their own list.
            return
        if closed or text[at] == closer:
            at, closed = at + 1, not closed
            continue
        try:
            end = _lenient.raw_decode(text, at)[1]
        except _FAULTS as error:
            if len(text) - at > source.LINE_LENGTH:
                raise remarks.error(
                    f"the JSON value on line {number} is broken, or over "
                    f"{source.LINE_LENGTH:,} characters long"
                ) from None
            if extend():
                continue
            cause = getattr(error, "msg", "too large")
            remarks.bad.add(number, f"the JSON is broken from here to its end: {cause}")
            return
        if (count := count + 1) > source.LINES:
            raise remarks.error(f"over the limit of {source.LINES:,} rows; replay a part of it")
        yield number, text[at:end]
        at = end


def _table(texts: Texts, remarks: Remarks) -> Table:
    """Build the table. A cell is a string's text, or the original JSON of any other value."""
    head, texts = peek(texts, lambda row: len(row[1]))
    found: dict[str, list[str | None]] = {}
    for _, text in head:
        with suppress(*_FAULTS):
            for name, cell in _flattened(_members(text), _DEPTH):
                found.setdefault(name, []).append(cell)

    def rows(wanted: Sequence[str]) -> Iterator[Row]:
        names = tuple(wanted)
        for number, text in texts:
            try:
                members = _members(text)
                cells = [
                    _cell(members[key], rest) if key is not None else None
                    for key, rest in _keys(tuple(members), names)
                ]
            except _FAULTS as error:
                if not _is_remark(text, remarks):
                    remarks.bad.add(number, f"not a JSON object: {error}")
            else:
                yield number, cells

    return Table(list(found), {name: sample_of(it) for name, it in found.items()}, rows, None)


def _members(text: str) -> Members:
    """An object's members by name, or a list's elements by position."""
    try:
        return _strict(text)
    except msgspec.DecodeError as error:
        if text.startswith("["):
            return {str(number): raw for number, raw in enumerate(_elements(text), 1)}
        if "NaN" not in text and "Infinity" not in text:  # Python's json module writes these.
            raise
        found = _lenient.decode(text)
        if not isinstance(found, dict):
            raise error from None
        return {name: json.dumps(value).encode() for name, value in found.items()}


def _flattened(members: Members, depth: int) -> Iterator[tuple[str, str | None]]:
    for key, raw in list(members.items())[:200]:
        name, cell = column_name(key), _cell(raw, "")
        yield name, cell
        if depth > 1 and cell and cell.startswith("{"):
            with suppress(*_FAULTS):
                for inner, value in _flattened(_members(cell), depth - 1):
                    yield f"{name}.{inner}", value


@lru_cache(256)
def _keys(keys: tuple[str, ...], wanted: tuple[str, ...]) -> list[tuple[str | None, str]]:
    """For each wanted column, the top-level key that contains it and the rest of its path."""
    by_name = {column_name(key): key for key in keys}

    def find(name: str) -> tuple[str | None, str]:
        cuts = [len(name), *(at for at, letter in enumerate(name) if letter == ".")]
        found = ((by_name[name[:at]], name[at + 1 :]) for at in cuts if name[:at] in by_name)
        return next(found, (None, ""))

    return [find(name) for name in wanted]


def _cell(raw: msgspec.Raw | bytes, path: str) -> str | None:
    text = str(raw, "utf-8")
    if text[0] == '"':
        text = _string(text)
    elif text == "null":
        return None
    if not path:
        return text
    members = _members(text) if text.startswith("{") else {}
    [(key, rest)] = _keys(tuple(members), (path,))
    return None if key is None else _cell(members[key], rest)
