"""Read captures of MQTT messages: the output of `mosquitto_sub -F`, or Mosquitto's own log."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from tarry.text import counted
from tarry.traces import source
from tarry.traces.json_rows import CHATTER
from tarry.traces.line_times import (
    doubt_about,
    first_time,
    leading_time,
    shape_of,
    should_follow,
)
from tarry.traces.remarks import Remarks
from tarry.traces.stamp import kind_of
from tarry.traces.tables import Lines, Split, Table, grid

IsTopic = Callable[[str], bool]  # whether a stream subscribes to the text

NO_TIMES = (
    "it holds topics but no times; capture them again with `tarry record`, "
    "or with `mosquitto_sub -F %j`"
)

_SEPARATOR = re.compile(r" ?[,;|\t] ?| [-:>=]{1,2} |: | ")
_RECEIVED = re.compile(
    r"(.{1,64}?): Received PUBLISH from (?>.*? \(d\d, q\d, r\d, m\d+, ')(.*)', \.\.\. "
)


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
    if time_format and should_follow(time_format, time, [line]):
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
        if time := first_time(starts):
            table.time_doubt = doubt_about(time, starts)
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
