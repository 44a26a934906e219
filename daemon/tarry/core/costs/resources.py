"""The fixed, tree and coverage models: a setup cost, plus each needed resource once."""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import blake2b
from typing import Any

from tarry.core.costs.model import (
    NO_GAIN,
    BadLocationError,
    Footprint,
    Gain,
    LinearModel,
    Location,
    names,
)
from tarry.core.durations import microseconds, spell
from tarry.core.limits import DIGESTED_TEXT, NAME_LENGTH, PIECE_TEXT, REQUEST_RESOURCES, TREE_DEPTH
from tarry.core.optimum.gaps import Gap, GapBlock
from tarry.core.values import plain_text, short_repr

_UNWRITTEN_LEVELS = 8  # how many levels can be learned of a tree that gives none


class _ResourceBlock(GapBlock):
    """A block of named resources."""

    __slots__ = ("_after",)

    def __init__(self, now: int, setup: int) -> None:
        super().__init__(now, setup)
        self._after: dict[str | bytes, Gap] = {}

    def add(self, now: int, footprint: Footprint) -> None:
        newest = self._arrive(now)
        after = self._after
        for text, weight in footprint.pieces:
            name = text if len(text) <= DIGESTED_TEXT else _digest(text)
            since = after.get(name)
            if since is newest or not weight:
                continue
            if since is None:
                self.service += weight
                self.optimum += weight
                self.pieces += 1
            elif self._unpaid:
                self._reuse(since, weight)
            after[name] = newest

    def _last_uses(self) -> Iterable[Gap]:
        return self._after.values()


class _ResourceCover:
    """A service that is a set of resources."""

    __slots__ = ("_needed", "cost", "pieces")

    def __init__(self, setup: int) -> None:
        self.cost = setup
        self.pieces = 0
        self._needed: dict[str, bool] = {}  # a tree marks its targets here

    def add(self, footprint: Footprint) -> None:
        for name, weight in footprint.pieces:
            if name not in self._needed:
                self._needed[name] = False
                self.cost += weight
                self.pieces += 1 + len(name) // PIECE_TEXT

    def gain(self, footprint: Footprint) -> Gain:
        new = [name for name, _ in footprint.pieces if name not in self._needed]
        return Gain(new) if new else NO_GAIN

    def service(self) -> dict[str, Any]:
        return {"resources": sorted(self._needed)}


class _FixedCover(_ResourceCover):
    """A service with nothing to list."""

    __slots__ = ()

    def service(self) -> dict[str, Any]:
        return {}


class _TreeCover(_ResourceCover):
    """A service that is a subtree, with its requested nodes marked."""

    __slots__ = ()

    def add(self, footprint: Footprint) -> None:
        target: Any = footprint.location
        if not self._needed.get(target):
            _ResourceCover.add(self, footprint)  # super() is slow before Python 3.12
            self._needed[target] = True

    def gain(self, footprint: Footprint) -> Gain:
        target: Any = footprint.location
        if self._needed.get(target):
            return NO_GAIN
        return Gain([*(name for name, _ in footprint.pieces if name not in self._needed), target])

    def service(self) -> dict[str, Any]:
        paths = sorted(self._needed)  # a parent's path is a prefix, so it sorts first
        return {
            "nodes": [path for path in paths if path],
            "targets": [path for path in paths if self._needed[path]],
        }


class _ResourceModel(LinearModel):
    """A cost that is a setup plus weighted resources."""

    def __init__(self, setup: int) -> None:
        super().__init__()
        self._setup = microseconds("setup", setup)
        self.weights, self.named = (setup,), {}

    def block(self, now: int) -> _ResourceBlock:
        return _ResourceBlock(now, self._setup)


class Fixed(_ResourceModel):
    """A cost of `setup` for every service, whatever it holds."""

    def __init__(self, *, setup: int = 0) -> None:
        super().__init__(setup)

    def _price(self, location: Location) -> Footprint:
        return Footprint(None if location is None else plain_text(location), self._setup)

    def cover(self) -> _ResourceCover:
        return _FixedCover(self._setup)

    def counts(self, service: Any) -> tuple[int, list[float]]:
        return 0, [1]

    def reweighted(self, weights: Sequence[int]) -> "Fixed":
        return Fixed(setup=weights[0])

    def written(self) -> dict[str, str | list[str]]:
        return {"setup": spell(self._setup)}


class Tree(_ResourceModel):
    """A service costs `setup` plus each edge on the way to its requests, once.

    A location is a path such as "shop/cart", or its levels. An edge is named by the path of its
    lower end. It weighs its entry in `edges`, else its depth's entry in `levels`, else nothing.
    """

    def __init__(
        self, *, setup: int = 0, levels: Sequence[int] = (), edges: Mapping[str, int] | None = None
    ) -> None:
        super().__init__(setup)
        self._levels = [microseconds("a level", weight) for weight in levels]
        self._levels += [0] * (TREE_DEPTH - len(levels))
        self._edges: dict[str, int] = {}
        for name, weight in (edges or {}).items():
            path = "/".join(_levels(name))
            if not path or path in self._edges:
                raise ValueError(f"the edge {name!r} is {'listed twice' if path else 'empty'}")
            self._edges[path] = microseconds("an edge", weight)
        self.weights = (setup, *self._levels[: len(levels) or _UNWRITTEN_LEVELS])
        self.named = self._edges

    def _price(self, location: Location) -> Footprint:
        path, cost, pieces = "", self._setup, []
        for level, default in zip(_levels(location), self._levels, strict=False):
            path = f"{path}/{level}" if path else level
            weight = self._edges.get(path, default)
            pieces.append((path, weight))
            cost += weight
        return Footprint(path, cost, tuple(pieces))

    def cover(self) -> _ResourceCover:
        return _TreeCover(self._setup)

    def counts(self, service: Any) -> tuple[int, list[float]]:
        named, counts = 0, [1.0] + [0.0] * (len(self.weights) - 1)
        for path in service["nodes"]:
            if path in self._edges:
                named += self._edges[path]
            elif (depth := path.count("/") + 1) < len(counts):
                counts[depth] += 1
        return named, counts

    def reweighted(self, weights: Sequence[int]) -> "Tree":
        return Tree(setup=weights[0], levels=weights[1:], edges=self._edges)

    def written(self) -> dict[str, str | list[str]]:
        levels = list(self.weights[1:])
        while len(levels) > 1 and not levels[-1]:
            levels.pop()
        return {"setup": spell(self._setup), "levels": [spell(level) for level in levels]}


class Coverage(_ResourceModel):
    """A service costs `setup` plus each resource that its requests need, once.

    A location is a resource's name, or several. With no `default_weight`, a resource that
    `weights` does not list is refused.
    """

    def __init__(
        self,
        *,
        setup: int = 0,
        weights: Mapping[str, int] | None = None,
        default_weight: int | None = None,
    ) -> None:
        super().__init__(setup)
        self.named = {name: microseconds("a weight", w) for name, w in (weights or {}).items()}
        self._default = default_weight
        if default_weight is not None:
            self.weights = (setup, microseconds("default_weight", default_weight))

    def _price(self, location: Location) -> Footprint:
        needed = sorted({name for name in names(location, "a resource") if name})
        if len(needed) > REQUEST_RESOURCES:
            raise BadLocationError(f"the request needs more than {REQUEST_RESOURCES} resources")
        pieces = []
        for name in needed:
            weight = self.named.get(name, self._default)
            if weight is None:
                raise BadLocationError(
                    "the resource … is not in weights, and there is no default_weight",
                    short_repr(name),
                )
            pieces.append((name, weight))
        return Footprint(tuple(needed), self._setup + sum(w for _, w in pieces), tuple(pieces))

    def cover(self) -> _ResourceCover:
        return _ResourceCover(self._setup)

    def counts(self, service: Any) -> tuple[int, list[float]]:
        needed = service["resources"]
        named = [self.named[name] for name in needed if name in self.named]
        return sum(named), [1] if self._default is None else [1, len(needed) - len(named)]

    def reweighted(self, weights: Sequence[int]) -> "Coverage":
        default = None if self._default is None else weights[1]
        return Coverage(setup=weights[0], weights=self.named, default_weight=default)

    def written(self) -> dict[str, str | list[str]]:
        return dict(zip(("setup", "default_weight"), map(spell, self.weights), strict=False))


def _digest(name: str) -> bytes:
    """A long name's stand-in. An account outlasts its batch, and so any limit on the batch."""
    return blake2b(name.encode(errors="surrogatepass"), digest_size=16).digest()


def _levels(location: Location) -> list[str]:
    path = "/".join(names(location, "a node"))
    levels = [level for level in path.split("/") if level]
    if len(levels) > TREE_DEPTH:
        raise BadLocationError(f"the node is deeper than {TREE_DEPTH} levels")
    if len(path) > NAME_LENGTH:
        raise BadLocationError(f"a node is longer than {NAME_LENGTH} characters")
    return levels
