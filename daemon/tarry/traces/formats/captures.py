"""MQTT messages as text: what `mosquitto_sub -F` prints, and Mosquitto's own log."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from tarry.text import counted
from tarry.traces import limits
from tarry.traces.formats.logs import Lines, leading_time, shape_of
from tarry.traces.formats.objects import CHATTER
from tarry.traces.formats.table import Split, Table, grid
from tarry.traces.remarks import Remarks
from tarry.traces.times.stamp import kind_of

IsTopic = Callable[[str], bool]  # whether some stream subscribes to it

NO_TIMES = (
    "it holds topics but no times; capture them again with `tarry record`, "
    "or with `mosquitto_sub -F %j`"
)

_SEPARATOR = re.compile(r" ?[,;|\t] ?| [-:>=]{1,2} |: | ")
_RECEIVED = re.compile(
    r"(.{1,64}?): Received PUBLISH from (?>.*? \(d\d, q\d, r\d, m\d+, ')(.*)', \.\.\. "
)


class Capture(NamedTuple):
    """The form of a capture's lines."""

    line: re.Pattern[str]
    columns: list[str]  # of its groups
    separator: str


def find_capture(head: Sequence[str], is_topic: IsTopic) -> Capture | None:
    """The form of the first line that has a time and a stream's topic, in any order."""
    if any(_RECEIVED.match(line[:4_096]) for line in head):
        return Capture(_RECEIVED, ["time", "topic"], " ")
    for line in head:
        line = line[:4_096].rstrip("\r\n")
        if capture := _time_first(line, is_topic) or _topic_first(line, is_topic):
            return capture
    # The stream's own topics may come later, in a capture of everything.
    alike = [it for line in head[:20] if (it := _with_any_topic(line[:4_096].rstrip()))]
    return alike[0] if 2 * len(alike) > len(head[:20]) else None


def _with_any_topic(line: str) -> Capture | None:
    rest = line[len(leading_time(line) or line) :]
    found = re.match(r" ([^\s/]+/\S+) \S", rest)
    return _time_first(line, found[1].__eq__) if found else None


def begins_with_topic(line: str, is_topic: IsTopic) -> bool:
    return is_topic(_SEPARATOR.split(line[:4_096].rstrip(), 1)[0])


def _time_first(line: str, is_topic: IsTopic) -> Capture | None:
    time = leading_time(line)
    if not time or not (gap := _SEPARATOR.match(line, len(time))):
        return None
    # Fields such as the QoS may come before the topic.
    fields = line[gap.end() :].split(gap[0])
    for skipped, field in enumerate(fields[:5]):
        topic = _SEPARATOR.split(field, 1)[0]
        if is_topic(topic.strip("[]")):
            after = _SEPARATOR.match(gap[0].join(fields[skipped:]), len(topic))
            whole = gap[0] != " " and fields[skipped + 1 :] and "{" not in field  # it has spaces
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
    """What follows a topic. An editor may have trimmed the space before an empty payload."""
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
    return table


def _with_flags(capture: Capture, head: Sequence[str]) -> Capture:
    """The QoS and the retain flag may stand between the topic and the payload."""
    line, columns, separator = capture
    for _ in range(2 if columns[-1] == "payload" else 0):
        payloads = [found[len(columns)] for it in head if (found := line.match(it))]
        flags = tuple(digit + separator for digit in "012")
        if payloads and all(payload.startswith(flags) for payload in payloads):
            line = re.compile(f"{line.pattern.removesuffix('(.*)')}([012]){_end(separator)}(.*)")
            columns = [*columns[:-1], str(len(columns)), "payload"]
    return Capture(line, columns, separator)


def _messages(capture: Capture, lines: Lines, remarks: Remarks) -> Iterator[Split]:
    """A payload is printed as it is, so one that ends the line may go on over several."""
    match, continues = capture.line.match, capture.columns[-1] == "payload"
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
            if (length := length + len(line) + 1) > limits.LINE_LENGTH:
                raise remarks.error(
                    f"the payload on line {first} is over {limits.LINE_LENGTH:,} characters long"
                )
        else:
            remarks.bad.add(number, "not a time and a topic, as the other lines are")
    if cells:
        yield first, [*cells[:-1], "\n".join([cells[-1], *more])]
    if joined:
        remarks.note(f"{counted(joined, 'line')} with no time went into the payload above")


def _are_hex(payloads: list[str]) -> bool:
    """As -F %x prints them. Only JSON is recognised, as no stream reads anything else."""
    filled = [payload for payload in payloads if payload]
    return any(re.fullmatch("7[bB].*7[dD]", it) for it in filled) and all(
        re.fullmatch("(?:[0-9a-fA-F]{2})+", it) for it in filled
    )


def _from_hex(payload: str) -> str:
    with suppress(ValueError):
        return bytes.fromhex(payload).decode(errors="replace")
    return payload
