"""The interface between the scheduler and a cost model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

from tarry.core.capacity import (
    CACHED_LOCATIONS,
    CACHED_PIECES,
    CACHED_TEXT,
    KEY_PIECES,
    NAME_LENGTH,
)
from tarry.core.values import BadValueError, plain_text, short_repr

Location = str | float | Decimal | Collection[str] | None


class BadLocationError(BadValueError):
    """The cost model cannot price this location. The message says why."""


@dataclass(frozen=True, slots=True)
class Footprint:
    """A location, checked and priced."""

    location: Hashable  # The canonical form, however the request wrote it.
    cost: int  # The cost of serving it alone.
    pieces: tuple[tuple[str, int], ...] = ()  # the edges or resources it needs, with weights
    # The pieces that are not free, under the names that an account uses.
    weighed: tuple[tuple[str | bytes, int], ...] = ()

    @property
    def locations(self) -> tuple[Hashable, ...]:
        """The items that `max_locations` counts: the location, or each resource under coverage."""
        return self.location if isinstance(self.location, tuple) else (self.location,)


class Gain(NamedTuple):
    """The growth of a service if one more request is added."""

    names: Sequence[str] = ()  # nodes or resources
    other_bytes: int = 0  # The added size of a service that is not a list of names.


NO_GAIN = Gain()


class Block(Protocol):
    """The dynamic program over consecutive arrivals, none of them free. It starts empty."""

    opened: int  # a_s: the first arrival
    service: int  # C: the cost of one service for them all
    optimum: int  # D: the cost of their best schedule
    pieces: int  # The number of pieces that the block keeps in memory.

    def add(self, now: int, footprint: Footprint) -> None: ...

    def last_start(self) -> int:
        """When the last batch of a best schedule opens."""


class Cover(Protocol):
    """The one service that covers a batch."""

    cost: int
    pieces: int

    def add(self, footprint: Footprint) -> None: ...

    def gain(self, footprint: Footprint) -> Gain:
        """The growth that `add` would cause, so that the service's size is known in advance."""

    def service(self) -> Any: ...


class CostModel(ABC):
    """A monotone submodular cost of serving requests together.

    Only the constructors of its subclasses are public; the methods are for the scheduler.
    """

    max_pieces = KEY_PIECES

    def __init__(self) -> None:
        self._known: dict[str, Footprint] = {}

    def footprint(self, location: Location) -> Footprint:
        if not isinstance(location, str) or len(location) > CACHED_TEXT:
            return self._price(location)
        known = self._known.get(location)
        if known is None:
            known = self._price(location)
            if len(known.pieces) <= CACHED_PIECES:
                if len(self._known) >= CACHED_LOCATIONS:
                    self._known.clear()
                self._known[location] = known
        return known

    @abstractmethod
    def _price(self, location: Location) -> Footprint: ...

    @abstractmethod
    def block(self, now: int) -> Block: ...

    @abstractmethod
    def cover(self) -> Cover: ...


class LinearModel(CostModel):
    """A model whose cost is linear in a few counts, so that their weights can be learned."""

    weights: tuple[int, ...]  # One for each count. The first is the setup, whose count is 1.
    named: Mapping[str, int]  # the weights of single edges or resources, which are never learned

    @abstractmethod
    def counts(self, service: Any) -> tuple[int, list[float]]:
        """The cost of a service's `named` parts, and its count for each of the `weights`."""

    @abstractmethod
    def reweighted(self, weights: Sequence[int]) -> "LinearModel":
        """A model of the same locations, with other `weights`."""

    @abstractmethod
    def written(self) -> dict[str, str | list[str]]:
        """The `weights` as a config has them."""


def names(location: Location, what: str) -> list[str]:
    """The names in a location that is one name or several. Whole numbers count as names."""
    if location is None:
        return []
    several = isinstance(location, list | tuple | set | frozenset)
    found: list[Any] = list(location) if several else [location]  # type: ignore[arg-type]
    for name in found:
        if not isinstance(name, str | int) or isinstance(name, bool):
            raise BadLocationError(f"{what} must be text, not …", short_repr(name))
    found = [name if type(name) is str else plain_text(name) for name in found]
    if any(len(name) > NAME_LENGTH for name in found):
        raise BadLocationError(f"{what} is longer than {NAME_LENGTH} characters")
    return found
