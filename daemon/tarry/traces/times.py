"""Read a whole column of times into microseconds.

The column decides what a single cell cannot: the order of day, month and year in a date, and the
unit of a number. If two readings would give different gaps, the user must choose with a flag.
"""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from statistics import median_low
from typing import Literal, NamedTuple

from tarry.core.durations import SECOND
from tarry.core.values import short_repr
from tarry.text import printable
from tarry.traces import stamp
from tarry.traces.remarks import Remarks
from tarry.traces.stamp import ORDERS, Day, is_number, number_reader
from tarry.traces.wall_clock import DAY, EPOCH, add_days, add_years, since_epoch, to_utc, wall

Fault = Callable[[int, str], None]  # called with a row that has no usable time, and the reason

_DECADE = 3_650 * DAY
# The first or last day of Go, Windows, SQL Server, spreadsheets and Unix, in any zone.
_NEVER = {
    since_epoch(datetime.fromisoformat(day)) // DAY + shift
    for day in ("0001-01-01", "1601-01-01", "1753-01-01", "1899-12-31", "1970-01-01", "9999-12-31")
    for shift in (-1, 0, 1)
}

DATES = 100_000  # The most distinct spellings of a date and its zone.

_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?"
_ISO_WALL = re.compile(_ISO, re.ASCII)
_ISO_ZONED = re.compile(_ISO + r"(?:Z|[+-][01]\d(?::?[0-5]\d)?)", re.ASCII)
_ZEROED = str.maketrans("123456789", "0" * 9)

UNITS = {
    "d": Decimal(DAY),
    "s": Decimal(SECOND),
    "ms": Decimal(1_000),
    "us": Decimal(1),
    "ns": Decimal("0.001"),
}

_NAMES = {
    "d": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds",
}  # fmt: skip
# Epoch times from 1973 to 5138 fall in one of these ranges, whatever their unit.
_GUESSES = {
    "s": (0, 10**11),
    "ms": (10**11, 10**14),
    "us": (10**14, 10**17),
    "ns": (10**17, 10**20),
}
_FIRST_EPOCH_TIME = 10**8 * SECOND
_LATEST = 10**18  # microseconds: any two times differ by less than 2**63
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6}|\d{9})?")
# Calendars that count days, with their number for 1 January 1970.
_CALENDARS = {"a spreadsheet's day numbers": Decimal(25_569), "Julian days": Decimal("2440587.5")}
_RECENT_DAYS = (10_957, 29_220)  # the years 2000 to 2049


@dataclass
class Times:
    """The rows that have a time, and those times in microseconds."""

    format: str
    scale: Literal["dates", "clock", "seconds"] = "dates"
    rows: "array[int]" = field(default_factory=lambda: array("I"))
    values: "array[int]" = field(default_factory=lambda: array("q"))
    guessed_unit: bool = False

    def drop_unset(self, column: Sequence[str], fault: Fault, remarks: Remarks) -> None:
        """Reject placeholder times, such as 1970-01-01, that are far from all real times."""
        values = self.values
        if self.scale != "dates" or not values or max(values) - min(values) < _DECADE:
            return
        real = array("q", (time for time in values if time // DAY not in _NEVER))
        if len(real) in (0, len(values)):
            return
        margin = max(_DECADE, max(real) - min(real))
        earliest, latest = min(real) - margin, max(real) + margin
        if len(values) == 2 and abs(min(values)) <= DAY:
            remarks.note("the first time is decades before the last; was it never set?")
            return
        rows, self.rows, self.values = self.rows, array("I"), array("q")
        for row, time in zip(rows, values, strict=True):
            if earliest <= time <= latest:
                self.rows.append(row)
                self.values.append(time)
            else:
                fault(row, f"{short_repr(column[row])} stands for a time that was never set")

    def shown(self, time: int, zone: tzinfo | None) -> str:
        if self.scale == "clock":
            clock = wall(time % DAY).time().isoformat()
            return f"{clock} on day {time // DAY + 1}" if time >= DAY else clock
        if self.scale == "dates":
            try:
                local = (EPOCH + timedelta(microseconds=time)).astimezone(zone or UTC)
                return local.isoformat().replace("+00:00", "Z")
            except OverflowError:
                pass
        return f"{Decimal(time).scaleb(-6).normalize():f}s"


class _Form(NamedTuple):
    """Which parts the times of a column have."""

    date: bool
    year: bool


def read_dates(
    column: Sequence[str], pattern: str | None, zone: tzinfo | None, fault: Fault, remarks: Remarks
) -> Times:
    """Read printed times. `pattern` is a `strptime` format for the whole time or only its date."""
    if pattern:
        pattern = stamp.expand_format(pattern)
    if pattern and (re.search("%[HIMSfcXz]", pattern) or not any(map(stamp.find_clock, column))):
        times, names, form = _by_pattern(column, pattern, fault)
    elif not pattern and (fast := _iso(column)):
        times, names, form = fast
    else:
        times, names, form = _by_parts(column, pattern, fault, remarks)
    if not times.values:
        return times
    if not form.date:
        times.scale = "clock"
        add_days(times.values, remarks)
        if zone:
            remarks.note("--time-zone is not used, since the times have no date")
        if not any(names):
            return times
    elif not form.year:
        add_years(times.values, remarks)
    to_utc(times.values, names, zone if form.date else None, remarks)
    return times


_Reading = tuple[Times, list[str | None], _Form]  # wall-clock times, and their zones for `to_utc`


def _iso(column: Sequence[str]) -> _Reading | None:
    """A fast path for ISO 8601, which the standard library reads several times faster."""
    for form, name in ((_ISO_ZONED, None), (_ISO_WALL, "")):
        if column and all(map(form.fullmatch, column)):
            with suppress(ValueError):  # a leap second, 24:00, or an invalid date
                values = array("q", map(since_epoch, map(datetime.fromisoformat, column)))
                times = Times("ISO 8601", "dates", array("I", range(len(column))), values)
                return times, [name] * len(column), _Form(date=True, year=True)
    return None


def _by_pattern(column: Sequence[str], pattern: str, fault: Fault) -> _Reading:
    form = _Form(bool(re.search("%[djcxUWV]", pattern)), bool(re.search("%[YyGcx]", pattern)))
    form = _Form(form.date or form.year, form.year)
    times = Times(f'"{printable(pattern)}"')
    names: list[str | None] = []
    last, time, name = None, 0, None
    for row, text in enumerate(column):
        if text != last:
            try:
                parsed = stamp.strptime(text, pattern, dated=form.year)
            except ValueError:
                fault(row, f"{short_repr(text)} does not fit --time-format {pattern!r}")
                continue
            last, time = text, since_epoch(parsed)
            name = None if parsed.tzinfo or "%Z" in pattern else ""
        times.rows.append(row)
        times.values.append(time if form.date else time % DAY)
        names.append(name)
    return times, names, form


def _by_parts(
    column: Sequence[str], pattern: str | None, fault: Fault, remarks: Remarks
) -> _Reading:
    remainders: dict[str, int] = {}
    kinds, clocks = array("I"), array("q")
    last, kind, clock = None, 0, 0
    for text in column:
        if text != last:
            last = text
            remainder, clock = stamp.split(text)
            kind = remainders.setdefault(remainder, len(remainders))
            if kind == DATES:
                raise remarks.error(
                    f"the times have over {DATES:,} different dates, such as "
                    f"{short_repr(text)}; if they are not times, name others with --time-column"
                )
        kinds.append(kind)
        clocks.append(clock)

    labels = [stamp.label(remainder) for remainder in remainders]
    examples = dict(zip(reversed(kinds), reversed(column), strict=True))
    dates = {label.date: examples[kind] for kind, label in enumerate(labels) if label.date}
    order, days = ("", _days_by(dates, pattern)) if pattern else _settle(dates, column, remarks)
    forms = [
        _Form(bool(date), date in days and days[date].has_year)
        if date in days or (not date and "\0" in remainder)
        else None
        for remainder, (date, _) in zip(remainders, labels, strict=True)
    ]
    votes: Counter[_Form] = Counter()
    for kind, count in Counter(kinds).items():
        if found := forms[kind]:
            votes[found] += count
    form = max(votes, key=lambda it: (votes[it], it), default=_Form(date=True, year=True))

    # For each remainder: its midnight and its zone's name, or the reason why it is invalid.
    starts: list[tuple[int, str | None] | str] = []
    for (date, zone), found in zip(labels, forms, strict=True):
        midnight = days[date].number * DAY if date in days else 0
        if found != form:
            starts.append(_misfit(date, found, pattern))
        else:
            starts.append(
                (midnight - zone, None) if isinstance(zone, int) else (midnight, zone or "")
            )

    times = Times("")
    names: list[str | None] = []
    for row, kind in enumerate(kinds):
        start = starts[kind]
        if isinstance(start, str):
            fault(row, f"{short_repr(column[row])} {start}")
        else:
            times.rows.append(row)
            times.values.append(start[0] + clocks[row])
            names.append(start[1])
    if pattern:
        times.format = f'"{printable(pattern)}" and a time of day'
    elif times.rows:
        first = column[times.rows[0]]
        written = f'"{printable(stamp.pattern_of(first, order))}"'
        times.format = "ISO 8601" if re.match(r"\d{4}-\d\d-\d\dT", first) else written
    return times, names, form


def _misfit(date: str, form: _Form | None, pattern: str | None) -> str:
    if form:
        return "does not have the date, or the year, as the others do"
    if pattern:
        return f"does not fit --time-format {pattern!r}"
    if re.fullmatch(r"\d+\W\d+\W\d+", date):
        return "is not a date, or not in the order of the others"
    return "is not a time in a known form; see --time-format"


def _days_by(dates: Mapping[str, str], pattern: str) -> dict[str, Day]:
    days, dated = {}, bool(re.search("%[YyGx]", pattern))
    for date in dates:
        with suppress(ValueError):
            days[date] = Day(since_epoch(stamp.strptime(date, pattern, dated=dated)) // DAY, dated)
    return days


def _settle(
    dates: Mapping[str, str], column: Sequence[str], remarks: Remarks
) -> tuple[str, dict[str, Day]]:
    """Find the order of day, month and year that fits the most dates, and parse those.

    `dates` maps each date to a complete time that contains it, for use in messages.
    """
    readings: dict[str, dict[str, Day]] = {order: {} for order in ORDERS}
    for date in dates:
        for order, days in readings.items():
            if day := stamp.day(date, order):
                days[date] = day
    order = max(readings, key=lambda it: len(readings[it]))
    best = readings[order]
    fitting = {it: days for it, days in readings.items() if len(days) == len(best)}
    differing = [d for d in best if any(days.get(d) != best[d] for days in fitting.values())]
    if not differing:
        return order, best
    date = differing[0]
    doubt = f"day and month cannot be told apart in {short_repr(dates[date])}"
    if all(_same_gaps(days, best) for days in fitting.values()):
        remarks.note(f"{doubt}, but every reading gives the same gaps")
        return order, best
    fixes = dict.fromkeys(f'"{_suggested_format(dates[date], date, it, column)}"' for it in fitting)
    raise remarks.error(f"{doubt}; pass --time-format {printable(' or '.join(fixes))}")


def _same_gaps(one: Mapping[str, Day], other: Mapping[str, Day]) -> bool:
    return one.keys() == other.keys() and len({one[d].number - other[d].number for d in one}) == 1


def _suggested_format(example: str, date: str, order: str, column: Sequence[str]) -> str:
    """The --time-format to suggest: for the whole time if it fits every row, else the date."""
    whole = stamp.pattern_of(example, order)
    shapes = {text.translate(_ZEROED) for text in column}
    with suppress(ValueError):
        if len(shapes) == 1 and "%Z" not in whole and "%y" in whole.lower():
            stamp.strptime(example, whole)
            return whole
    return stamp.date_pattern(date, order)


def are_numbers(column: Sequence[str]) -> bool:
    sample = _sample(column)
    return 2 * sum(map(is_number, sample)) > len(sample)


def read_numbers(
    column: Sequence[str],
    unit: str | None,
    zone: tzinfo | None,
    delimiter: str | None,
    fault: Fault,
    remarks: Remarks,
) -> Times:
    plain = number_reader(column, "time", delimiter, remarks)
    sample = _sample(column)
    values = _values(sample, plain)
    least, most = 0, 10**40
    if not unit:
        unit = _guess_unit(sample, values, remarks)
        least, most = _GUESSES[unit]
    scale = UNITS[unit]
    calendar = _calendar(values) if unit == "d" else None
    origin = int(_CALENDARS[calendar] * DAY) if calendar else 0
    times = Times(calendar or f"epoch {_NAMES[unit]}")
    if not calendar and (unit == "d" or median_low(values) * scale < _FIRST_EPOCH_TIME):
        times = Times(_NAMES[unit], "seconds")

    for row, text in enumerate(column):
        try:
            value = Decimal(plain(text))
        except ValueError as error:
            fault(row, str(error))
            continue
        if not least <= abs(value) < most:
            fault(row, f"the time {short_repr(text)} is not in {unit}, as the others seem to be")
        elif abs(time := round(value * scale)) > _LATEST:
            fault(row, f"the time {short_repr(text)} is too large to be in {unit}")
        else:
            times.rows.append(row)
            times.values.append(time - origin)
    if calendar and zone and all(0 < time < _RECENT_DAYS[1] * DAY for time in times.values):
        to_utc(times.values, [""] * len(times.values), zone, remarks)
    return times


def _sample(column: Sequence[str]) -> list[str]:
    return [text for text in column[:: len(column) // 1_000 + 1] if text]


def _values(sample: Sequence[str], plain: Callable[[str], str]) -> list[Decimal]:
    values = []
    for text in sample:
        with suppress(ValueError):
            values.append(abs(Decimal(plain(text))))
    return values or [Decimal()]


def _calendar(values: list[Decimal]) -> str | None:
    first, last = _RECENT_DAYS
    for name, origin in _CALENDARS.items():
        if first <= min(values) - origin and max(values) - origin <= last:
            return name
    return None


def _guess_unit(sample: Sequence[str], values: list[Decimal], remarks: Remarks) -> str:
    if sample and all(map(_DIGITS_OF_A_DATE.fullmatch, sample)):
        pattern = "%Y%m%d%H%M%S%f"[: len(sample[0]) - 2]
        raise remarks.error(
            f'the time {sample[0]} could be a date or a number; pass --time-format "{pattern}" '
            "or --time-unit"
        )
    middle = median_low(values)
    unit = next((unit for unit, (_, most) in _GUESSES.items() if middle < most), "ns")
    if calendar := _calendar(values):
        if any(value % 1 for value in values) and max(values) - min(values) < 3_650:
            raise remarks.error(
                f"times such as {middle} could be {calendar} or seconds; "
                "pass --time-unit d or --time-unit s"
            )
        remarks.note(f"if the times are {calendar}, pass --time-unit d")
    step = Decimal(1).scaleb(int(middle.as_tuple().exponent)) * UNITS[unit]
    if middle > 10**8 and step > 60 * SECOND:
        raise remarks.error(
            f"times such as {middle} have lost their last digits, as in a spreadsheet; export "
            f"them in full, or pass --time-unit {unit} to use them as they are"
        )
    return unit
