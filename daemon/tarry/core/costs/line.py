"""The line model: a service goes out as far as its farthest request."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, cast

from tarry.core.capacity import FARTHEST_POSITION
from tarry.core.costs.gaps import Gap, GapBlock
from tarry.core.costs.model import NO_GAIN, BadLocationError, Footprint, Gain, LinearModel, Location
from tarry.core.durations import microseconds, spell
from tarry.core.values import EXACT, plain_text, short_repr

_NUMBER = re.compile(
    r"[+-]?(?:[0-9]{1,64}(?:\.[0-9]{0,64})?|\.[0-9]{1,64})(?:[eE][+-]?[0-9]{1,3})?"
)


class _LineBlock(GapBlock):
    """A block on the line.

    Each stretch of the line is a resource. Nearer stretches were used more recently.
    """

    __slots__ = ("_stretches",)

    def __init__(self, now: int, setup: int) -> None:
        super().__init__(now, setup)
        # Each stretch's far end as a cost, and the gap after its last use. The nearest is last.
        self._stretches: list[tuple[int, Gap]] = []

    def add(self, now: int, footprint: Footprint) -> None:
        if not self.service:
            self.service = self.optimum = self._setup
        newest = self._arrive(now)
        stretches = self._stretches
        reach, covered = footprint.cost - self._setup, 0
        while stretches and covered < reach:
            end, since = stretches[-1]
            if self._unpaid and since is not newest:
                self._reuse(since, min(end, reach) - covered)
            if end <= reach:
                stretches.pop()
            covered = end
        if covered < reach:
            self.service += reach - covered
            self.optimum += reach - covered
        if reach and not (stretches and stretches[-1][1] is newest):
            stretches.append((reach, newest))
        self.pieces = len(stretches)

    def _last_uses(self) -> Iterable[Gap]:
        return (gap for _, gap in self._stretches)


class _LineCover:
    """A trip as far as the farthest request."""

    __slots__ = ("_reach", "cost", "pieces")

    def __init__(self) -> None:
        self.cost = self.pieces = 0
        self._reach = Decimal()

    def add(self, footprint: Footprint) -> None:
        position = cast(Decimal, footprint.location)
        if position >= self._reach:
            self._reach, self.cost = position, footprint.cost

    def gain(self, footprint: Footprint) -> Gain:
        return NO_GAIN

    def service(self) -> dict[str, Any]:
        whole = int(self._reach)
        return {"reach": whole if whole == self._reach else float(self._reach)}


class Line(LinearModel):
    """A service costs `setup` plus `per_unit` times the farthest position, to the microsecond.

    A location is a number of zero or more, or such a number as text.
    """

    def __init__(self, *, per_unit: int, setup: int = 0) -> None:
        super().__init__()
        self._setup = microseconds("setup", setup)
        self._per_unit = microseconds("per_unit", per_unit)
        self.weights, self.named = (setup, per_unit), {}

    def _price(self, location: Location) -> Footprint:
        text = plain_text(location).strip()
        if not _NUMBER.fullmatch(text):
            raise BadLocationError("a position must be a number, not …", short_repr(location))
        position = Decimal(text)
        if position < 0:
            raise BadLocationError("the position … is negative", text)
        if position > FARTHEST_POSITION:
            raise BadLocationError(f"the position … is beyond {FARTHEST_POSITION:.0e}", text)
        return Footprint(position, self._setup + round(EXACT.multiply(position, self._per_unit)))

    def block(self, now: int) -> _LineBlock:
        return _LineBlock(now, self._setup)

    def cover(self) -> _LineCover:
        return _LineCover()

    def counts(self, service: Any) -> tuple[int, list[float]]:
        return 0, [1, service["reach"]]

    def reweighted(self, weights: Sequence[int]) -> "Line":
        return Line(setup=weights[0], per_unit=weights[1])

    def written(self) -> dict[str, str | list[str]]:
        return {"setup": spell(self._setup), "per_unit": spell(self._per_unit)}
