"""Recognise a single timestamp or number, as programs and people write them.

A timestamp is split into its date, its time of day and its zone. Questions that one cell cannot
answer, such as whether the day or the month comes first, are left to `times`.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

from dateutil import parser

from tarry.core.durations import SECOND
from tarry.core.values import short_repr
from tarry.traces.remarks import Remarks
from tarry.traces.wall_clock import AMBIGUOUS_NAMES, EPOCH, NAMED_OFFSETS

TIME_LENGTH = 128  # characters in a time

Kind = Literal["instant", "date", "clock", "epoch", "number"]

ORDERS = ("dmy", "mdy", "ymd")
ANY_YEAR = 2000  # stands in for a missing year; it is a leap year

_HOUR = "([01]?[0-9]|2[0-4])"
_MINUTE = "([0-5][0-9])"
_SECOND = "([0-5][0-9]|60)"
_HALF = r"(?:\s?([ap])\.?\s?m(?=\b|z|utc|gmt)\.?)?"
_CLOCK = re.compile(
    rf"(?<![0-9])(?<!/[a-z]{{3}}/){_HOUR}:{_MINUTE}(?::{_SECOND}(?:(?:[.,]|:(?=[0-9]{{3}}))([0-9]{{1,40}}))?)?"
    rf"(?!:?[0-9]|\s[0-9][0-9]:){_HALF}",
    re.IGNORECASE,
)
# A time of day without colons is recognised only after a complete date.
_CLOCK_AFTER_DATE = re.compile(
    r"\[?(?:[a-z]{3,9},?\s+)?(?:[0-9]{8}|\w{1,9}[-/.\s]{1,2}\w{1,9}[-/.,\s]{1,2}[0-9]{1,4})"
    rf"(?:[t:_-]|,?\s{{1,4}}){_HOUR}[-.h]?{_MINUTE}"
    rf"(?:(?:\.|(?<=-[0-9]{{2}})-)?{_SECOND}(?:[.,]([0-9]{{1,40}}))?)?(?![0-9]){_HALF}",
    re.IGNORECASE,
)
_OFFSET = re.compile(
    r"(?:^|\s)(?:z|utc|gmt)?\s?([+−-])([01]?[0-9])(?::?([0-5][0-9]))?(?![0-9])"
    r"(?:\s(?:[a-z]{3,5}(?=\]?$)|[+-][0-9]{2,4}\b)|\s\([^)]*\)|\[[\w/+-]*\])?",
    re.IGNORECASE,
)
_ZONE_NAME = re.compile(
    r"(?:^|\s)((?i:z|utc|gmt)|[A-Z]{2,5}|[A-Z]\w+/[A-Z][\w/-]+)(?=\]?$|\s\d{4})"
)
_PADDING = re.compile(r"(?i)(?<=[0-9])t(?=\0)|\b(?:at|um|à|uhr)\b|[\[\]@\0]")
_NUMERIC = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},?\s+)?(?:([0-9]{4})([0-9]{2})([0-9]{2})"
    r"|([0-9]{1,4})[-/.:\s年]{1,2}([0-9]{1,2})(?:[-/.,:\s月]{1,2}([0-9]{1,4}))?[.日]?)",
    re.IGNORECASE,
)
_EPOCH_TIME = re.compile(r"[1-4][0-9]{9}(?:[0-9]{3}){0,3}(?:[.,][0-9]+)?")
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d"}
_DIGITS = re.compile("[0-9]+")
_WORD = re.compile(r"[^\W\d]{3,}")

_EXPONENT = r"(?:[eE][+-]?[0-9]{1,2})?"
_SPACES = " '’\xa0\u202f\u2009"
_PLAIN = re.compile(rf"[+-]?(?:[0-9]{{1,40}}(?:\.[0-9]{{0,40}})?|\.[0-9]{{1,40}}){_EXPONENT}")
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


class _Names(parser.parserinfo):
    """dateutil's month names, plus the German, French and Spanish ones."""

    JUMP = [*parser.parserinfo.JUMP, "de"]  # noqa: RUF012
    MONTHS = [  # noqa: RUF012
        (*english, *others.split())  # type: ignore[misc]  # any number of names will do
        for english, others in zip(
            parser.parserinfo.MONTHS,
            (
                "januar janvier janv enero ene", "februar février févr febrero",
                "märz mär mrz mars marzo", "avril avr abril abr", "mai mayo", "juni juin junio",
                "juli juillet juil julio", "août agosto ago", "septembre septiembre",
                "oktober okt octobre octubre", "novembre noviembre",
                "dezember dez décembre déc diciembre dic",
            ),
            strict=True,
        )
    ]  # fmt: skip

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else _with_century(year)


_NAMES = _Names(dayfirst=True)


class Label(NamedTuple):
    """The text around a time of day: the date and the zone."""

    date: str  # empty if there is none
    zone: int | str | None  # an offset in microseconds, or a name


class Day(NamedTuple):
    """A parsed date."""

    number: int  # days since 1970
    has_year: bool  # If False, `number` is a day of ANY_YEAR.


def find_clock(text: str) -> re.Match[str] | None:
    """Find the time of day. The groups are hour, minute, second, fraction, and "a" or "p"."""
    found = _CLOCK.search(text)
    # Otherwise it may be an offset.
    if found and (found[3] or text[found.start() - 1] not in "+−-"):
        return found
    return _CLOCK_AFTER_DATE.match(text) or found


def split(text: str) -> tuple[str, int]:
    """Return the text with its time of day replaced by a NUL, and that time in microseconds.

    A long column has few distinct remainders, so the slow parsing is done only once for each.
    """
    found = find_clock(text)
    if not found:
        return text, 0
    hour, minute, second, fraction, half = found.groups()
    hours = int(hour)
    if half:
        if hours > 12:
            return text, 0
        hours %= 12
        if half in "pP":
            hours += 12
    time = (hours * 3_600 + int(minute) * 60 + int(second or 0)) * SECOND
    if fraction:
        time += (int(fraction[:7].ljust(7, "0")) + 5) // 10
    after = text[found.end() :].partition(" m=")[0]  # Go appends its monotonic clock.
    return f"{text[: found.start(1)]}\0{after}", time


def label(remainder: str) -> Label:
    before, _, after = remainder.partition("\0")
    zone: int | str | None = None
    if found := _OFFSET.search(after):
        minutes = int(found[2]) * 60 + int(found[3] or 0)
        zone = (minutes if found[1] == "+" else -minutes) * 60 * SECOND
    elif found := _ZONE_NAME.search(after):
        zone = 0 if found[1].upper() in ("Z", "UT", "UTC", "GMT") else found[1]
    if found:
        after = f"{after[: found.start()]} {after[found.end() :]}"
    words = _PADDING.sub(" ", f"{before.rstrip(':_-')}\0{after}").split()
    return Label(" ".join(words).strip(", -"), zone)


def day(text: str, order: str) -> Day | None:
    """Parse a date, or return None. `order` is used only if the date is ambiguous."""
    with suppress(ValueError, OverflowError):
        if found := _NUMERIC.fullmatch(text):
            return _numeric_day([part for part in found.groups() if part], order)
        return _named_day(text)
    return None


def _numeric_day(parts: list[str], order: str) -> Day | None:
    if len(parts) == 2:
        parts, order = [*parts, ""], order.replace("y", "") + "y"
    elif len(parts[0]) == 4:
        order = "ymd"
    year, month, number = (parts[order.index(part)] for part in "ymd")
    if len(year) in (1, 3) or len(number) > 2:
        return None
    full = int(year) if year else ANY_YEAR
    if len(year) == 2:
        full = _with_century(full)
    return Day((date(full, int(month), int(number)) - EPOCH.date()).days, bool(year))


@lru_cache(4)  # It is called once for each order.
def _named_day(text: str) -> Day | None:
    """Parse a date that names its month. dateutil invents missing parts, so check them first."""
    sizes = sorted(map(len, _DIGITS.findall(text)))
    months = [word for word in _WORD.findall(text) if _NAMES.month(word)]
    if len(months) != 1 or sizes not in ([1], [2], [1, 2], [2, 2], [1, 4], [2, 4]):
        return None
    plain = re.sub(r"[-/.,]", " ", text)
    words = re.findall(r"[^\d\s]+", plain)
    if not all(
        _NAMES.month(it) or _NAMES.jump(it) or _NAMES.weekday(it) is not None for it in words
    ):
        return None
    parsed = parser.parse(plain, _NAMES, default=datetime(ANY_YEAR, 1, 1), ignoretz=True)
    if len(sizes) == 1 and parsed.year != ANY_YEAR:
        return None
    return Day((parsed.date() - EPOCH.date()).days, len(sizes) == 2)


def _with_century(year: int) -> int:
    return year + (1900 if year >= 69 else 2000)  # the same rule as %y


def kind_of(text: str) -> Kind | None:
    """What kind of time a cell may be, judged without the rest of its column."""
    if not 0 < len(text) <= TIME_LENGTH:
        return None
    if is_number(text):
        return "epoch" if _EPOCH_TIME.fullmatch(text) else "number"
    remainder, _ = split(text)
    date, zone = label(remainder)
    timed = "\0" in remainder
    if isinstance(zone, str) and zone not in NAMED_OFFSETS and zone not in AMBIGUOUS_NAMES:
        return None
    if not date:
        return "clock" if timed else None
    found = next(filter(None, (day(date, order) for order in ORDERS)), None)
    if found and timed:
        return "instant"
    return "date" if found and found.has_year else None


def names_a_month(text: str) -> bool:
    return any(map(_NAMES.month, _WORD.findall(text)))


def expand_format(pattern: str) -> str:
    """Spell out the shorthands, such as %F, that Python's `strptime` lacks."""
    return re.sub("%.", lambda code: _SHORTHANDS.get(code[0], code[0]), pattern)


def strptime(text: str, pattern: str, *, dated: bool = True) -> datetime:
    if "%f" in pattern:  # %f accepts at most six digits.
        text = re.sub(r"(?<=:\d\d[.,]\d{6})\d+", "", text)
    if not dated:
        text, pattern = f"{ANY_YEAR}|{text}", f"%Y|{pattern}"
    try:
        return datetime.strptime(text, pattern)
    except re.error as error:  # The pattern repeats a directive.
        raise ValueError(error) from None


def fits_format(text: str, pattern: str) -> bool:
    pattern = expand_format(pattern)
    try:
        strptime(text, pattern, dated=bool(re.search("%[YyGcx]", pattern)))
    except ValueError:
        return False
    return True


def date_pattern(date: str, order: str) -> str:
    """The `strptime` pattern of the text around a time of day."""
    numbers = _DIGITS.findall(date)
    year_first = bool(numbers) and len(numbers[0]) >= 4
    if names_a_month(date):
        order = "yd" if year_first else "dy"
    elif year_first or len(numbers) == 2:
        order = "ymd" if year_first else order.replace("y", "")
    parts = iter(order)

    def code(token: re.Match[str]) -> str:
        text = token[0]
        if text.isdigit():
            return {8: "%Y%m%d", 4: "%Y"}.get(len(text), "%{}").format(next(parts, "d"))
        if _NAMES.month(text):
            return "%b" if len(text) == 3 else "%B"
        if _NAMES.weekday(text) is not None:
            return "%a" if len(text) == 3 else "%A"
        return text

    return re.sub(f"{_DIGITS.pattern}|{_WORD.pattern}", code, date)


def pattern_of(text: str, order: str) -> str:
    """The `strptime` pattern of a whole time."""
    found = find_clock(text)
    if not found:
        return date_pattern(text, order)
    clock, end = "", found.start(1)
    for group, code in enumerate(("%I" if found[5] else "%H", "%M", "%S", "%f"), 1):
        if found[group]:
            clock += text[end : found.start(group)] + code
            end = found.end(group)
    if found[5]:
        clock += text[end : found.start(5)] + "%p"
    after = split(text)[0].partition("\0")[2]
    after = _OFFSET.sub(lambda offset: " %z" if offset[0].startswith(" ") else "%z", after, 1)
    after = _ZONE_NAME.sub(lambda name: "%z" if name[0] == "Z" else " %Z", after, 1)
    return date_pattern(f"{text[: found.start(1)]}\0{after}", order).replace("\0", clock)


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}}){{1,12}}"
    fraction = rf"[{mark}][0-9]{{1,40}}"
    whole = rf"(?:[0-9]{{1,40}}|{grouped})(?:{fraction}|[{mark}])?"
    return re.compile(rf"[+−-]?(?:{whole}|{fraction}){_EXPONENT}")


_WITH = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _WITH.values())


def number_reader(
    column: Iterable[str], what: str, delimiter: str | None, remarks: Remarks
) -> Callable[[str], str]:
    """Return a function that rewrites a cell of `column` in Python's number syntax.

    The whole column decides whether the decimal mark is a point or a comma. The function raises
    ValueError for a cell that does not fit.
    """
    mark = _decimal_mark(column, what, delimiter, remarks)
    grammar, to_plain = _WITH[mark], _TO_PLAIN[mark]

    def plain(text: str) -> str:
        if mark == "." and _PLAIN.fullmatch(text):
            return text
        if grammar.fullmatch(text):
            return text.translate(to_plain)
        if is_number(text):
            raise ValueError(
                f"the {what} {short_repr(text)} lacks the others' decimal mark, {mark!r}"
            )
        raise ValueError(f"the {what} {short_repr(text)} is not a number, as the others are")

    return plain


def _decimal_mark(column: Iterable[str], what: str, delimiter: str | None, remarks: Remarks) -> str:
    votes: Counter[str] = Counter()
    unsure: dict[str, str] = {}  # for each mark, an ambiguous cell such as 1.234 or 1,234
    for text in column:
        if "." not in text and "," not in text:
            continue
        fits = [mark for mark, grammar in _WITH.items() if grammar.fullmatch(text)]
        if len(fits) == 2:
            unsure.setdefault("," if "," in text else ".", text)
        elif fits:
            votes[fits[0]] += 1
            if votes[fits[0]] == 1_000:
                break
    if votes:
        mark = votes.most_common(1)[0][0]
        if other := unsure.get("," if mark == "." else "."):
            remarks.note(f"the {what} {other} is read as {other.translate(_TO_PLAIN[mark])}")
        return mark
    if not unsure:
        return "."
    # Spreadsheets separate cells with semicolons where the comma is the decimal mark.
    mark, example = max(unsure.items())
    if len(unsure) == 2 or (mark == "," and delimiter != ";"):
        example = unsure[","]
        raise remarks.error(
            f"the {what} {example} could be {example.replace(',', '.')} or "
            f"{example.replace(',', '')}; write the column in one of those two ways"
        )
    if delimiter == ";":
        remarks.note(f"the {what} {example} is read as having decimals, not thousands")
    return mark
