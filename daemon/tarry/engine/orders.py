"""Carrying out the orders of the control topic, and answering them."""

from collections.abc import Callable, Mapping
from heapq import nsmallest
from typing import Any, cast

from tarry.engine import notices
from tarry.engine.commands.encode import timestamp
from tarry.engine.commands.failed import REMOVED
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.commands.state import Command
from tarry.engine.context import EngineContext
from tarry.engine.inbound.control import Order
from tarry.engine.records import CommandRecord, FailureRecord, Outgoing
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
    commands: Lifecycle,
    context: EngineContext,
    reply: Reply,
    overhead: int,
) -> None:
    """List, show, retry or drop failed commands. To show one, the reply awaits the journal.

    `overhead` is the bytes of the reply's topic, and of what every reply to this order holds.
    """
    failed = commands.failed
    limits = context.max_packet, context.safe_packet, _REPLY_BYTES
    room = min(filter(None, limits)) - overhead - _AROUND_ENTRIES
    if order.action == "list":
        later = (it for it in failed if it.id > order.id)
        listed = nsmallest(LISTED + 1, later, key=lambda it: it.id)
        entries = [_entry(it, context.skew) for it in listed[:LISTED]]
        while len(entries) > 1 and notices.size(entries) > room:
            entries.pop()
        return reply({"failed": entries, "more": len(listed) > len(entries)})
    chosen = [*failed] if order.id == "all" else [*filter(None, [failed.find(order.id)])]
    if order.action == "show" and chosen:
        return _show(chosen[0], context, reply, room)
    context.urgent = True
    left = 0
    for command in chosen:
        if order.action == "drop":
            commands.drop(command)
        elif not commands.requeue(command):
            left += 1
    error = {"error": f"{left} cannot be retried: {REMOVED}"} if left else {}
    return reply({"commands": len(chosen) - left, **error})


def _entry(command: Command, skew: int) -> dict[str, Any]:
    return {
        "id": command.id,
        "stream": command.stream,
        "key": "/".join(command.key)[:256],
        "failed_at": timestamp(command.failed_at + skew).decode(),
        "attempts": command.attempts,
        "cause": command.cause,
        "bytes": command.size,
    }


def _show(command: Command, context: EngineContext, reply: Reply, room: int) -> None:
    entry = _entry(command, context.skew) | {"output": ""}

    def with_output(record: FailureRecord | None) -> None:
        entry["output"] = record.output if record else ""

    def with_command(record: CommandRecord | Outgoing | None) -> None:
        if record is None:  # it was dropped meanwhile
            return reply({"commands": 0})
        return reply({"commands": 1, "failed": [notices.shown(entry, record.payload, room)]})

    context.read(cast(int, command.state_record), with_output)
    context.read(command.number, with_command)
