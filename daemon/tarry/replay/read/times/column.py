"""A column of times that has been read, and what the user is told of it."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, timedelta, tzinfo
from decimal import Decimal
from typing import Literal

from tarry.core.values import short_repr
from tarry.replay.read.remarks import Remarks
from tarry.replay.read.times.zones import DAY, EPOCH, wall

Fault = Callable[[int, str], None]  # told of a row that has no usable time, and why

_DECADE = 3_650 * DAY


@dataclass
class Times:
    """The rows that have a time, and those times in microseconds."""

    format: str
    scale: Literal["dates", "clock", "seconds"] = "dates"
    rows: "array[int]" = field(default_factory=lambda: array("I"))
    values: "array[int]" = field(default_factory=lambda: array("q"))
    guessed_unit: bool = False

    def drop_unset(self, column: Sequence[str], fault: Fault, remarks: Remarks) -> None:
        """Programs write the epoch for a time that was never set, and clocks boot into it."""
        values = self.values
        if (
            self.scale != "dates"
            or not values
            or (first := min(values)) > DAY
            or max(values) < _DECADE
        ):
            return
        real = [time for time in values if time > DAY]
        if min(real) - first < max(_DECADE, max(real) - min(real)):
            return
        if len(real) == 1:
            remarks.note("the first time is decades before the last; was it never set?")
            return
        rows, self.rows, self.values = self.rows, array("I"), array("q", real)
        for row, time in zip(rows, values, strict=True):
            if time > DAY:
                self.rows.append(row)
            else:
                fault(row, unset(column[row]))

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


def unset(text: str) -> str:
    return f"{short_repr(text)} stands for a time that was never set"
