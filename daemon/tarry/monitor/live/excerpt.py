"""As much of a service as the live page can draw, however large it is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tarry.core.costs.model import Cover
from tarry.text import clipped

NAMES = 20
SORTED_PIECES = 500  # listing an open batch sorts its footprint, on the daemon's own loop


class Excerpt(NamedTuple):
    """The first few parts of a service."""

    size: int = 0  # nodes or resources in the whole service
    names: Sequence[Any] = ()
    targets: Sequence[Any] = ()
    reach: float | None = None


def excerpt(service: Any) -> Excerpt:
    """A user's cost function may return any JSON as its service."""
    match service:
        case {"nodes": list(nodes), "targets": list(targets)}:
            return Excerpt(len(nodes), nodes[:NAMES], targets[: NAMES + 1])  # the root is no node
        case {"resources": list(resources)}:
            return Excerpt(len(resources), resources[:NAMES])
        case {"reach": int(reach) | float(reach)}:
            return Excerpt(reach=reach)
    return Excerpt()


def open_excerpt(cover: Cover) -> Excerpt:
    return excerpt(cover.service()) if cover.pieces <= SORTED_PIECES else Excerpt(cover.pieces)


def drawing(model: str, part: Excerpt) -> dict[str, Any]:
    names = [name for name in part.names if isinstance(name, str)]
    match model:
        case "tree":
            return {"size": part.size, "nodes": _nodes(names, part.targets)}
        case "coverage":
            return {"size": part.size, "resources": [clipped(name) for name in names]}
        case "line":
            return {"reach": part.reach or 0}
    return {}  # what a user's function returns is theirs, and may quote a payload


def _nodes(paths: Sequence[str], targets: Sequence[Any]) -> list[tuple[int, str, bool]]:
    """Each node's parent (its place in this list, or -1), its name, and whether it is a target."""
    places: dict[str, int] = {}
    nodes = []
    for place, path in enumerate(paths):
        parent, _, name = path.rpartition("/")
        nodes.append((places.get(parent, -1), clipped(name), path in targets))
        places[path] = place
    return nodes
