"""A column of times that are numbers in some unit."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import tzinfo
from decimal import Decimal
from statistics import median_low

from tarry.core.durations import SECOND
from tarry.core.values import short_repr
from tarry.traces.numerals import is_number, number_reader
from tarry.traces.remarks import Remarks
from tarry.traces.times.column import Fault, Times
from tarry.traces.times.zones import DAY, to_utc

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
# Counts of days, by their number for 1 January 1970.
_CALENDARS = {"a spreadsheet's day numbers": Decimal(25_569), "Julian days": Decimal("2440587.5")}
_RECENT_DAYS = (10_957, 29_220)  # the years 2000 to 2049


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
