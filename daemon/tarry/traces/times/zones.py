"""From what a wall clock showed to UTC: zones, their names, and daylight saving."""

from collections.abc import MutableSequence, Sequence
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


def time_zone(name: str) -> tzinfo:
    """The zone of `--time-zone`: an IANA name in any case, or an offset such as +01:00."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name.ljust(5, "0"), "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        wanted, known = name.lower().replace(" ", "_"), sorted(available_timezones())
    if same := [it for it in known if it.lower() == wanted]:
        return ZoneInfo(same[0])
    example = next((it for it in known if it.lower().endswith(f"/{wanted}")), "Europe/Berlin")
    raise InputError(f"--time-zone {short_repr(name)} is unknown; give a name such as {example}")


def since_epoch(time: datetime) -> int:
    """In microseconds. A time with no zone is counted as its clock shows it."""
    return (time - (EPOCH if time.tzinfo else _WALL_EPOCH)) // _MICROSECOND


def wall(time: int) -> datetime:
    """What a clock shows, as far as `datetime` reaches."""
    return _WALL_EPOCH + timedelta(microseconds=max(_FIRST, min(time, _LAST)))


def newest_first(times: Sequence[int]) -> bool:
    """Whether the rows run backwards. One step back alone is more likely the clock's."""
    back = sum(later < earlier for earlier, later in pairwise(times))
    return back > 1 and back > sum(later > earlier for earlier, later in pairwise(times))


def to_utc(
    times: MutableSequence[int], names: Sequence[str | None], zone: tzinfo | None, remarks: Remarks
) -> None:
    """Shift wall times in place. Each has a zone's name, or "" for none, or None if it is UTC."""
    present = set(names)
    if "" in present and len(present) > 1:
        remarks.note(f"only some times have an offset; the others are read as {zone or 'UTC'}")
    if present == {""} and not zone:
        _point_out_step_back(times, remarks)
    if present <= ({None} if zone else {None, ""}):
        return

    @cache
    def offsets(minute: int, name: str) -> tuple[int, int]:
        """Before and after a change of clocks, or twice the same."""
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

    twice: list[tuple[int, int]] = []  # rows in an hour that came twice, and its length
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
    """In the hour that came twice, the second pass begins where the rows step back furthest."""
    steps = [times[earlier] - times[later] for (earlier, _), (later, _) in pairwise(night)]
    if max(steps, default=0) <= 5 * SECOND:  # writers that race are this far out of order
        remarks.note(
            f"the hour that daylight saving repeats has {counted(len(night), 'row')}, "
            "read as of its first pass"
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
