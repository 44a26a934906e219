"""The commands that failed or were set aside. Their bytes stay in the journal alone."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from sys import intern
from typing import NamedTuple

from tarry.engine.commands.attempt import Result
from tarry.engine.context import EngineContext
from tarry.engine.effects import Delivery
from tarry.engine.limits import FAILED_BYTES, FAILED_COMMANDS
from tarry.engine.records import Command, Failed


class Stored(NamedTuple):
    """What memory keeps of a command that is in the journal."""

    number: int  # of its record
    stream: str
    id: str
    key: tuple[str, ...]
    size: int

    @classmethod
    def of(cls, number: int, record: Command) -> "Stored":
        key = tuple(record.key.values())
        return cls(number, intern(record.stream), record.id, key, len(record.payload))


class Failure(NamedTuple):
    """One entry of `tarry failed`."""

    command: Stored
    stamp: int
    attempts: int
    cause: str
    # Of its `Failed` record. A message that the broker would not take has none: it is only set
    # aside, and the next start tries it again.
    record: int | None


class FailedCommands:
    """The failures of every stream, oldest first."""

    def __init__(self, context: EngineContext) -> None:
        self.set_aside: Counter[str] = Counter()  # by stream
        self.by_stream: dict[str, dict[str, Failure]] = defaultdict(dict)  # and then by id
        self._context = context
        self._bytes: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Failure]:
        return (it for failures in self.by_stream.values() for it in failures.values())

    def find(self, command_id: str) -> Failure | None:
        return next((it[command_id] for it in self.by_stream.values() if command_id in it), None)

    def fail(self, command: Stored, result: Result, attempts: int = 0, keep: bool = True) -> None:
        """Report the failure of a `Command` record, and keep or drop it."""
        context, cause, output = self._context, result.cause, result.output
        context.effects.deliveries.append(
            Delivery(command.stream, command.id, "failed", cause, output, attempts, kept=keep)
        )
        if keep:
            record = Failed(command.number, context.now, attempts, cause, output)
            self.add(Failure(command, context.now, attempts, cause, context.changes.put(record)))
        else:
            context.changes.drop(command.number)

    def add(self, failure: Failure) -> None:
        stream = failure.command.stream
        failures = self.by_stream[stream]
        failures[failure.command.id] = failure
        self._bytes[stream] += failure.command.size
        self.set_aside[stream] += failure.record is None
        while len(failures) > FAILED_COMMANDS or self._bytes[stream] > FAILED_BYTES:
            self.drop(oldest := next(iter(failures.values())))
            text = f"too many failed commands are kept; dropped the oldest, {oldest.command.id}"
            self._context.effects.warnings.append((stream, text))

    def forgive(self, failure: Failure) -> None:
        """Take a command off the list. Its own record stays."""
        command = failure.command
        del self.by_stream[command.stream][command.id]
        self._bytes[command.stream] -= command.size
        self.set_aside[command.stream] -= failure.record is None
        self._context.changes.drop(failure.record)

    def drop(self, failure: Failure) -> None:
        self.forgive(failure)
        self._context.changes.drop(failure.command.number)
