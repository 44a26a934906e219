"""Find the time at the start of a line, where no delimiter says where the time ends."""

import re
from collections.abc import Sequence
from datetime import date

from tarry.text import printable
from tarry.traces.stamp import Kind, fits_format, kind_of, names_a_month, pattern_of

# How a time must end. This excludes a host called "sun" or a count of 12, either of which could be
# mistaken for a part of a date.
_TIME_END = re.compile(r"(?:[A-Z\])]|[ap]m|\S\d\d|[^\s\d]\d|^\d\d?)$")
_TRAILING_NUMBER = re.compile(r"\s([^\sa-zA-Z]*\d)$")
_OFFSET = re.compile(r"[+−-](?:(?:0\d|1[0-4]):?(?:00|30|45)|0\d)|\+1[0-4]")
_FULL_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_YEAR = re.compile(r"19[7-9]\d|20\d\d")
CLOCK = re.compile(r"\d:\d\d")
_WEEKDAY = re.compile(r"(?i)mon|tue|wed|thu|fri|sat|sun")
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
    if not CLOCK.search(time, 0, found.start()):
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


def first_time(starts: Sequence[str]) -> str | None:
    """The first time at the start of a line. It shows how the others are written."""
    times = list(filter(None, map(leading_time, starts)))
    printed = [time for time in times if kind_of(time.strip("[] ")) != "number"]
    if not times or 2 * len(printed) < len(times):
        return next(iter(times), None)
    time = printed[0]
    last = _TRAILING_NUMBER.search(time)
    if not last or not CLOCK.search(time, 0, last.start()):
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


def should_follow(time_format: str, time: str | None, starts: Sequence[str]) -> bool:
    """Whether --time-format, rather than the time that was found, says where each time ends."""
    if time and fits_format(time.strip("[] "), time_format):
        return False
    is_date_only = not re.search("%[HIMSTRXc]", time_format)
    if time and is_date_only and CLOCK.search(time):  # The time of day needs no format.
        return False
    return _count_fitting(time_format, starts) > 0


def _count_fitting(time_format: str, starts: Sequence[str]) -> int:
    words = len(time_format.split())
    return sum(fits_format(" ".join(start.split()[:words]), time_format) for start in starts)


def doubt_about(time: str, starts: Sequence[str]) -> str | None:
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
