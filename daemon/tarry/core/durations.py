"""Times and costs are integer microseconds, so that ties are exact."""

import re
from decimal import Decimal, localcontext

from tarry.core.values import EXACT, plain_text

SECOND = 1_000_000
LONGEST = 100 * 365 * 86_400 * SECOND

_UNITS = {
    "d": 86_400 * SECOND,
    "h": 3_600 * SECOND,
    "m": 60 * SECOND,
    "s": SECOND,
    "ms": 1_000,
    "us": 1,
}
_NUMBER = r"[0-9]+(?:\.[0-9]*)?|\.[0-9]+"
_PART = re.compile(rf"({_NUMBER})\s*(ms|us|d|h|m|s)\s*")
_SECONDS = re.compile(rf"(?:{_NUMBER})(?:e[+-]?[0-9]{{1,3}})?")


def duration(value: str | float | Decimal) -> int:
    """Parse "250ms", "1.5s", "1h30m" or a bare number of seconds, to the nearest microsecond."""
    text = plain_text(value).strip().lower().replace("µ", "u").replace("μ", "u")
    if len(text) > 64:
        raise ValueError("this is too long to be a duration")
    if _SECONDS.fullmatch(text):
        exact = EXACT.multiply(Decimal(text), SECOND)
    elif text and not _PART.sub("", text):
        with localcontext(EXACT):
            exact = sum((Decimal(n) * _UNITS[unit] for n, unit in _PART.findall(text)), Decimal())
    elif text.startswith("-"):
        raise ValueError(f"{text!r} is negative; a duration is zero or more")
    else:
        raise ValueError(
            f'{text!r} is not a duration; write it like "250ms", "1.5s", "2m", "1h30m" or "1d"'
        )
    if exact > LONGEST:
        raise ValueError(f"{text!r} is longer than the limit of 100 years")
    if exact and not round(exact):
        raise ValueError(f'{text!r} is shorter than a microsecond; write 0 or at least "1us"')
    return round(exact)


def spell(micros: int) -> str:
    """Format a duration as short text that `duration` parses back exactly."""
    for unit in ("d", "h", "m"):
        if micros and micros % _UNITS[unit] == 0:
            return f"{micros // _UNITS[unit]}{unit}"
    unit = "ms" if 0 < micros < SECOND else "s"
    return f"{EXACT.divide(micros, _UNITS[unit]).normalize(EXACT):f}{unit}"


def microseconds(name: str, value: int) -> int:
    """Check that a duration is in whole microseconds, in case the caller meant seconds."""
    if type(value) is not int:
        raise TypeError(f'{name} is in whole microseconds, not {value!r}; try duration("1.5s")')
    if value < 0:
        raise ValueError(f"{name} must not be negative")
    return value
