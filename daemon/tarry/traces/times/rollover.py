"""Times with no date, or no year. The order of the rows supplies what is missing."""

from collections.abc import MutableSequence, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

from tarry.text import counted
from tarry.traces.remarks import Remarks
from tarry.traces.times.zones import DAY, newest_first, since_epoch, wall

_YEAR = 366 * DAY


def add_days(times: MutableSequence[int], remarks: Remarks) -> None:
    turns = _turns(times, DAY, "date", remarks)
    for row, turn in enumerate(turns):
        times[row] += turn * DAY
    passed = f"pass {counted(max(turns), 'midnight')}" if any(turns) else "be of one day"
    remarks.note(f"the times have no date; by their order, they are taken to {passed}")


def add_years(times: MutableSequence[int], remarks: Remarks) -> None:
    """The last year is the latest in which the log is past, and each 29 February exists."""
    turns = _turns(times, _YEAR, "year", remarks)
    days = {(turn, time // DAY) for turn, time in zip(turns, times, strict=True)}
    tomorrow = datetime.now() + timedelta(days=1)

    @cache
    def moved(year: int, day: int) -> int:
        return since_epoch(wall(day * DAY).replace(year=year))

    for year in range(tomorrow.year, max(tomorrow.year - 100, 0), -1):
        with suppress(ValueError):
            first = year - max(turns)
            if max(moved(first + turn, day) for turn, day in days) <= since_epoch(tomorrow):
                break
    else:
        raise remarks.error("the times have no year, and no years fit their order; add the year")
    for row, turn in enumerate(turns):
        day, clock = divmod(times[row], DAY)
        times[row] = moved(first + turn, day) + clock
    years = f"{first} to {year}" if year > first else year
    remarks.note(f"the times have no year, so they are taken to be of {years}")


def _turns(times: Sequence[int], period: int, missing: str, remarks: Remarks) -> list[int]:
    """For each row, how many days or years began since the earliest."""
    backwards = newest_first(times) and (
        2 * sum((later - one) % period > period // 2 for one, later in pairwise(times))
        > sum(later != one for one, later in pairwise(times))
    )
    ordered = times[::-1] if backwards else times
    turns, turn, last, disorder = [], 0, ordered[0], False
    for time in ordered:
        if last - time > period // 2:
            turn += 1
        elif time - last > period * 11 // 12 and (turn or period == _YEAR):
            turn -= 1  # a late row from just before the turn
        elif last - time > period // 12:
            disorder = True
        turns.append(turn)
        last = time
    if disorder and any(turns):
        raise remarks.error(
            f"the times have no {missing} and are out of order, so it is unclear where a new one "
            f"begins; put the rows in order, or add the {missing}"
        )
    if disorder:
        remarks.note(f"the rows are out of order; no step back is read as a new {missing}")
    least = min(turns)
    return [turn - least for turn in (turns[::-1] if backwards else turns)]
