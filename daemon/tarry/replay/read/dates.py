"""Dates and times of day. The whole column decides the order of day, month and year."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta

from tarry.core.durations import SECOND
from tarry.core.values import short_repr
from tarry.replay.read.remarks import Remarks

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_STAMP = re.compile(
    r"""\[? (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},?\s+)?
    (?P<date> [0-9]{8} | (?:[0-9]{1,4}|[a-z]{3,9}) [-/.\s]{1,2} (?:[0-9]{1,2}|[a-z]{3,9})
                         [-/.,\s]{1,2} [0-9]{1,4} )
    (?: (?:[t:_]|,?\s{1,4})
        (?P<hour>[01]?[0-9]|2[0-4]) :? (?P<minute>[0-5][0-9])
        (?: :? (?P<second>[0-5][0-9]|60) (?:[.,](?P<fraction>[0-9]{1,40}))? )?
        (?: \s?(?P<half>[ap])\.?m\.? )?
        \s? (?P<utc>z|utc|gmt)?
        (?: (?P<sign>[+−-]) (?P<hours>[01]?[0-9]) (?::?(?P<minutes>[0-5][0-9]))?
            (?:\s[a-z]{3,5})? )?
    )? \]?""",
    re.VERBOSE | re.IGNORECASE,
)
# The usual form, which the standard library reads several times faster.
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?(Z|[+-][01]\d:[0-5]\d)?", re.ASCII
)
_LOCAL_EPOCH = EPOCH.replace(tzinfo=None)
_MICROSECOND = timedelta(microseconds=1)


def date_reader(column: Iterable[str], remarks: Remarks) -> Callable[[str], int]:
    """Returns what turns a cell of `column` into epoch microseconds, or raises ValueError."""
    examples: dict[str, re.Match[str]] = {}
    zoned = set()
    for text in column:
        if text[:10] in examples and (found := _ISO.fullmatch(text)):
            zoned.add(bool(found[1]))
        elif found := _STAMP.fullmatch(text):
            examples.setdefault(found["date"], found)
            zoned.add(bool(found["utc"] or found["sign"]))
    if len(zoned) == 2:
        remarks.note("only some times have an offset; the others are read as UTC")
    days = _days(examples, remarks)

    def read(text: str) -> int:
        if _ISO.fullmatch(text):
            try:
                return _since_epoch(datetime.fromisoformat(text))
            except ValueError:  # a leap second, 24:00, or no date at all
                pass
        found = _STAMP.fullmatch(text)
        if not found:
            raise ValueError(f"{short_repr(text)} is not a time in a known form; see --time-format")
        day, hour, minute, second, fraction, half, _, sign, hours, minutes = found.groups("")
        if day not in days:
            raise ValueError(f"{short_repr(text)} is not a date, or not in the order of the others")
        clock = int(hour or 0)
        if half:
            if clock > 12:
                raise ValueError(f"{short_repr(text)} is not a time of day")
            clock = clock % 12 + 12 * (half in "pP")
        offset = int(hours or 0) * 60 + int(minutes or 0)
        at = (days[day] * 24 + clock) * 60 + int(minute or 0) + (-offset if sign == "+" else offset)
        return (at * 60 + int(second or 0)) * SECOND + (int(fraction[:7].ljust(7, "0")) + 5) // 10

    return read


def format_reader(pattern: str) -> Callable[[str], int]:
    """The same, for a `strptime` pattern."""

    def read(text: str) -> int:
        # %f stops at six digits.
        short = re.sub(r"(?<=:\d\d[.,]\d{6})\d+", "", text) if "%f" in pattern else text
        try:
            parsed = datetime.strptime(short, pattern)
        except (ValueError, re.error):
            raise ValueError(f"{short_repr(text)} does not fit --time-format {pattern!r}") from None
        return _since_epoch(parsed)

    return read


def _since_epoch(time: datetime) -> int:
    return (time - (EPOCH if time.tzinfo else _LOCAL_EPOCH)) // _MICROSECOND


def _days(examples: dict[str, re.Match[str]], remarks: Remarks) -> dict[str, int]:
    """Days since the epoch for each date, in the order of parts that fits the most dates."""
    readings = {
        order: {text: day for text in examples if (day := _day(text, order)) is not None}
        for order in ("dmy", "mdy", "ymd")
    }
    best = max(readings.values(), key=len)
    for text, day in best.items():
        fitting = {order: days for order, days in readings.items() if len(days) == len(best)}
        if any(days.get(text, day) != day for days in fitting.values()):
            formats = " or ".join(f'"{_pattern(examples[text], order)}"' for order in fitting)
            raise remarks.error(
                f"day and month cannot be told apart in {short_repr(examples[text][0])}; "
                f"pass --time-format {formats}"
            )
    return best


def _day(text: str, order: str) -> int | None:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.split(r"\W+", text.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not text[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "dmy"
    year, month, day = (parts[order.index(part)] for part in "ymd")
    named = (at for at, name in enumerate(_MONTHS, 1) if name.startswith(month))
    try:
        if len(year) not in (2, 4) or len(day) > 2:
            return None
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as %y has it
        return (
            date(century + int(year), next(named, 0) or int(month), int(day)) - EPOCH.date()
        ).days
    except ValueError:
        return None


def _pattern(found: re.Match[str], order: str) -> str:
    """The `strptime` pattern of a time, were its date in this order."""
    parts = iter(order)

    def code(digits: re.Match[str]) -> str:
        return "%" + (next(parts).upper() if len(digits[0]) == 4 else next(parts))

    codes = {
        "date": re.sub(r"\d+", code, found["date"]),
        "hour": "%I" if found["half"] else "%H",
        "minute": "%M",
        "second": "%S",
        "fraction": "%f",
    }
    pattern, end = "", 0
    for name, written in codes.items():
        if found[name]:
            pattern += found.string[end : found.start(name)] + written
            end = found.end(name)
    rest = re.sub(r"(?i)[ap]m", "%p", found.string[end:])
    return pattern + re.sub(r"Z|[+-][\d:]+", "%z", rest)
