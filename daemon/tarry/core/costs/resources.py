"""The fixed, tree and coverage models: a setup cost, plus each needed resource once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from hashlib import blake2b
from json.encoder import encode_basestring
from typing import Any

from tarry.core.capacity import (
    DIGESTED_TEXT,
    NAME_LENGTH,
    PIECE_TEXT,
    REQUEST_RESOURCES,
    TREE_DEPTH,
)
from tarry.core.costs.gaps import Gap, GapBlock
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
from tarry.core.values import plain_text, short_repr

_UNWRITTEN_LEVELS = 8  # The number of levels that can be learned for a tree that lists none.


class _ResourceBlock(GapBlock):
    """A block of named resources.

    When there are many keys, most have a single request. So the table of resources is made only
    when a second request arrives.
    """

    __slots__ = ("_after", "_first")

    def __init__(self, now: int, setup: int) -> None:
        GapBlock.__init__(self, now, setup)  # super() is slow before Python 3.12
        self._first: Sequence[tuple[str | bytes, int]] = ()
        self._after: dict[str | bytes, Gap] | None = None

    def add(self, now: int, footprint: Footprint) -> None:
        after = self._after
        if after is None:
            if not self.service:
                self._first, self.pieces = footprint.weighed, len(footprint.weighed)
                self.service = self.optimum = footprint.cost
                return
            after = self._after = {name: self._newest for name, _ in self._first}
            self._first = ()
        newest = self._arrive(now)
        for name, weight in footprint.weighed:
            since = after.get(name)
            if since is newest:
                continue
            if since is None:
                self.service += weight
                self.optimum += weight
                self.pieces += 1
            elif self._unpaid:
                self._reuse(since, weight)
            after[name] = newest

    def _last_uses(self) -> Iterable[Gap]:
        return self._after.values() if self._after else ()


class _ResourceCover:
    """A service that is a set of resources. As in a block, one request needs no table."""

    __slots__ = ("_first", "_needed", "cost", "pieces")

    def __init__(self, setup: int) -> None:
        self.cost = setup
        self.pieces = 0
        self._first: Footprint | None = None
        self._needed: dict[str, bool] | None = None  # a tree marks its targets here

    def add(self, footprint: Footprint) -> None:
        if self._needed is None and self._first is None:
            self._first, self.cost = footprint, footprint.cost
            for name, _ in footprint.pieces:
                self.pieces += 1 + len(name) // PIECE_TEXT
            return
        needed = self._needed or self._table()
        for name, weight in footprint.pieces:
            if name not in needed:
                needed[name] = False
                self.cost += weight
                self.pieces += 1 + len(name) // PIECE_TEXT

    def gain(self, footprint: Footprint) -> Gain:
        needed = self._needed or self._table()
        new = [name for name, _ in footprint.pieces if name not in needed]
        return Gain(new) if new else NO_GAIN

    def service(self) -> dict[str, Any]:
        return {"resources": sorted(self._table())}

    def _table(self) -> dict[str, bool]:
        if self._needed is None:
            self._needed = self._needs_of(self._first) if self._first else {}
            self._first = None
        return self._needed

    def _needs_of(self, footprint: Footprint) -> dict[str, bool]:
        return {name: False for name, _ in footprint.pieces}


class _FixedCover(_ResourceCover):
    """A service with nothing to list."""

    __slots__ = ()

    def add(self, footprint: Footprint) -> None:
        pass

    def gain(self, footprint: Footprint) -> Gain:
        return NO_GAIN

    def service(self) -> dict[str, Any]:
        return {}


class _TreeCover(_ResourceCover):
    """A service that is a subtree, with its requested nodes marked."""

    __slots__ = ()

    def add(self, footprint: Footprint) -> None:
        target: Any = footprint.location
        if not (self._needed and self._needed.get(target)):
            _ResourceCover.add(self, footprint)
            if self._needed is not None:
                self._needed[target] = True

    def gain(self, footprint: Footprint) -> Gain:
        target: Any = footprint.location
        needed = self._needed or self._table()
        if needed.get(target):
            return NO_GAIN
        new = [name for name, _ in footprint.pieces if name not in needed]
        # Every target gets room in `roots`, because a cancellation can make any of them a root.
        as_root = len(encode_basestring(target).encode(errors="surrogatepass")) + 1
        return Gain([*new, target], as_root)

    def service(self) -> dict[str, Any]:
        needed = self._table()
        paths = sorted(needed)  # a parent's path is a prefix, so it sorts first
        targets = [path for path in paths if needed[path]]
        return {
            "nodes": [path for path in paths if path],
            "targets": targets,
            "roots": roots_of(targets),
        }

    def _needs_of(self, footprint: Footprint) -> dict[str, bool]:
        needed = _ResourceCover._needs_of(self, footprint)
        needed[str(footprint.location)] = True
        return needed


class _ResourceModel(LinearModel):
    """A cost that is a setup plus weighted resources."""

    def __init__(self, setup: int) -> None:
        super().__init__()
        self._setup = microseconds("setup", setup)
        self.weights, self.named = (setup,), {}

    def block(self, now: int) -> _ResourceBlock:
        return _ResourceBlock(now, self._setup)

    def _priced(self, location: Hashable, needs: Iterable[tuple[str, int]]) -> Footprint:
        pieces, cost, plain = tuple(needs), self._setup, True
        for name, weight in pieces:
            cost += weight
            if not weight or len(name) > DIGESTED_TEXT:
                plain = False
        if plain:
            return Footprint(location, cost, pieces, pieces)
        weighed = [(_short(name), weight) for name, weight in pieces if weight]
        return Footprint(location, cost, pieces, tuple(weighed))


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

    A location is a path such as "shop/cart", or a list of its levels. The edge from "shop" to
    "shop/cart" is named "shop/cart". An edge's weight is its entry in `edges`, or else its depth's
    entry in `levels`, or else 0.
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
        path, pieces = "", []
        for level, default in zip(_levels(location), self._levels, strict=False):
            path = f"{path}/{level}" if path else level
            pieces.append((path, self._edges.get(path, default)))
        return self._priced(path, pieces)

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
        return self._priced(tuple(needed), pieces)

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


def roots_of(targets: Sequence[str]) -> list[str]:
    """The targets that have no other target above them, in the order given."""
    if len(targets) < 2:
        return list(targets)
    wanted = set(targets)
    if "" in wanted:
        return [""]
    if len({target.count("/") for target in targets}) == 1:  # All are at the same depth.
        return list(targets)

    @cache  # Most targets share their parent with others.
    def is_covered(path: str) -> bool:
        return path in wanted or (path != "" and is_covered(path.rpartition("/")[0]))

    return [target for target in targets if not is_covered(target.rpartition("/")[0])]


def _short(name: str) -> str | bytes:
    """The name, or a digest if it is long. An account outlives its batch's limit on size."""
    if len(name) <= DIGESTED_TEXT:
        return name
    return blake2b(name.encode(errors="surrogatepass"), digest_size=16).digest()


def _levels(location: Location) -> list[str]:
    path = "/".join(names(location, "a node"))
    levels = [level for level in path.split("/") if level]
    if len(levels) > TREE_DEPTH:
        raise BadLocationError(f"the node is deeper than {TREE_DEPTH} levels")
    if len(path) > NAME_LENGTH:
        raise BadLocationError(f"a node is longer than {NAME_LENGTH} characters")
    return levels
