"""How a template writes a value: as text, as JSON, or as a time."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from json.encoder import encode_basestring, encode_basestring_ascii
from math import isfinite
from typing import Any
from zoneinfo import ZoneInfo

from jinja2 import StrictUndefined, Undefined, UndefinedError
from jinja2.utils import Namespace

from tarry.config.stream.rendering import Meter, WrittenFloat, WrongTypeError
from tarry.core.values import BadValueError

CHARACTERS_PER_STEP = 16

METER: ContextVar[Meter] = ContextVar("meter")  # The meter of the rendering that is running.

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_FRACTION = re.compile(r"[.,](\d{1,9})")
# As in Jinja's own `tojson`, so that the result is also safe in HTML and between single quotes.
_HTML_SAFE = str.maketrans({it: f"\\u{ord(it):04x}" for it in "<>&'"})


class MissingError(UndefinedError):
    """A template used a field that is not there."""

    def __init__(self, name: object, hint: str | None) -> None:
        super().__init__(hint)
        self.name = name


class Missing(StrictUndefined):
    """A field that is not there. Its own fields are missing too, so one `default` covers a path."""

    __slots__ = ()

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        name, hint = self._undefined_name, self._undefined_hint
        self._undefined_exception = lambda _: MissingError(name, hint)  # type: ignore[assignment]


def spend(steps: int) -> None:
    METER.get().spend(steps)


def spend_on_text(characters: int) -> None:
    METER.get().spend(1 + max(characters, 0) // CHARACTERS_PER_STEP)


def as_text(value: object) -> str:
    """Text stays as it is. Any other value is spelled as in JSON, and not as in Python."""
    if isinstance(value, str):
        METER.get().spend(1 + len(value) // CHARACTERS_PER_STEP)
        return value
    if isinstance(value, Undefined):
        return str(value)  # This raises, except for an inline `if` that has no `else`.
    return _JsonWriter(standard=False).write(value)


def tojson(value: object, indent: int | None = None) -> str:
    """Jinja's filter, except that each number keeps its digits."""
    return _JsonWriter(standard=True, indent=indent).write(value).translate(_HTML_SAFE)


class _JsonWriter:
    """Writes JSON. The `standard` form is Jinja's: keys are sorted, and the text is ASCII."""

    def __init__(self, standard: bool, indent: int | None = None) -> None:
        self._standard = standard
        self._quote = encode_basestring_ascii if standard else encode_basestring
        self._indent = indent
        self._spend = METER.get().spend

    def write(self, value: object, depth: int = 0) -> str:
        if isinstance(value, str):
            text = self._quote(value)
        elif value is None:
            text = "null"
        elif isinstance(value, bool):
            text = "true" if value else "false"
        elif isinstance(value, int | WrittenFloat):
            text = repr(value)
            self._spend(len(text) // 4)
        elif isinstance(value, float):
            if not isfinite(value):
                raise BadValueError("the result is infinite or not a number")
            text = repr(value)
        elif isinstance(value, Mapping):
            names = sorted(value) if self._standard else value
            members = [
                f"{self._quote(as_text(name))}: {self.write(value[name], depth + 1)}"
                for name in names
            ]
            text = "{" + self._joined(members, depth) + "}"
        elif isinstance(value, Iterable) and not isinstance(value, bytes | Namespace):
            items: Iterator[object] = iter(value)  # This raises for a missing field.
            text = "[" + self._joined([self.write(it, depth + 1) for it in items], depth) + "]"
        else:
            raise WrongTypeError("it gives something that is not data, such as an uncalled macro")
        self._spend(6 + len(text) // CHARACTERS_PER_STEP)
        return text

    def _joined(self, parts: list[str], depth: int) -> str:
        if self._indent is None or not parts:
            return ", ".join(parts)
        spend_on_text(self._indent * (depth + 1) * len(parts))
        outer = "\n" + " " * (self._indent * depth)
        inner = outer + " " * self._indent
        return inner + f",{inner}".join(parts) + outer


def timestamp(value: object, unit: str = "s") -> int:
    """A time as a whole number of seconds, or of a smaller unit, since 1970."""
    nanoseconds = nanoseconds_in(unit)
    seconds = (_read_time(value) - _EPOCH) // timedelta(seconds=1)
    fraction = _FRACTION.search(str(value))  # Python's own times stop at microseconds.
    digits = fraction[1] if fraction else ""
    return (seconds * 10**9 + int(digits.ljust(9, "0"))) // nanoseconds


def strftime(value: object, format: str, zone: str | None = None) -> str:
    """A time in the named zone, or else in the machine's own."""
    return _read_time(value).astimezone(None if zone is None else read_zone(zone)).strftime(format)


def nanoseconds_in(unit: object) -> int:
    if not isinstance(unit, str) or unit not in _NANOSECONDS:
        raise BadValueError("the unit of timestamp must be 's', 'ms', 'us' or 'ns'")
    return _NANOSECONDS[unit]


@lru_cache(maxsize=64)
def read_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        problem = "strftime does not know this time zone; write a name such as 'Europe/Berlin'"
        raise BadValueError(problem) from None


def _read_time(value: object) -> datetime:
    try:
        time = datetime.fromisoformat(value) if isinstance(value, str) else None
    except ValueError:
        time = None
    if time is None or time.tzinfo is None:
        raise BadValueError("a time must have a zone, and look like 2026-01-31T12:00:00Z")
    return time
