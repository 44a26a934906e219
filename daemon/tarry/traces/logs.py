"""Read logs that have one event on each line.

These are web server logs, syslog, `key=value` pairs, a time followed by free text, and captures of
MQTT messages: the output of `mosquitto_sub -F`, or Mosquitto's own log.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from tarry.text import counted, printable
from tarry.traces import source
from tarry.traces.json_rows import CHATTER
from tarry.traces.remarks import Remarks
from tarry.traces.stamp import Kind, fits_format, kind_of, names_a_month, pattern_of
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
# How a time must end. This excludes a host called "sun" or a count of 12, either of which could be
# mistaken for a part of a date.
_TIME_END = re.compile(r"(?:[A-Z\])]|[ap]m|\S\d\d|[^\s\d]\d|^\d\d?)$")
_TRAILING_NUMBER = re.compile(r"\s([^\sa-zA-Z]*\d)$")
_OFFSET = re.compile(r"[+−-](?:(?:0\d|1[0-4]):?(?:00|30|45)|0\d)|\+1[0-4]")
_FULL_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_YEAR = re.compile(r"19[7-9]\d|20\d\d")
_CLOCK = re.compile(r"\d:\d\d")
_WEEKDAY = re.compile(r"(?i)mon|tue|wed|thu|fri|sat|sun")
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
_UPTIME = re.compile(r"\[ *\d+\.\d+\]")  # as the kernel writes it
# Times without separators, to suggest when a line starts with a bare number.
_COMPACT_FORMATS = [
    *(f"{day} %H%M%S" for day in ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y", "%m%d")),
    *(f"{day} %H:%M:%S" for day in ("%y%m%d", "%d%m%y", "%m%d%y", "%m%d")),
    *("%Y%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d", "%H%M%S"),
]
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

IsTopic = Callable[[str], bool]  # whether a stream subscribes to the text

NO_TIMES = (
    "it holds topics but no times; capture them again with `tarry record`, "
    "or with `mosquitto_sub -F %j`"
)

_SEPARATOR = re.compile(r" ?[,;|\t] ?| [-:>=]{1,2} |: | ")
_RECEIVED = re.compile(
    r"(.{1,64}?): Received PUBLISH from (?>.*? \(d\d, q\d, r\d, m\d+, ')(.*)', \.\.\. "
)


def leading_time(text: str) -> str | None:
    """The longest prefix of `text` that is a time, including any brackets."""
    ends = [end.start() for end in re.finditer(r"[\s,;|]|:\s|(?<=\])|$", text[:80])]
    for end in reversed(ends):
        time = text[:end]
        kind = kind_of(time.strip("[] "))
        plain = kind not in ("epoch", "number") or re.fullmatch(r"\[? *\d+(\.\d+)?\]?", time)
        whole = _TIME_END.search(time) and time.count("[") == time.count("]")
        if kind and plain and whole and not _ends_in_stray_number(time, kind):
            return time
    return None


def _ends_in_stray_number(time: str, kind: Kind) -> bool:
    """Whether a number at the end of a time is more likely the first word of the message.

    A process id can pass for a year, and a reading such as 10.5 or -7 for a date or an offset.
    """
    found = _TRAILING_NUMBER.search(time)
    if not found:
        return False
    number = found[1]
    if not _CLOCK.search(time, 0, found.start()):
        return kind == "date" and len(number) == 4 and not _YEAR.fullmatch(number)
    if _YEAR.fullmatch(number):
        return not names_a_month(time)
    return not (_OFFSET.fullmatch(number) or _FULL_DATE.fullmatch(number))


def shape_of(time: str) -> str:
    """A regular expression, with one group, that matches times written like this one."""
    inner = time.strip("[] ")
    if re.fullmatch(r"[\d.]+", inner):
        shape = r"\d{9,19}+(?:\.\d+)?" if kind_of(inner) == "epoch" else r"\d++(?:\.\d+)?"
    else:
        pieces = (
            _SHAPES.get(it.lastgroup or "") or re.escape(it[0]) for it in _PIECE.finditer(inner)
        )
        shape = "".join(pieces)
        if "(?:[.,]" not in shape:  # Other lines may have a fraction of a second.
            shape = shape.replace(r":\d+:\d+", r":\d+:\d+(?:\.\d+)?", 1)
    return rf"\[ *({shape})\]" if time.startswith("[") else f"({shape})"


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
    time = _first_time(starts)
    if time_format and _should_follow(time_format, time, starts):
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
        table.time_doubt = _doubt_about(time, starts)
    return table


def _plain(line: str) -> str:
    """Remove a terminal's colour codes, and the no-break spaces of text copied from a web page."""
    if "\x1b" in line:
        line = _COLOUR.sub("", line)
    return line.replace("\xa0", " ")


def _first_time(starts: Sequence[str]) -> str | None:
    """The first time at the start of a line. It shows how the others are written."""
    times = list(filter(None, map(leading_time, starts)))
    printed = [time for time in times if kind_of(time.strip("[] ")) != "number"]
    if not times or 2 * len(printed) < len(times):
        return next(iter(times), None)
    time = printed[0]
    last = _TRAILING_NUMBER.search(time)
    if not last or not _CLOCK.search(time, 0, last.start()):
        return time
    # A final number that looks like a year or an offset counts as one only if every line has it.
    shorter = time[: last.start()].rstrip()
    form = re.compile(rf"{shape_of(shorter)}\s+(\S?[\d:]*\d)")
    numbers = [found[2] for start in starts if (found := form.match(start))]
    if _OFFSET.fullmatch(last[1]) and not all(map(_OFFSET.fullmatch, numbers)):
        return shorter
    if _YEAR.fullmatch(last[1]) and kind_of(shorter) == "instant":
        is_ctime = _WEEKDAY.match(time)  # This format always ends in the year.
        return time if is_ctime or _are_years(numbers) else shorter
    return time


def _are_years(numbers: list[str]) -> bool:
    """Whether these could be the years of a log: in order, and not in the future."""
    in_order = numbers in (sorted(numbers), sorted(numbers, reverse=True))
    latest = date.today().year + 1
    return in_order and all(_YEAR.fullmatch(it) and int(it) <= latest for it in numbers)


def _should_follow(time_format: str, time: str | None, starts: Sequence[str]) -> bool:
    """Whether --time-format, rather than the time that was found, says where each time ends."""
    if time and fits_format(time.strip("[] "), time_format):
        return False
    is_date_only = not re.search("%[HIMSTRXc]", time_format)
    if time and is_date_only and _CLOCK.search(time):  # The time of day needs no format.
        return False
    return _count_fitting(time_format, starts) > 0


def _count_fitting(time_format: str, starts: Sequence[str]) -> int:
    words = len(time_format.split())
    return sum(fits_format(" ".join(start.split()[:words]), time_format) for start in starts)


def _doubt_about(time: str, starts: Sequence[str]) -> str | None:
    """Why the user must confirm this time with a flag, if it rests on a bare number."""
    kind = kind_of(time.strip("[] "))
    if kind == "instant" and re.search(r"\s\d{3,4}$", time) and ":" not in time:
        day, clock = time.rsplit(None, 1)
        with_clock = pattern_of(time, "dmy")
        return (
            f"the {clock} after the date {printable(day)} may or may not be a time of day; pass "
            f'--time-format "{printable(with_clock)}" if it is, '
            f'or --time-format "{printable(with_clock.rsplit(None, 1)[0])}" if it is not'
        )
    if kind != "number" or _UPTIME.fullmatch(time):
        return None
    formats = [
        it
        for it in _COMPACT_FORMATS
        if _has_width_of(it, starts) and 2 * _count_fitting(it, starts) > len(starts)
    ]
    formats = [it for it in formats if " " in it] or formats
    is_two_columns = all(len(start.split()) <= 2 for start in starts)
    if is_two_columns and not any(" " in it for it in formats):
        return None
    problem = f"the lines start with a number such as {time}, which may not be a time"
    as_count = "--time-unit s (or ms, us, ns) if it counts time"
    if formats:
        choices = " or ".join(f'--time-format "{it}"' for it in formats)
        return f"{problem}; pass {choices} if it is a date or a time of day, or {as_count}"
    return f"{problem}; pass {as_count}, or --time-column N if the time is the Nth word"


def _has_width_of(time_format: str, starts: Sequence[str]) -> bool:
    """Whether a line starts with as many digits as the format writes. strptime accepts fewer."""
    digits = re.sub("%.", lambda code: r"\d{4}" if code[0] == "%Y" else r"\d\d", time_format)
    return any(re.match(rf"{digits}(?:\s|$)", start) for start in starts)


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
    if line[:1].isspace() or not _CLOCK.search(line, 0, 40):  # This spares most of the slow check.
        return False
    time = leading_time(re.sub(f"^{_PRIORITY}", "", line[:100]))
    return bool(time and _CLOCK.search(time))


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


class Capture(NamedTuple):
    """The format of a capture's lines."""

    line: re.Pattern[str]
    columns: list[str]  # the names of the pattern's groups
    separator: str


def find_capture(head: Sequence[str], is_topic: IsTopic, time_format: str | None) -> Capture | None:
    """Take the format from the first line that has a time and a stream's topic, in either order."""
    if any(_RECEIVED.match(line[:4_096]) for line in head):
        return Capture(_RECEIVED, ["time", "topic"], " ")
    for line in head:
        line = line[:4_096].rstrip("\r\n")
        if capture := _time_first(line, is_topic, time_format) or _topic_first(line, is_topic):
            return capture
    # In a capture of all topics, the stream's own may not appear in the first lines.
    alike = [it for line in head[:20] if (it := _with_any_topic(line[:4_096].rstrip()))]
    return alike[0] if 2 * len(alike) > len(head[:20]) else None


def _with_any_topic(line: str) -> Capture | None:
    rest = line[len(leading_time(line) or line) :]
    found = re.match(r" (?=\S*[^\W\d])([^\s/]+/\S+) \S", rest)  # It has a letter, unlike 1/4.
    return _time_first(line, found[1].__eq__) if found else None


def begins_with_topic(line: str, is_topic: IsTopic) -> bool:
    return is_topic(_SEPARATOR.split(line[:4_096].rstrip(), 1)[0])


def _time_first(line: str, is_topic: IsTopic, time_format: str | None = None) -> Capture | None:
    time = leading_time(line)
    if time_format and _should_follow(time_format, time, [line]):
        time = " ".join(line.split()[: len(time_format.split())])
    if not time or not (gap := _SEPARATOR.match(line, len(time))):
        return None
    # Fields such as the QoS may come before the topic.
    fields = line[gap.end() :].split(gap[0])
    for skipped, field in enumerate(fields[:5]):
        topic = _SEPARATOR.split(field, 1)[0]
        if is_topic(topic.strip("[]")):
            after = _SEPARATOR.match(gap[0].join(fields[skipped:]), len(topic))
            # The topic has spaces.
            whole = gap[0] != " " and fields[skipped + 1 :] and "{" not in field
            apart = after[0] if after and not whole else gap[0]
            before = f"(?>(.*?){re.escape(gap[0])})" * skipped
            name = r"\[(.+?)\]" if topic.startswith("[") else "(.+?)"
            form = rf"{shape_of(time)}{re.escape(gap[0])}{before}{name}{_end(apart)}(.*)"
            between = [str(number + 2) for number in range(skipped)]
            return Capture(re.compile(form), ["time", *between, "topic", "payload"], apart)
        if len(field) > 24:
            break
    return None


def _end(separator: str) -> str:
    """The pattern after a topic. An editor may have trimmed the space before an empty payload."""
    return rf"(?:{re.escape(separator)}|{re.escape(separator.rstrip())}$|$)"


def _topic_first(line: str, is_topic: IsTopic) -> Capture | None:
    gap = _SEPARATOR.search(line)
    if not gap or not is_topic(line[: gap.start()]):
        return None
    apart = re.escape(gap[0])
    starts = [found.end() for found in re.finditer(apart, line)]
    for start in starts[-8:]:
        if start > gap.end() and kind_of(line[start:]) in ("instant", "epoch"):
            form = rf"(?>(.+?){apart})(.*){apart}{shape_of(line[start:])}$"
            return Capture(re.compile(form), ["topic", "payload", "time"], gap[0])
    time = leading_time(line[gap.end() :])
    if time and kind_of(time.strip("[] ")) in ("instant", "epoch"):
        form = rf"(.+?){apart}{shape_of(time)}{_end(gap[0])}(.*)"
        return Capture(re.compile(form), ["topic", "time", "payload"], gap[0])
    return None


def read_capture(capture: Capture, head: Sequence[str], lines: Lines, remarks: Remarks) -> Table:
    if "payload" not in capture.columns:
        remarks.note("this is read as a broker's log, which has no payloads")
        received = ((number, _RECEIVED.match(line)) for number, line in lines)
        return grid(capture.columns, ((n, it.groups()) for n, it in received if it), " ", remarks)
    capture = _with_flags(capture, head)
    remarks.note(f"each line is read as {', '.join(capture.columns)}")
    split = _messages(capture, lines, remarks)
    at = capture.columns.index("payload")
    payloads = [found[at + 1] for line in head if (found := capture.line.match(line.rstrip()))]
    if _are_hex(payloads):
        remarks.note("the payloads are read as hexadecimal")
        split = ((n, [*cells[:at], _from_hex(cells[at]), *cells[at + 1 :]]) for n, cells in split)
    table = grid(capture.columns, split, " ", remarks)
    table.is_capture = True
    if capture.columns[0] == "time" and capture.separator == " ":
        starts = [line[:100] for line in head if capture.line.match(line.rstrip())]
        if time := _first_time(starts):
            table.time_doubt = _doubt_about(time, starts)
    return table


def _with_flags(capture: Capture, head: Sequence[str]) -> Capture:
    """Add columns for a QoS and a retain flag, if they come between the topic and the payload."""
    line, columns, separator = capture
    for _ in range(2 if columns[-1] == "payload" else 0):
        payloads = [found[len(columns)] for it in head if (found := line.match(it))]
        flags = tuple(digit + separator for digit in "012")
        if payloads and all(payload.startswith(flags) for payload in payloads):
            line = re.compile(f"{line.pattern.removesuffix('(.*)')}([012]){_end(separator)}(.*)")
            columns = [*columns[:-1], str(len(columns)), "payload"]
    return Capture(line, columns, separator)


def _messages(capture: Capture, lines: Lines, remarks: Remarks) -> Iterator[Split]:
    """Split a capture into messages. A payload at the end of a line may continue on the next."""
    match = capture.line.match
    continues = capture.columns[-1] == "payload"
    first, cells = 0, list[str]()
    more: list[str] = []
    length = joined = 0
    for number, line in lines:
        line = line.rstrip("\r\n")
        if found := match(line):
            if cells:
                yield first, [*cells[:-1], "\n".join([cells[-1], *more])] if more else cells
            first, cells, more, length = number, list(found.groups()), [], 0
        elif not line or CHATTER.match(line):
            continue
        elif cells and continues:
            joined += 1
            more.append(line)
            if (length := length + len(line) + 1) > source.LINE_LENGTH:
                raise remarks.error(
                    f"the payload on line {first} is over {source.LINE_LENGTH:,} characters long"
                )
        else:
            remarks.bad.add(number, "not a time and a topic, as the other lines are")
    if cells:
        yield first, [*cells[:-1], "\n".join([cells[-1], *more])]
    if joined:
        remarks.note(f"{counted(joined, 'line')} with no time went into the payload above")


def _are_hex(payloads: list[str]) -> bool:
    """Whether the payloads are hex-encoded JSON, as -F %x prints it. Streams read only JSON."""
    filled = [payload for payload in payloads if payload]
    return any(re.fullmatch("7[bB].*7[dD]", it) for it in filled) and all(
        re.fullmatch("(?:[0-9a-fA-F]{2})+", it) for it in filled
    )


def _from_hex(payload: str) -> str:
    with suppress(ValueError):
        return bytes.fromhex(payload).decode(errors="replace")
    return payload
