"""From a served batch to its command, in the journal and on its way."""

from collections.abc import Sequence
from typing import cast

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish
from tarry.core.batch import Batch
from tarry.core.values import BadValueError
from tarry.engine.commands import command
from tarry.engine.commands.attempt import Result
from tarry.engine.commands.body import shaped
from tarry.engine.commands.failed import FailedCommands, Stored
from tarry.engine.commands.queue import CommandQueue
from tarry.engine.context import EngineContext
from tarry.engine.inbound.router import Key
from tarry.engine.records import Command, Outgoing


def write(
    context: EngineContext,
    stream: Stream,
    batch: Batch,
    entries: Sequence[bytes],
    counts: tuple[float, ...],
) -> Command:
    key = dict(zip(stream.key_names, cast(Key, batch.key), strict=True))
    skew = context.skew
    if step := skew - context.first_skew:
        entries = [command.retimed(entry, step) for entry in entries]
    command_id = command.ulid(batch.served + skew, context.random)
    can_hold = bool(stream.start_limits)
    payload = command.command(command_id, stream.name, key, batch, entries, skew, can_hold)
    opened, served, cost = batch.opened, batch.served, batch.service_cost
    return Command(stream.name, key, command_id, opened, served, cost, counts, payload)


def enqueue(context: EngineContext, queue: CommandQueue, record: Command) -> None:
    """Have a command wait for the place that the scheduler gave it in the gate."""
    queue.add(Stored.of(context.changes.put(record), record))


def publish(
    context: EngineContext, stream: Stream, failed: FailedCommands, record: Command
) -> None:
    """Put a command straight into the outbox, since nothing can hold it back."""
    publish = stream.destination
    assert isinstance(publish, Publish)
    try:
        body = shaped(stream, record.key, record.payload)[0] if stream.body else record.payload
    except BadValueError as error:
        stored = Stored.of(context.changes.put(record), record)
        result = Result("failed", error.reason, error.value or "")
        return failed.fail(stored, result, keep=not stream.drop_failed)
    key, topic = tuple(record.key.values()), publish.topic.fill(record.key)
    return context.send(Outgoing(stream.name, key, topic, body, publish.retain_commands, record.id))
