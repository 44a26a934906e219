"""Asking a user's function for a price, and trusting nothing that it does."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

from tarry.core.costs.model import BadLocationError
from tarry.core.durations import LONGEST, SECOND
from tarry.core.values import short_repr

SERVICE_NESTING = 32

# A function from the number of requests at each location to seconds, or to (seconds, service).
CostFunction = Callable[[Counter[str]], object]

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


class NoAnswerError(BadLocationError):
    """A cost function was stopped for taking too long."""


class Evaluation(NamedTuple):
    """A cost function's answer, checked."""

    cost: int
    service: Any
    size: int  # An upper bound on the bytes that the service takes in a command.


def value(function: CostFunction, requests: Mapping[str, int]) -> int:
    """Return the cost in microseconds. Any failure raises BadLocationError."""
    return _ask(function, requests)[0]


def evaluate_cost(function: CostFunction, requests: Mapping[str, int]) -> Evaluation:
    """Return the cost and the service. Any failure raises BadLocationError."""
    cost, service = _ask(function, requests)
    try:
        text = _encode(service)
        # Only in this range does a command write a number with more characters than `json` does.
        size = len(text.encode()) + 2 * text.count("e-05")
        service = json.loads(text)  # Make a copy, because the function may later change its own.
    except Exception as error:
        raise BadLocationError(
            "the cost function's service is not JSON: …", describe_error(error)
        ) from None
    if text.count("[") + text.count("{") > SERVICE_NESTING and _too_deep(service):
        raise BadLocationError(
            f"the cost function's service is nested deeper than {SERVICE_NESTING} levels"
        )
    return Evaluation(cost, service, size)


def describe_error(error: BaseException) -> str:
    """An exception from a user's code, on one short line that is safe to print."""
    try:
        text = f"{type(error).__name__}: {error}".removesuffix(": ")
    except Exception:
        text = type(error).__name__
    return "".join(letter if letter.isprintable() else " " for letter in text[:200])


def _ask(function: CostFunction, requests: Mapping[str, int]) -> tuple[int, object]:
    try:
        answer: Any = function(Counter(requests))
        paired = isinstance(answer, tuple | list) and len(answer) == 2
        seconds, service = answer if paired else (answer, {})
        is_number = isinstance(seconds, Real | Decimal) and not isinstance(seconds, bool)
        if is_number and 0 <= float(seconds) <= LONGEST // SECOND:
            return round(float(seconds) * SECOND), service
        returned = short_repr(seconds)
    except (NoAnswerError, KeyboardInterrupt):  # KeyboardInterrupt is Ctrl-C during a replay.
        raise
    except BaseException as error:
        raise BadLocationError("the cost function raised …", describe_error(error)) from None
    raise BadLocationError(
        "the cost function returned …; a cost is a number of seconds, from 0 to 100 years", returned
    )


def _too_deep(service: object) -> bool:
    level = [service]
    for _ in range(SERVICE_NESTING):
        nested = (item for item in level if isinstance(item, list | dict))
        level = [x for item in nested for x in (item.values() if isinstance(item, dict) else item)]
    return any(isinstance(item, list | dict) for item in level)
