"""Carrying out the orders of the control topic, and answering them."""

from collections.abc import Callable, Mapping
from heapq import nsmallest
from typing import Any

from tarry.engine.commands import notices
from tarry.engine.commands.command import timestamp
from tarry.engine.commands.deliveries import REMOVED, Deliveries
from tarry.engine.commands.failed import Failure
from tarry.engine.context import EngineContext
from tarry.engine.inbound.control import Order
from tarry.engine.records import Command, Failed, Outgoing
from tarry.engine.stream_state import StreamState

LISTED = 100  # failed commands in one reply, at most
_REPLY_BYTES = 1_000_000
_AROUND_ENTRIES = 64  # bytes: the packet's header, and the members that hold the entries

Reply = Callable[[dict[str, Any]], None]


def flush(now: int, order: Order, states: Mapping[str, StreamState]) -> dict[str, Any]:
    counts, queued = [], 0
    for state in states.values():
        counts += (flushed := state.flush(now, order.key))
        queued += len(flushed) if state.scheduler.gate else 0
    outcome = {"batches": len(counts), "requests": sum(counts)}
    return outcome | {"queued": queued} if queued else outcome


def cancel(now: int, order: Order, states: Mapping[str, StreamState]) -> dict[str, Any]:
    for state in states.values():
        key = tuple(order.key.get(name, "") for name in state.stream.key_names)
        if state.cancel(now, state.identity(key, order.id)):
            return {"requests": 1}
    return {"error": "no pending request has this id; it may have been served"}


def manage_failed(
    order: Order,
    states: Mapping[str, StreamState],
    deliveries: Deliveries,
    context: EngineContext,
    reply: Reply,
    overhead: int,
) -> None:
    """List, show, retry or drop failed commands. To show one, the reply awaits the journal.

    `overhead` is the bytes of the reply's topic, and of what every reply to this order holds.
    """
    failed = deliveries.failed
    limits = context.max_packet, context.safe_packet, _REPLY_BYTES
    room = min(filter(None, limits)) - overhead - _AROUND_ENTRIES
    if order.action == "list":
        later = (it for it in failed if it.command.id > order.id)
        listed = nsmallest(LISTED + 1, later, key=lambda it: it.command.id)
        entries = [_entry(it, context.skew) for it in listed[:LISTED]]
        while len(entries) > 1 and notices.size(entries) > room:
            entries.pop()
        return reply({"failed": entries, "more": len(listed) > len(entries)})
    chosen = [*failed] if order.id == "all" else [*filter(None, [failed.find(order.id)])]
    if order.action == "show" and chosen:
        return _show(chosen[0], context, reply, room)
    context.urgent = True
    left = 0
    for failure in chosen:
        state = states.get(failure.command.stream)
        if order.action == "drop":
            failed.drop(failure)
        elif not deliveries.retry(failure, state.stream if state else None):
            left += 1
        elif state and failure.record is not None:
            state.use(deliveries.queue_for(state.stream))
    error = {"error": f"{left} cannot be retried: {REMOVED}"} if left else {}
    return reply({"commands": len(chosen) - left, **error})


def _entry(failure: Failure, skew: int) -> dict[str, Any]:
    command = failure.command
    return {
        "id": command.id,
        "stream": command.stream,
        "key": "/".join(command.key)[:256],
        "failed_at": timestamp(failure.stamp + skew).decode(),
        "attempts": failure.attempts,
        "cause": failure.cause,
        "bytes": command.size,
    }


def _show(failure: Failure, context: EngineContext, reply: Reply, room: int) -> None:
    entry = _entry(failure, context.skew) | {"output": ""}

    def with_output(record: Failed | None) -> None:
        entry["output"] = record.output if record else ""

    def with_command(record: Command | Outgoing | None) -> None:
        if record is None:  # it was dropped meanwhile
            return reply({"commands": 0})
        return reply({"commands": 1, "failed": [notices.shown(entry, record.payload, room)]})

    if failure.record is not None:
        context.read(failure.record, with_output)
    context.read(failure.command.number, with_command)
