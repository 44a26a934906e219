"""Logs with an event on each line: web servers, syslog, `key=value`, or a time and some words."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tarry.text import counted
from tarry.traces.formats.table import Row, Split, Table, column_name, grid
from tarry.traces.remarks import Remarks
from tarry.traces.times.stamp import kind_of

Lines = Iterator[tuple[int, str]]

_WORDS = 12  # of a line, that can be named by their numbers
_ACCESS = re.compile(
    r'(?:\S+ )??(\S+) \S+ \S+ \[([^\]]{8,64})\] "(?:([^\s"]++) (?:\w+://[^/\s"]*+)?+([^\s"?]*+))?'
    r'[^"\\]*+(?:\\.[^"\\]*+)*+" (\S+)'
)
_PRIORITY = r"(?:<\d{1,3}>(?:1 )?)?"
_SYSLOG = r" ([\w.-]+) ([^\s:\[]+)(?:\[\d+\])?:(?: |$)(.*)"
_SYSLOG_5424 = r" (\S+) (\S+) \S+ \S+ (.*)"
_PAIR = re.compile(r'(?<![^\s,])([\w@.-]{1,64})=(?:"([^"\\]*+(?:\\.[^"\\]*+)*+)"|([^\s,]*))')
_LINE_PROTOCOL = re.compile(r"([^\s,=]+)(?:,\S+)? [^\s=]+=.* (\d{10,19})\s*$")
# Not a host called "sun", nor a count of 12, though either could be a part of a date.
_TIME_END = re.compile(r"(?:[A-Z\])]|[ap]m|\S\d\d|[^\s\d]\d|^\d\d?)$")
_PIECE = re.compile(
    r"(?P<fraction>(?<=\d\d)[.,]\d+(?![.\d]))|(?P<zone>(?<=\d)Z\b(?:[+-]\d+)?"
    r"|(?<=[:.,]\d\d)[+-]\d\d:?\d\d\b|(?<=\d{3})[+-]\d\d:?\d\d\b)"
    r"|(?P<digits>\d+)|(?P<word>[^\W\d_]+)|(?P<space> +)|(?P<sign>[+-])|."
)
_SHAPES = {
    "fraction": r"(?:[.,]\d+)?",
    "zone": r"(?:Z?[+-]\d\d:?\d\d|Z)",
    "digits": r"\d+",
    "word": r"[^\W\d_]+",
    "space": " +",
    "sign": "[+-]",
}


def leading_time(text: str) -> str | None:
    """The longest start of `text` that is a time, brackets included."""
    ends = [end.start() for end in re.finditer(r"[\s,;|]|:\s|(?<=\])|$", text[:80])]
    for end in reversed(ends):
        time = text[:end]
        kind = kind_of(time.strip("[] "))
        plain = kind not in ("epoch", "number") or re.fullmatch(r"\[? *\d+(\.\d+)?\]?", time)
        if kind and plain and _TIME_END.search(time) and time.count("[") == time.count("]"):
            return time
    return None


def shape_of(time: str) -> str:
    """A regular expression, with one group, for the times that are written as this one is."""
    inner = time.strip("[] ")
    if re.fullmatch(r"[\d.]+", inner):
        shape = r"\d{9,19}+(?:\.\d+)?" if kind_of(inner) == "epoch" else r"\d++(?:\.\d+)?"
    else:
        pieces = (
            _SHAPES.get(it.lastgroup or "") or re.escape(it[0]) for it in _PIECE.finditer(inner)
        )
        shape = "".join(pieces)
        if "(?:[.,]" not in shape:  # a whole second may be written with no fraction
            shape = shape.replace(r":\d+:\d+", r":\d+:\d+(?:\.\d+)?", 1)
    return rf"\[ *({shape})\]" if time.startswith("[") else f"({shape})"


def read_known_log(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table | None:
    """An access log or InfluxDB's line protocol. Otherwise `lines` is left as it was."""
    if _mostly(head, _ACCESS):
        return _access_log(lines, remarks)
    if _mostly(head, _LINE_PROTOCOL):
        table = _with_pairs(head, lines, _LINE_PROTOCOL, ["measurement", "time"], remarks)
        table.locations = ["measurement"]
        return table
    return None


def read_timed_lines(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table | None:
    """Lines that begin with a time, or are all `key=value`. Otherwise `lines` is left as it was."""
    if _mostly(head, _PAIR):
        return _with_pairs(head, lines, re.compile(r"(?=\S+=)"), [], remarks)
    starts = (re.sub(f"^{_PRIORITY}", "", line[:100]) for line in head)
    time = next(filter(None, map(leading_time, starts)), None)
    if not time:
        return None
    start = _PRIORITY + shape_of(time)
    for rest in (_SYSLOG, *[_SYSLOG_5424] * bool(re.match(r"<\d+>1 ", head[0]))):
        syslog = re.compile(start + rest)
        if _mostly(head, syslog) and not re.search(r"\d (INFO|WARN\w*|ERROR|DEBUG) ", head[0]):
            table = _with_pairs(
                head, lines, syslog, ["time", "host", "program", "message"], remarks
            )
            table.locations = ["host", "program"]
            return table
    timed = re.compile(rf"{start}:?(?:\s+|$)(.*)")
    found = [match for line in head if (match := timed.match(line))]
    if not found or (kind_of(time.strip("[] ")) == "number" and not _mostly(head, timed)):
        return None
    words = min(max(len(match[2].split()) for match in found), _WORDS)
    worded = re.compile(rf"{start}(?=:?(?:\s|$)):?" + r"[ \t]*(\S*)" * words)
    names = ["time", *(str(number + 2) for number in range(words))]
    table = _with_pairs(head, lines, worded, names, remarks)
    table.locations = ["2"] * (words == 1)
    return table


def _mostly(head: Sequence[str], form: re.Pattern[str]) -> bool:
    filled = [line[:4_096] for line in head if line.strip() and not line.startswith("#")]
    return 2 * sum(bool(form.match(line)) for line in filled) > len(filled)


def _access_log(lines: Lines, remarks: Remarks) -> Table:
    def split() -> Iterator[Split]:
        garbled = 0
        for number, line in lines:
            if not (found := _ACCESS.match(line)):
                if line.strip():
                    remarks.bad.add(number, "not a line of an access log, as the others are")
            elif found[4] is None:
                garbled += 1
            else:
                yield number, found.groups()
        if garbled:
            remarks.note(f"left out {counted(garbled, 'line')} where a client asked for no path")

    remarks.note("this is read as an access log; a path ends at its '?'")
    table = grid(["client", "time", "method", "path", "status"], split(), " ", remarks)
    table.locations = ["path"]
    return table


def read_extended_log(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table | None:
    """The W3C format of IIS and CloudFront, or Zeek's. Otherwise `lines` is left as it was."""
    header = next((line for line in head[:20] if line.startswith(("#Fields: ", "#fields\t"))), None)
    if not header:
        return None
    tabbed = any("\t" in line for line in head)
    names = [column_name(name) for name in header.split()[1:]] or ["time"]
    split = (
        (number, line.rstrip("\r\n").split("\t") if tabbed else line.split())
        for number, line in lines
        if not line.startswith("#")
    )
    table = grid(names, split, " ", remarks)
    table.locations = [name for name in ("cs-uri-stem", "uri") if name in names][:1]
    return table


def _with_pairs(
    head: Sequence[str], lines: Lines, form: re.Pattern[str], names: list[str], remarks: Remarks
) -> Table:
    """The groups of `form` under `names`, and a column for each `key=value` in the first lines."""
    found = (column_name(pair[1]) for line in head for pair in _PAIR.finditer(line[:4_096]))
    keys = [key for key in dict.fromkeys(found) if key not in names]
    needed, blanks = bool(keys), ("",) * len(keys)

    def split() -> Iterator[Split]:
        untimed = 0
        for number, line in lines:
            if not (match := form.match(line)):
                untimed += bool(line.strip())
            elif needed:
                pairs = {column_name(key): a or b for key, a, b in _PAIR.findall(line)}
                yield number, [*match.groups(), *[pairs.get(key, "") for key in keys]]
            else:
                yield number, match.groups() + blanks
        if untimed:
            remarks.note(f"left out {counted(untimed, 'line')} not in the form of the others")

    def rows(wanted: Sequence[str]) -> Iterator[Row]:
        nonlocal needed
        needed = not {*wanted}.isdisjoint(keys)  # finding the pairs takes long
        return table.rows(wanted)

    table = grid([*names, *keys], split(), " ", remarks)
    return replace(table, rows=rows)
