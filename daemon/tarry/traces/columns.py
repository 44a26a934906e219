"""Which columns of a table hold the time, the topic and the payload."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from tarry.core.values import short_repr
from tarry.errors import InputError
from tarry.traces.formats.captures import NO_TIMES, IsTopic
from tarry.traces.formats.table import Table
from tarry.traces.remarks import Remarks
from tarry.traces.times.stamp import Kind, find_clock, kind_of

TIME_COLUMNS = ("time", "timestamp", "@timestamp", "datetime", "received_at", "ts", "tst", "_time")
USUAL_COLUMNS = ("node", "position", "resources", "location", "key", "topic", "payload")

_LESSER_NAMES = ("date", "created_at", "event_time", "__realtime_timestamp")
_TIMELY = re.compile(r"time|stamp|date|epoch|created|received|(?:\b|_)(?:at|ts|t|when)$|^\d+$")
_BARE_CLOCK = re.compile(r"(?:[01]\d|2[0-3])[0-5]\d(?:[0-5]\d)?")
_MIDNIGHT = re.compile(r"[T ](?:0?0:00(?::00(?:\.0+)?)?Z?|12:00(?::00)?\sAM)$")
_FLAG_VALUES = {"0", "1", "2", "True", "False"}
_PAYLOAD_NAMES = ("payload", "message", "msg", "value", "data", "body")


def time_columns(
    table: Table, unit: str | None, pattern: str | None, remarks: Remarks
) -> list[str]:
    """By name first, but the cells have a say: `time` is often a latency, or half of the time.

    A `unit` or a `pattern` from the user shows which sort of column is meant.
    """
    names = [name for name in table.columns[:500] if name and name not in USUAL_COLUMNS]
    kinds = {name: _kind(table.sample[name]) for name in names}
    known = next((name for name in TIME_COLUMNS if name in table.columns), None)
    wants_date = not unit and (not pattern or re.search("%[djFDcx]", pattern))
    if wants_date and (pair := _date_and_clock(known, table, kinds, remarks)):
        return pair
    whole = [
        name
        for name, kind in kinds.items()
        if kind == "instant" or (kind == "epoch" and (name in TIME_COLUMNS or _TIMELY.search(name)))
    ]
    preferred = [name for name in (*TIME_COLUMNS, *_LESSER_NAMES) if name in whole]
    partial = [name for it in ("clock", "date") for name, kind in kinds.items() if kind == it]
    if known in whole:
        return [known]
    if known:
        if nested := [name for name in whole if name.startswith(f"{known}.")]:
            return nested[:1]
        cells = table.sample[known]
        from_zero = cells[:1] == ["0"] and not {*preferred} & {*TIME_COLUMNS}
        numeric = kinds.get(known) == "number"
        meant = not numeric if pattern else unit and numeric and "epoch" not in kinds.values()
        if preferred and not meant and not _counts_up(cells, 2 if from_zero else 10):
            remarks.note(
                f"{short_repr(known)} does not hold whole times, so {short_repr(preferred[0])} is "
                "taken; --time-column names another column"
            )
            return preferred[:1]
    elif not preferred and len(whole) > 1:
        raise _choice([[name] for name in whole], remarks)
    counter = ["1"] if kinds.get("1") == "number" else []
    if chosen := known or next(iter([*preferred, *whole, *partial, *counter]), None):
        _point_out([name for name in (*whole, *partial) if name != chosen], remarks)
        return [chosen]
    if "topic" in table.columns and "number" not in kinds.values():
        raise remarks.error(f"{NO_TIMES}; or name their column with --time-column")
    raise missing_column("time", "--time-column", table, remarks)


def _date_and_clock(
    known: str | None, table: Table, kinds: dict[str, Kind | None], remarks: Remarks
) -> list[str] | None:
    """A time of day, after the columns that hold its date. `known` must be one of them."""
    clocks = [name for name, kind in kinds.items() if kind == "clock"]
    cells = table.sample.get(known or "")
    if known and cells and "date" in kinds and all(map(_BARE_CLOCK.fullmatch, cells)):
        clocks = [known]
    if not clocks:
        return None
    clock = known if known in clocks else clocks[0]

    def dates_it(names: list[str]) -> bool:
        rows = list(zip(*(table.sample.get(name, [])[:20] for name in names), strict=False))
        return _kind([joined([*row, "12:00"]) for row in rows]) == "instant"

    dates = [
        [name]
        for name, kind in kinds.items()
        if (kind == "date" or _TIMELY.search(name) or name == "day") and dates_it([name])
    ]
    parts: list[str] = [name for name in ("year", "month", "day") if name in kinds]
    if not dates and len(parts) > 1 and dates_it(parts):
        dates = [parts]
    if known and known != clock:
        dates = [it for it in dates if it == [known] and kinds[known] != "instant"]
    elif not known and any(kind == "instant" and [it] not in dates for it, kind in kinds.items()):
        dates = []
    elif ["date"] in dates:
        dates = [["date"]]
    if len(dates) > 1:
        raise _choice([[*date, clock] for date in dates], remarks)
    return [*dates[0], clock] if dates else None


def joined(cells: Sequence[str | None]) -> str:
    """One time from several cells. A database may print a date with a midnight of its own."""
    first, *rest = (cell.strip() if cell else "" for cell in cells)
    if len(first) > 10 and find_clock(rest[-1]):
        first = _MIDNIGHT.sub("", first)
    return " ".join(filter(None, (first, *rest)))


def _kind(cells: Sequence[str]) -> Kind | None:
    kinds = Counter(map(kind_of, cells[:20]))
    return kinds.most_common(1)[0][0] if kinds else None


def _counts_up(cells: Sequence[str], enough: int) -> bool:
    """Whether these are seconds since some start. No latency grows so steadily."""
    with suppress(ValueError):
        values = [float(cell.replace(",", ".")) for cell in cells]
        return len(set(values)) >= enough and values == sorted(values)
    return False


def _point_out(others: Sequence[str], remarks: Remarks) -> None:
    if others:
        remarks.note(f"{short_repr(others[0])} is not used as the time; see --time-column")


def _choice(choices: Sequence[Sequence[str]], remarks: Remarks) -> InputError:
    cures = (" ".join(f"--time-column {short_repr(name)}" for name in it) for it in choices[:5])
    return remarks.error(f"several columns hold times; pass {' or '.join(cures)}")


def message_columns(
    table: Table, times: Sequence[str], is_topic: IsTopic, remarks: Remarks
) -> list[str] | None:
    """The topic, the payload, the payload in base64 and the retain flag, if rows are messages."""
    others = [name for name in table.columns if name and name not in times]
    topic = "topic" if "topic" in others else None
    for name in others:
        cells = table.sample.get(name, [])[:20]
        if not topic and (name.isdigit() or "topic" in name) and any(map(is_topic, cells)):
            topic = name
    if not topic:
        return None
    prefix = topic.rpartition(".")[0] + "." * ("." in topic)
    named = [prefix + name for name in _PAYLOAD_NAMES if prefix + name in others]
    following = others[others.index(topic) + 1 :] if topic.isdigit() else []
    unlike_flags = [name for name in following if not {*table.sample[name]} <= _FLAG_VALUES]
    payload = (
        "payload"
        if "payload_base64" in others
        else [*named, *unlike_flags, *following[-1:], "payload"][0]
    )
    flags = [prefix + name for name in ("retain", "retained") if prefix + name in others]
    unnamed = [name for name in others if name.isdigit() and name not in (topic, payload)]
    if not flags and (flags := [it for it in unnamed if _marks_retained(table.sample[it])][:1]):
        remarks.note(f"the column {flags[0]} is read as the retain flag")
    elif not flags and table.is_capture:
        remarks.note("retained messages are not marked, so they count; mosquitto_sub -R omits them")
    if (topic, payload) != ("topic", "payload"):
        remarks.note(
            f"topics are read from the column {short_repr(topic)}"
            + f", and payloads from {short_repr(payload)}" * (payload in others)
        )
    return [topic, payload, "payload_base64", [*flags, "retain"][0]]


def _marks_retained(cells: Sequence[str]) -> bool:
    """Retained messages come first, so their flag is set in the first rows and in no others."""
    return bool(re.fullmatch("1+0+|(True)*(False)+", "".join(cells)))


def missing_column(name: str, flag: str, table: Table, remarks: Remarks) -> InputError:
    def shown(column: str) -> str:
        example = table.sample.get(column) if column.isdigit() and len(column) < 6 else None
        return f"{column} ({short_repr(example[0])})" if example else short_repr(column)

    columns = ", ".join(shown(column) for column in table.columns[:30] if column)
    among = f" among {columns}" if columns else ""
    return remarks.error(f"there is no column {short_repr(name)}{among}; name one with {flag}")
