"""Carries out the orders that arrive on the control topic, and answers them."""

from collections.abc import Callable, Mapping
from heapq import nsmallest
from typing import Any, cast

from tarry.engine import notices
from tarry.engine.commands.encode import timestamp
from tarry.engine.commands.lifecycle import Lifecycle
from tarry.engine.commands.queue import REMOVED
from tarry.engine.commands.state import Command
from tarry.engine.context import EngineContext
from tarry.engine.inbound.control import Order
from tarry.engine.records import CommandRecord, FailureRecord, Outgoing
from tarry.engine.stream_state import StreamState

LISTED = 100  # The most failed commands in one reply.
_REPLY_BYTES = 1_000_000
_AROUND_ENTRIES = 64  # Bytes for the packet's header and the JSON around the entries.

Reply = Callable[[dict[str, Any]], None]


def flush(now: int, order: Order, states: Mapping[str, StreamState]) -> dict[str, Any]:
    counts, queued = [], 0
    for state in states.values():
        flushed = state.flush(now, order.key)
        counts += flushed
        if state.scheduler.gate:
            queued += len(flushed)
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
    """List, show, retry or drop failed commands. Showing one needs a read from the journal.

    `overhead` is the size in bytes of the reply's topic and of the fields that every reply has.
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
        reply({"failed": entries, "more": len(listed) > len(entries)})
        return
    found = failed.find(order.id)
    chosen = [found] if found else []
    if order.id == "all":
        chosen = [*failed]
    if order.action == "show" and chosen:
        _show(chosen[0], context, reply, room)
        return
    context.urgent = True
    left = 0
    for command in chosen:
        if order.action == "drop":
            commands.drop(command)
        elif not commands.requeue(command):
            left += 1
    error = {"error": f"{left} cannot be retried: {REMOVED}"} if left else {}
    reply({"commands": len(chosen) - left, **error})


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
        if record is None:  # It was dropped meanwhile.
            reply({"commands": 0})
        else:
            reply({"commands": 1, "failed": [notices.shown(entry, record.payload, room)]})

    context.read(cast(int, command.state_record), with_output)
    context.read(command.number, with_command)
