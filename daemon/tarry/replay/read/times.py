"""The time column: numbers in some unit, or dates."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from statistics import median_low

from tarry.core.durations import SECOND
from tarry.core.values import short_repr
from tarry.replay.read.dates import date_reader, format_reader
from tarry.replay.read.numerals import is_number, number_reader
from tarry.replay.read.remarks import Remarks

UNITS = {
    "d": Decimal(86_400 * SECOND),
    "s": Decimal(SECOND),
    "ms": Decimal(1_000),
    "us": Decimal(1),
    "ns": Decimal("0.001"),
}

# Epoch times from 1973 to 5138 fall in one of these ranges, whatever their unit.
_GUESSES = {
    "s": ("seconds", 0, 10**11),
    "ms": ("epoch milliseconds", 10**11, 10**14),
    "us": ("epoch microseconds", 10**14, 10**17),
    "ns": ("epoch nanoseconds", 10**17, 10**20),
}
_LATEST = 10**18  # microseconds: any two times differ by less than 2**63
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049


def time_reader(
    column: Sequence[str],
    *,
    unit: str | None,
    pattern: str | None,
    delimiter: str | None,
    remarks: Remarks,
) -> Callable[[str], int]:
    """Returns what turns a cell of `column` into microseconds, or raises ValueError."""
    if pattern:
        return format_reader(pattern)
    sample = [text for text in column[:: len(column) // 1_000 + 1] if text]
    if not unit and 2 * sum(map(is_number, sample)) <= len(sample):
        return date_reader(column, remarks)

    plain = number_reader(column, "time", delimiter, remarks)
    least, most = 0, 10**40
    if not unit:
        unit = _guess_unit(sample, plain, remarks)
        _, least, most = _GUESSES[unit]
    scale = UNITS[unit]

    def read(text: str) -> int:
        value = Decimal(plain(text))
        if not least <= abs(value) < most:
            raise ValueError(
                f"the time {short_repr(text)} is not in {unit}, as the others seem to be"
            )
        time = round(value * scale)
        if abs(time) > _LATEST:
            raise ValueError(f"the time {short_repr(text)} is too large to be in {unit}")
        return time

    return read


def _guess_unit(sample: list[str], plain: Callable[[str], str], remarks: Remarks) -> str:
    if all(map(_DIGITS_OF_A_DATE.fullmatch, sample)):
        pattern = "%Y%m%d%H%M%S"[: len(sample[0]) - 2]
        raise remarks.error(
            f'the time {sample[0]} could be a date or a number; pass --time-format "{pattern}" '
            "or --time-unit"
        )
    values = []
    for text in sample:
        with suppress(ValueError):
            values.append(abs(Decimal(plain(text))))
    middle = median_low(values or [Decimal()])
    unit = next((unit for unit, (_, _, most) in _GUESSES.items() if middle < most), "ns")
    remarks.note(f"times are read as {_GUESSES[unit][0]}; --time-unit names another unit")
    if all(_SPREADSHEET_DAYS[0] <= value <= _SPREADSHEET_DAYS[1] for value in values):
        remarks.note("if the times are a spreadsheet's day numbers, pass --time-unit d")
    step = Decimal(1).scaleb(int(middle.as_tuple().exponent)) * UNITS[unit]
    if middle > 10**8 and step > 60 * SECOND:
        raise remarks.error(
            f"times such as {middle} have lost their last digits, as in a spreadsheet; export "
            "them in full, or pass --time-unit to use them as they are"
        )
    return unit
