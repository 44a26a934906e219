"""Convert wall-clock times to UTC.

This covers zones and daylight saving. It also covers times that have no date or no year, where the
order of the rows supplies the missing part.
"""

from collections.abc import MutableSequence, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from itertools import groupby, pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from tarry.core.durations import SECOND
from tarry.core.values import short_repr
from tarry.errors import InputError
from tarry.text import counted
from tarry.traces.remarks import Remarks

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

NAMED_OFFSETS = {
    name: round(hours * HOUR)
    for hours, names in {
        -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT",
        -4: "EDT", -3: "BRT", 0: "WET", 1: "CET MET MEZ WEST BST WAT", 2: "CEST MEST MESZ EET SAST",
        3: "EEST MSK EAT", 8: "HKT SGT AWST", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT",
        11: "AEDT", 12: "NZST", 13: "NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip
AMBIGUOUS_NAMES = ("IST", "AST", "ADT", "IDT")

_WALL_EPOCH = EPOCH.replace(tzinfo=None)
_MICROSECOND = timedelta(microseconds=1)
_FIRST, _LAST = ((end - _WALL_EPOCH) // _MICROSECOND for end in (datetime.min, datetime.max))

_YEAR = 366 * DAY


def time_zone(name: str) -> tzinfo:
    """Parse --time-zone: an IANA name in upper or lower case, or an offset such as +01:00."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name.ljust(5, "0"), "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        wanted = name.lower().replace(" ", "_")
        known = sorted(available_timezones())
    if same := [it for it in known if it.lower() == wanted]:
        return ZoneInfo(same[0])
    example = next((it for it in known if it.lower().endswith(f"/{wanted}")), "Europe/Berlin")
    raise InputError(f"--time-zone {short_repr(name)} is unknown; give a name such as {example}")


def since_epoch(time: datetime) -> int:
    """Microseconds since 1970. A time without a zone is treated as UTC."""
    return (time - (EPOCH if time.tzinfo else _WALL_EPOCH)) // _MICROSECOND


def wall(time: int) -> datetime:
    """The inverse of `since_epoch`, without a zone, clamped to the range of `datetime`."""
    return _WALL_EPOCH + timedelta(microseconds=max(_FIRST, min(time, _LAST)))


def newest_first(times: Sequence[int]) -> bool:
    """Whether the rows run backwards. A single step back is more likely a clock change."""
    back = sum(later < earlier for earlier, later in pairwise(times))
    return back > 1 and back > sum(later > earlier for earlier, later in pairwise(times))


def to_utc(
    times: MutableSequence[int], names: Sequence[str | None], zone: tzinfo | None, remarks: Remarks
) -> None:
    """Convert wall-clock times to UTC in place.

    `names` has an entry for each time: its zone's name, "" if it has none, or None if it is already
    UTC.
    """
    present = set(names)
    if "" in present and len(present) > 1:
        remarks.note(f"only some times have an offset; the others are read as {zone or 'UTC'}")
    if present == {""} and not zone:
        _point_out_step_back(times, remarks)
    if present <= ({None} if zone else {None, ""}):
        return

    @cache
    def offsets(minute: int, name: str) -> tuple[int, int]:
        """The two offsets of a time in a repeated hour. For any other time, they are equal."""
        here = time_zone(name) if "/" in name else zone
        local = wall(minute * MINUTE).replace(tzinfo=here)
        both = [local, local.replace(fold=1)] if here else []
        fitting = [it for it in both if not name or "/" in name or it.tzname() == name]
        if not fitting:
            return (named(name),) * 2
        first, last = ((it.utcoffset() or timedelta()) // _MICROSECOND for it in (fitting * 2)[:2])
        if first < last:
            remarks.note(f"some times do not exist in {here}, as its clocks skipped them")
        return first, min(first, last)

    @cache
    def named(name: str) -> int:
        if name in NAMED_OFFSETS:
            hours = NAMED_OFFSETS[name] / HOUR
            remarks.note(f"{name} is read as UTC{hours:+g}; --time-zone names another place")
        elif name and len(present) > 1:
            raise remarks.error(
                f"the offset of {name} is not known; name a place that uses it with --time-zone"
            )
        elif name:
            remarks.note(f"the offset of {name} is not known, which changes no gap; read as UTC")
        return NAMED_OFFSETS.get(name, 0)

    twice: list[tuple[int, int]] = []  # each row in a repeated hour, and the length of that hour
    rows = range(len(times))
    backwards = zone and times[-1] < times[0] + HOUR and newest_first(times)
    for row in reversed(rows) if backwards else rows:
        if (name := names[row]) is not None:
            first, second = offsets(times[row] // MINUTE if zone or "/" in name else 0, name)
            times[row] -= first
            if first != second:
                twice.append((row, first - second))
    for _, night in groupby(twice, lambda it: times[it[0]] // (30 * DAY)):
        _unfold(times, list(night), remarks)


def _unfold(times: MutableSequence[int], night: list[tuple[int, int]], remarks: Remarks) -> None:
    """Shift the rows in the second pass of a repeated hour. It starts at the largest step back."""
    steps = [times[earlier] - times[later] for (earlier, _), (later, _) in pairwise(night)]
    if max(steps, default=0) <= 5 * SECOND:  # Concurrent writers can be this far out of order.
        remarks.note(
            f"the hour that daylight saving repeats has {counted(len(night), 'row')}, "
            "read as in its first pass"
        )
        return
    for row, length in night[steps.index(max(steps)) + 1 :]:
        times[row] += length


def _point_out_step_back(times: Sequence[int], remarks: Remarks) -> None:
    steps = [(one, next_) for one, next_ in pairwise(times) if one - next_ > 10 * MINUTE]
    if len(steps) > 10 or (steps and newest_first(times)):
        steps = [(next_, one) for one, next_ in pairwise(times) if next_ - one > 10 * MINUTE]
    for one, next_ in steps if len(steps) <= 10 else ():
        if one - next_ <= HOUR and one // HOUR == next_ // HOUR:
            remarks.note(
                f"the clock steps back within one hour, from {wall(one)} to {wall(next_):%T}; "
                "if daylight saving ended there, name the place with --time-zone"
            )
            return


def add_days(times: MutableSequence[int], remarks: Remarks) -> None:
    """Turn times of day into times since the first midnight, in place."""
    turns = _turns(times, DAY, "date", remarks)
    for row, turn in enumerate(turns):
        times[row] += turn * DAY
    passed = f"pass {counted(max(turns), 'midnight')}" if any(turns) else "be of one day"
    remarks.note(f"the times have no date; by their order, they are taken to {passed}")


def add_years(times: MutableSequence[int], remarks: Remarks) -> None:
    """Add years in place: the latest ones that put the log in the past and fit any 29 February."""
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
    """For each row, the number of days or years that have begun since the earliest row."""
    backwards = newest_first(times) and (
        2 * sum((later - one) % period > period // 2 for one, later in pairwise(times))
        > sum(later != one for one, later in pairwise(times))
    )
    ordered = times[::-1] if backwards else times
    turns = []
    turn = 0
    last = ordered[0]
    disorder = False
    for time in ordered:
        if last - time > period // 2:
            turn += 1
        elif time - last > period * 11 // 12 and (turn or period == _YEAR):
            turn -= 1  # This is a late row from just before midnight or New Year.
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
