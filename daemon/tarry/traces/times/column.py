"""A column of times that has been read, and what the user is told of it."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, timedelta, tzinfo
from decimal import Decimal
from typing import Literal

from tarry.core.values import short_repr
from tarry.traces.remarks import Remarks
from tarry.traces.times.zones import DAY, EPOCH, wall

Fault = Callable[[int, str], None]  # told of a row that has no usable time, and why

_DECADE = 3_650 * DAY
# Where time begins or ends for Go, Windows, SQL Server, spreadsheets and Unix, in any zone.
_NEVER = {
    (date.fromisoformat(day) - EPOCH.date()).days + shift
    for day in ("0001-01-01", "1601-01-01", "1753-01-01", "1899-12-31", "1970-01-01", "9999-12-31")
    for shift in (-1, 0, 1)
}


@dataclass
class Times:
    """The rows that have a time, and those times in microseconds."""

    format: str
    scale: Literal["dates", "clock", "seconds"] = "dates"
    rows: "array[int]" = field(default_factory=lambda: array("I"))
    values: "array[int]" = field(default_factory=lambda: array("q"))
    guessed_unit: bool = False

    def drop_unset(self, column: Sequence[str], fault: Fault, remarks: Remarks) -> None:
        """Leave out times on a day that programs write for "never", far from all real times."""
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
            return wall(time % DAY).time().isoformat() + f" on day {time // DAY + 1}" * (
                time >= DAY
            )
        if self.scale == "dates":
            try:
                local = (EPOCH + timedelta(microseconds=time)).astimezone(zone or UTC)
                return local.isoformat().replace("+00:00", "Z")
            except OverflowError:
                pass
        return f"{Decimal(time).scaleb(-6).normalize():f}s"
