"""Read logs that have one event on each line.

These are web server logs, syslog, `key=value` pairs, and a time followed by free text.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tarry.text import counted
from tarry.traces.line_times import (
    CLOCK,
    doubt_about,
    first_time,
    leading_time,
    shape_of,
    should_follow,
)
from tarry.traces.remarks import Remarks
from tarry.traces.stamp import kind_of
from tarry.traces.tables import Lines, Row, Split, Table, column_name, grid

_WORDS = 12  # words of a line that can be selected as numbered columns
_ACCESS = re.compile(
    r'(?:\S+ )??(\S+) \S+ \S+ \[([^\]]{8,64})\] "(?:([^\s"]++) (?:\w+://[^/\s"]*+)?+([^\s"?]*+))?'
    r'[^"\\]*+(?:\\.[^"\\]*+)*+" (\S+)'
)
_PRIORITY = r"(?:<\d{1,3}>(?:1 )?)?"
# A file is recognised as syslog by the usual form. Its lines are then read more leniently, because
# a program's name may contain spaces or be missing.
_USUAL_SYSLOG = r" [\w.-]+ [^\s:\[]+(?:\[\d+\])?:(?: |$)"
_SYSLOG = r"\s+(\S+)\s*([^:\[]{1,64}(?=\[|:\s|:$)|)(?:\[\d+\])?:? ?(.*)"
_SYSLOG_5424 = r" (\S+) (\S+) \S+ \S+ (.*)"
_PAIR = re.compile(r'(?<![^\s,])([\w@.-]{1,64})=(?:"([^"\\]*+(?:\\.[^"\\]*+)*+)"|([^\s,]*))')
_LINE_PROTOCOL = re.compile(r"([^\s,=]+)(?:,\S+)? [^\s=]+=.* (\d{10,19})\s*$")
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")


def read_known_log(head: Sequence[str], lines: Lines, remarks: Remarks) -> Table | None:
    """Read an access log or InfluxDB's line protocol, or return None and leave `lines` unread."""
    if _mostly(head, _ACCESS):
        return _access_log(lines, remarks)
    if _mostly(head, _LINE_PROTOCOL):
        table = _with_pairs(head, lines, _LINE_PROTOCOL, ["measurement", "time"], remarks)
        table.locations = ["measurement"]
        return table
    return None


def read_timed_lines(
    head: Sequence[str], lines: Lines, time_format: str | None, remarks: Remarks
) -> Table | None:
    """Read lines that start with a time, or consist of `key=value` pairs.

    For any other file, this returns None and leaves `lines` unread.
    """
    head = [_plain(line) for line in head]
    lines = ((number, _plain(line)) for number, line in lines)
    if _mostly(head, _PAIR):
        return _with_pairs(head, lines, re.compile(r"(?=\S+=)"), [], remarks)
    starts = [re.sub(f"^{_PRIORITY}", "", line[:100]) for line in head if line.strip()]
    time = first_time(starts)
    if time_format and should_follow(time_format, time, starts):
        shape = r"(\S+" + r"\s+\S+" * (len(time_format.split()) - 1) + ")"
        return _read_messages(head, lines, _PRIORITY + shape, remarks)
    if not time:
        return None
    start = _PRIORITY + shape_of(time)
    is_number = kind_of(time.strip("[] ")) == "number"
    if is_number and not _mostly(head, re.compile(rf"{start}:?(?:\s|$)")):
        return None
    table = _read_messages(head, lines, start, remarks)
    if table:
        table.time_doubt = doubt_about(time, starts)
    return table


def _plain(line: str) -> str:
    """Remove a terminal's colour codes, and the no-break spaces of text copied from a web page."""
    if "\x1b" in line:
        line = _COLOUR.sub("", line)
    return line.replace("\xa0", " ")


def _read_messages(head: Sequence[str], lines: Lines, start: str, remarks: Remarks) -> Table | None:
    """Read syslog, or else numbered words, after the time that the expression `start` matches."""
    syslog = None
    if _mostly(head, re.compile(start + _USUAL_SYSLOG)):
        syslog = re.compile(start + _SYSLOG)
    elif re.match(r"<\d+>1 ", head[0]) and _mostly(head, re.compile(start + _SYSLOG_5424)):
        syslog = re.compile(start + _SYSLOG_5424)
    if syslog and not re.search(r"\d (INFO|WARN\w*|ERROR|DEBUG) ", head[0]):
        table = _with_pairs(head, lines, syslog, ["time", "host", "program", "message"], remarks)
        table.locations = ["host", "program"]
        return table
    timed = re.compile(rf"{start}:?(?:\s+|$)(.*)")
    found = [match for line in head if (match := timed.match(line))]
    if not found:
        return None
    words = min(max(len(match[2].split()) for match in found), _WORDS)
    worded = re.compile(rf"{start}(?=:?(?:\s|$)):?" + r"[ \t]*(\S*)" * words)
    names = ["time", *(str(number + 2) for number in range(words))]
    table = _with_pairs(head, lines, worded, names, remarks)
    table.locations = ["2"] if words == 1 else []
    table.is_free_text = True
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
    """Read an IIS, CloudFront or Zeek log, or return None and leave `lines` unread."""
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


def _starts_with_clock(line: str) -> bool:
    """Whether a line is an event of its own, and not, say, a part of a stack trace."""
    if line[:1].isspace() or not CLOCK.search(line, 0, 40):  # This spares most of the slow check.
        return False
    time = leading_time(re.sub(f"^{_PRIORITY}", "", line[:100]))
    return bool(time and CLOCK.search(time))


def _with_pairs(
    head: Sequence[str], lines: Lines, form: re.Pattern[str], names: list[str], remarks: Remarks
) -> Table:
    """A table of the groups of `form`, plus a column for each `key=value` in `head`."""
    found = (column_name(pair[1]) for line in head for pair in _PAIR.finditer(line[:4_096]))
    keys = [key for key in dict.fromkeys(found) if key not in names]
    needed, blanks = bool(keys), ("",) * len(keys)

    def split() -> Iterator[Split]:
        untimed = 0
        for number, line in lines:
            if not (match := form.match(line)):
                if _starts_with_clock(line):
                    remarks.bad.add(number, "has a time, but is not written like the other lines")
                elif line.strip():
                    untimed += 1
            elif needed:
                pairs = {column_name(key): a or b for key, a, b in _PAIR.findall(line)}
                yield number, [*match.groups(), *[pairs.get(key, "") for key in keys]]
            else:
                yield number, match.groups() + blanks
        if untimed:
            remarks.note(f"left out {counted(untimed, 'line')} not in the form of the others")

    def rows(wanted: Sequence[str]) -> Iterator[Row]:
        nonlocal needed
        needed = not {*wanted}.isdisjoint(keys)  # Finding the pairs is slow.
        return table.rows(wanted)

    table = grid([*names, *keys], split(), " ", remarks)
    return replace(table, rows=rows)
