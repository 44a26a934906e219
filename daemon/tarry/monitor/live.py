"""The data that the live page draws, with times in seconds. Only the page may rely on its shape.

It is built on the daemon's loop several times a second, so no work here may grow with the number
of keys or the size of a footprint. It contains no payload and no secret.
"""

from collections import Counter
from collections.abc import Sequence
from heapq import nlargest, nsmallest
from itertools import islice
from typing import Any, cast

from tarry.config.settings import Stream
from tarry.core.costs.line import Line
from tarry.core.costs.model import Cover
from tarry.core.costs.resources import Coverage, Fixed, Tree
from tarry.core.durations import SECOND
from tarry.core.key_state import KeyState
from tarry.engine.commands.state import Command
from tarry.engine.inbound.router import Key
from tarry.engine.stream_state import StreamState
from tarry.monitor.explain import explain_open, explain_served, is_braked, obstacle_of
from tarry.monitor.status import health, mean_time_to_done, stream_status
from tarry.monitor.totals import Excerpt, Recent, StreamTotals, excerpt
from tarry.monitor.view import View, now_of, states_of
from tarry.text import clipped

STREAMS = 8  # The most streams on one page.
ROWS = 6  # The most keys on a stream's timeline.
# The rows reserved for the latest commands and for those in flight, however many batches are open.
ROWS_KEPT = 2
ARRIVALS = 300
STOPS = 12  # named positions on a line
SORTED_PIECES = 500  # Listing an open batch sorts its footprint on the daemon's loop.
WORKERS = 16
SHARDS = 12  # The most shards that are named for each worker.

_MODELS = {Fixed: "fixed", Tree: "tree", Line: "line", Coverage: "coverage"}


def live(view: View, page: int) -> dict[str, Any]:
    streams, totals = view.settings.streams, view.totals
    pages = -(-len(streams) // STREAMS)
    page = min(page, pages - 1)
    shown = islice(streams.values(), page * STREAMS, (page + 1) * STREAMS)
    now = now_of(view)
    return {
        **health(view),
        "now": now / SECOND,
        "to_wall": max((it.engine.skew for it in view.work.sessions), default=0) / SECOND,
        "unheard": sum(totals.of(name).deliveries["unheard"] for name in streams),
        "workers": _workers(view.work.shards()),
        "braked": [clipped(name) for name in streams if is_braked(states_of(view, name))],
        "any_handler": any(it.start_limits.handler for it in streams.values()),
        "total": _total([totals.of(name) for name in streams]),
        "page": page,
        "pages": pages,
        "streams": [_stream(view, stream, now) for stream in shown],
        "strays": _rejections(totals.streams.get("") or StreamTotals()),
    }


def _total(streams: Sequence[StreamTotals]) -> dict[str, Any]:
    return {
        "served": sum(totals.batch_sizes.sum for totals in streams),
        "batches": sum(sum(totals.batch_sizes.counts) for totals in streams),
        "runs_saved": sum(totals.runs_saved for totals in streams),
        "time_to_done": mean_time_to_done(streams),
        "cost": sum(totals.service + totals.wait for totals in streams) / SECOND,
        "wait": sum(totals.wait for totals in streams) / SECOND,
        "optimum": sum(totals.optimum for totals in streams) / SECOND,
        "unbatched": sum(totals.unbatched for totals in streams) / SECOND,
        "excess": _excess_cause(streams),
    }


def _excess_cause(streams: Sequence[StreamTotals]) -> str | None:
    """Why the cost is more than twice the optimum, or None if it is not.

    A policy with a bound stays within twice the optimum, apart from forced and held batches. So
    the answer is the limit that added most, or "policy" if the limits cannot explain the excess.
    """
    excess = sum(it.service + it.wait - 2 * it.optimum for it in streams)
    if excess <= 0:
        return None
    if excess > sum(it.forced + it.held for it in streams):
        return "policy"
    added: Counter[str] = Counter()
    for totals in streams:
        added.update(totals.by_limit)
    return max(added, key=added.__getitem__, default="handler")


def _workers(shards: Sequence[dict[str, Any]] | None) -> dict[str, Any] | None:
    """This worker first, then the shards that have no owner, then the other workers."""
    if shards is None:
        return None
    owned: dict[tuple[bool, str | None], list[str]] = {}
    for shard in shards:
        owned.setdefault((shard["mine"], shard["worker"]), []).append(shard["shard"])
    first = nsmallest(WORKERS, owned, key=lambda owner: (not owner[0], owner[1] or ""))
    return {
        "more": len(owned) - len(first),
        "owners": [
            {
                "worker": worker and clipped(worker),
                "mine": mine,
                "count": len(owned[mine, worker]),
                "shards": owned[mine, worker][:SHARDS],
            }
            for mine, worker in first
        ],
    }


def _stream(view: View, stream: Stream, now: int) -> dict[str, Any]:
    states = states_of(view, stream.name)
    totals = view.totals.of(stream.name)
    model = _MODELS.get(type(stream.cost), "python")
    recent = [*reversed(totals.recent.values())]
    rows = _rows(states, recent)
    open_batches = [
        _open_batch(model, state, state.scheduler.open_keys[key], now)
        for state in states
        for key in rows
        if key in state.scheduler.open_keys
    ]
    flights = (state.queue.in_flight.get(key) for state in states for key in rows)
    return {
        **stream_status(view, stream),
        **_total([totals]),
        "name": stream.name,
        "model": model,
        "learns": stream.learn,
        "subscribe": clipped(stream.subscribe.text, 80),
        "publish": clipped(stream.destination.label, 80),
        "owned": bool(states),
        "stops": _stops(stream) if model == "line" else [],
        "rows": [{"row": _row(key), "key": _label(key)} for key in rows],
        "open": open_batches,
        "recent": [_batch(model, it, explain_served(stream, it)) for it in recent],
        "flights": [_flight(flight) for flight in flights if flight],
        "arrivals": _arrivals(states, rows),
        "rejections": _rejections(totals),
        "troubles": [
            {"at": it.stamp / SECOND, "kind": it.kind, "text": clipped(it.text, 300)}
            for it in reversed(totals.troubles)
        ],
    }


def _rows(states: Sequence[StreamState], recent: Sequence[Recent]) -> list[Key]:
    """Choose the keys to draw: those of the latest commands, running commands and open batches.

    The oldest running commands and open batches are preferred, so a row stays until it ends.
    """
    heads = (
        key_state
        for state in states
        for key_state in islice(state.scheduler.open_keys.values(), ROWS)
    )
    waiting = [
        cast(Key, key_state.key) for key_state in nsmallest(ROWS, heads, key=lambda it: it.opened)
    ]
    served = list(dict.fromkeys(batch.key for batch in recent))
    flights = (
        flight for state in states for flight in islice(state.queue.in_flight.values(), ROWS)
    )
    flying = [it.key for it in nsmallest(ROWS, flights, key=lambda it: it.first)]
    first = [*served[:ROWS_KEPT], *flying[:ROWS_KEPT], *waiting, *flying, *served]
    return list(dict.fromkeys(first))[:ROWS]


def _arrivals(states: Sequence[StreamState], rows: Sequence[Key]) -> list[tuple[int, float, float]]:
    """Each arrival's row in `rows`, its stamp and the deadline that it set, oldest first."""
    places = {key: place for place, key in enumerate(rows)}

    def interest(state: StreamState) -> tuple[bool, int]:
        return any(key in state.scheduler.open_keys for key in rows), state.trail[-1][0]

    # A worker can own a thousand shards of a stream, and a key belongs to only one of them.
    chosen = nlargest(2 * ROWS, (state for state in states if state.trail), key=interest)
    found = [arrival for state in chosen for arrival in state.trail if arrival[1] in places]
    found.sort(key=lambda arrival: arrival[0])
    return [(places[key], at / SECOND, due / SECOND) for at, key, due in found[-ARRIVALS:]]


def _open_batch(model: str, state: StreamState, key_state: KeyState, now: int) -> dict[str, Any]:
    """An open batch, as if it were served at its deadline."""
    batch = Recent(
        key=cast(Key, key_state.key),
        reason=key_state.reason,
        cause=key_state.cause,
        opened=key_state.opened,
        served=key_state.deadline,
        requests=key_state.count,
        service_cost=key_state.cover.cost,
        service=_open_excerpt(key_state.cover),
    )
    why = explain_open(state, key_state, now)
    return {**_batch(model, batch, why), "obstacle": obstacle_of(state, key_state, now)}


def _flight(flight: Command) -> dict[str, Any]:
    return {
        "row": _row(flight.key),
        "began": flight.first / SECOND,
        "attempts": flight.attempts,
        "cause": flight.cause,
    }


def _batch(model: str, batch: Recent, why: str) -> dict[str, Any]:
    ending = batch.ending
    return {
        "row": _row(batch.key),
        "key": _label(batch.key),
        "reason": batch.reason,
        "why": why,
        "opened": batch.opened / SECOND,
        "due": batch.served / SECOND,
        "count": batch.requests,
        "service": batch.service_cost / SECOND,
        "footprint": _drawing(model, batch.service),
        "held": batch.held / SECOND,
        "work": ending
        and {
            "began": ending.began / SECOND,
            "ended": ending.ended / SECOND,
            "outcome": ending.outcome,
        },
    }


def _open_excerpt(cover: Cover) -> Excerpt:
    return excerpt(cover.service()) if cover.pieces <= SORTED_PIECES else Excerpt(cover.pieces)


def _drawing(model: str, part: Excerpt) -> dict[str, Any]:
    names = [name for name in part.names if isinstance(name, str)]
    match model:
        case "tree":
            return {"size": part.size, "nodes": _nodes(names, part.targets)}
        case "coverage":
            return {"size": part.size, "resources": [clipped(name) for name in names]}
        case "line":
            return {"reach": part.reach or 0}
    return {}  # The result of a user's function has no known shape, and may quote a payload.


def _nodes(paths: Sequence[str], targets: Sequence[Any]) -> list[tuple[int, str, bool]]:
    """Each node's parent (its place in this list, or -1), its name, and whether it is a target."""
    places: dict[str, int] = {}
    nodes = []
    for place, path in enumerate(paths):
        parent, _, name = path.rpartition("/")
        nodes.append((places.get(parent, -1), clipped(name), path in targets))
        places[path] = place
    return nodes


def _rejections(totals: StreamTotals) -> list[dict[str, Any]]:
    return [
        {"at": it.stamp / SECOND, "topic": clipped(it.topic, 80), "reason": clipped(it.reason, 200)}
        for it in reversed(totals.rejections)
    ]


def _stops(stream: Stream) -> list[tuple[str, float]]:
    named = islice(stream.locations.items(), STOPS)
    return [(clipped(name), float(str(position))) for name, position in named]


def _row(key: Key) -> str:
    """An id for a key. Its label is not unique, because two may be clipped to the same text."""
    return f"{hash(key):x}"


def _label(key: Key) -> str:
    return clipped("/".join(key))
