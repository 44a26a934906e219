"""The python model, whose costs come from a user's own function.

`footprint` and `gain` raise BadLocationError when the function fails, which rejects the request.
After those calls nothing raises. If a request cannot be priced together with others, it is assumed
to add its whole cost, which is the most that a submodular function can charge.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

from tarry.core.capacity import NAME_LENGTH, PIECE_TEXT
from tarry.core.costs.model import NO_GAIN, BadLocationError, CostModel, Footprint, Gain, Location
from tarry.core.durations import LONGEST, SECOND
from tarry.core.values import plain_text, short_repr

SERVICE_NESTING = 32

# A function from the number of requests at each location to seconds, or to (seconds, service).
CostFunction = Callable[[Counter[str]], object]

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode

# The most that one key keeps. Each location is one piece, and live starts count too.
PYTHON_PIECES = 1_000
START_PIECES = 10  # The pieces for each live start, since it adds a call for every request.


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


@dataclass(slots=True)
class _Start:
    """An arrival at which the last batch of a best schedule may yet open."""

    time: int
    before: int  # the optimum of everything earlier
    requests: Counter[str]  # from here to the next live start
    service: int = 0  # the cost of everything from here on

    @property
    def score(self) -> int:
        return self.before - self.time + self.service


class _PythonBlock:
    """A block that asks the function again for each start that can still win."""

    __slots__ = (
        "_best", "_function", "_latest", "_starts", "opened", "optimum", "pieces", "service",
    )  # fmt: skip

    def __init__(self, function: CostFunction, now: int) -> None:
        self.opened = self._latest = now
        self.service = self.optimum = self.pieces = self._best = 0
        self._function = function
        self._starts = [_Start(now, 0, Counter())]

    def add(self, now: int, footprint: Footprint) -> None:
        if now > self._latest:
            self._starts.append(_Start(now, self._best, Counter()))
            self._latest = now
        self._starts[-1].requests[str(footprint.location)] += 1
        self._reprice(footprint.cost)
        self._prune()
        self._best = now + self._starts[-1].score
        # In theory neither C nor D − C can fall. Rounding, or a function that is not submodular,
        # could make them, and a deadline would fall with them.
        slack = max(self.optimum - self.service, self._best - self._starts[0].service)
        self.service = max(self.service, self._starts[0].service)
        self.optimum = self.service + slack

    def last_start(self) -> int:
        return self._starts[-1].time

    def _reprice(self, alone: int) -> None:
        requests: Counter[str] = Counter()
        # After a timeout, skip the larger batches, which could hang the function again.
        hung = False
        for start in reversed(self._starts):
            requests.update(start.requests)
            service = start.service + alone
            if start.service and not hung:
                try:
                    service = value(self._function, requests)
                except BadLocationError as error:
                    hung = isinstance(error, NoAnswerError)
            start.service = service

    def _prune(self) -> None:
        """Drop each start that costs at least as much as an earlier one. It cannot catch up."""
        live = self._starts[:1]
        for start in self._starts[1:]:
            if start.score < live[-1].score:
                live.append(start)
            else:
                live[-1].requests.update(start.requests)
        self._starts = live
        self.pieces = sum(START_PIECES + len(start.requests) for start in live)
        self.pieces += sum(len(name) // PIECE_TEXT for start in live for name in start.requests)


class _PythonCover:
    """A service that the function describes."""

    __slots__ = ("_function", "_offer", "_requests", "_room", "_service", "cost", "pieces")

    def __init__(self, function: CostFunction) -> None:
        self.cost = self.pieces = 0
        self._function = function
        self._requests: Counter[str] = Counter()
        self._service: Any = None
        self._room = 0  # The largest size that `gain` has announced for the service.
        # This lets `add` reuse the result that `gain` checked.
        self._offer: tuple[str, Evaluation] | None = None

    def add(self, footprint: Footprint) -> None:
        location = str(footprint.location)
        try:
            self.cost, self._service, size = self._with(location)
            self._room = max(self._room, size)
        except BadLocationError:
            # Report no service, because the previous one would leave this request out.
            self.cost, self._service = self.cost + footprint.cost, None
        if location not in self._requests:
            self.pieces += 1 + len(location) // PIECE_TEXT
        self._requests[location] += 1
        self._offer = None

    def gain(self, footprint: Footprint) -> Gain:
        growth = self._with(str(footprint.location)).size - self._room
        return Gain(other_bytes=growth) if growth > 0 else NO_GAIN

    def service(self) -> Any:
        return self._service

    def _with(self, location: str) -> Evaluation:
        if self._offer is None or self._offer[0] != location:
            requests = {**self._requests, location: self._requests[location] + 1}
            self._offer = location, evaluate_cost(self._function, requests)
        return self._offer[1]


class PythonCost(CostModel):
    """A cost that a user's `function` gives. `samples` are locations to try it on."""

    max_pieces = PYTHON_PIECES

    def __init__(self, function: CostFunction, samples: Iterable[Location] = ()) -> None:
        super().__init__()
        self.function = function
        self.samples = list(samples)

    def _price(self, location: Location) -> Footprint:
        text = _as_text(location)
        if len(text) > NAME_LENGTH:
            raise BadLocationError(f"a location is longer than {NAME_LENGTH} characters")
        return Footprint(text, evaluate_cost(self.function, {text: 1}).cost)

    def block(self, now: int) -> _PythonBlock:
        return _PythonBlock(self.function, now)

    def cover(self) -> _PythonCover:
        return _PythonCover(self.function)


def _as_text(location: Location) -> str:
    """The canonical text of a location, whether from a topic, a payload, a trace or the config."""
    if location is None:
        return ""
    if isinstance(location, list | tuple) and all(isinstance(part, str) for part in location):
        return "/".join(location)
    if not isinstance(location, list | tuple | dict | bool):
        return plain_text(location)
    try:
        return json.dumps(
            location, default=float, ensure_ascii=False, separators=(",", ":"), sort_keys=True
        )
    except (TypeError, ValueError):
        raise BadLocationError("the location … is not JSON", short_repr(location)) from None
