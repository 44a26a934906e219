"""A command in memory, the states that it can be in, and the attempts to deliver it."""

from collections.abc import Mapping
from enum import Enum
from hashlib import sha256
from sys import intern
from typing import Literal, NamedTuple, Self

import msgspec

from tarry.config.settings import Stream
from tarry.core.gate import Place
from tarry.engine.inbound.router import Key
from tarry.engine.records import CommandRecord, FailureRecord, Outgoing, ProgressRecord

# A `Result` keeps this much of the end of a program's output, or of the start of a response.
OUTPUT_BYTES = 4_096


class Attempt(NamedTuple):
    """One attempt to deliver a command."""

    number: int  # The unique number by which the shell reports on this attempt.
    stream: Stream  # The stream, as the current config defines it.
    command_id: str
    key: Mapping[str, str]
    body: bytes
    is_json: bool  # False if the body is plain text from `body`.
    after_silence: bool = False  # Whether an earlier attempt may have arrived without a response.
    revision: str = ""  # For a post whose body differs from its first one: a digest of the body.
    headers: Mapping[str, str] = {}  # The rendered values of the headers that are templates.


class Result(NamedTuple):
    """How an attempt ended. The outcome "retry" means a temporary failure."""

    outcome: Literal["done", "retry", "failed"]
    cause: str = ""  # Tarry's own short text, such as "exit 2" or "HTTP 503". The page shows it.
    output: str = ""  # The handler's text. Only the log and `tarry failed --show` show it.
    retry_after: int = 0  # How long the handler asked Tarry to wait, in microseconds.
    silent: bool = False  # Whether the attempt may have arrived, but got no response.


class State(Enum):
    """The package's overview describes each state."""

    WAITING = "waiting"
    SENDING = "sending"
    AWAITING_REPORT = "awaiting a report"
    BACKING_OFF = "backing off"
    DONE = "done"
    FAILED = "failed"


# The states that may follow each state. A late report can end a command that is backing off, and
# a command that waits fails when its stream is removed.
_NEXT = {
    "waiting": (State.SENDING, State.FAILED),
    "sending": (State.AWAITING_REPORT, State.BACKING_OFF, State.DONE, State.FAILED),
    "awaiting a report": (State.BACKING_OFF, State.DONE, State.FAILED),
    "backing off": (State.SENDING, State.DONE, State.FAILED),
    "failed": (State.WAITING,),
    "done": (),
}


class Command(msgspec.Struct, eq=False, gc=False):
    """The state of one command in memory. The command's bytes stay in the journal."""

    number: int  # The number of its record in the journal.
    stream: str
    id: str
    key: Key
    size: int
    place: Place = (0, 0)
    direct: bool = False  # Whether its record is the final MQTT message.
    state: State = State.WAITING
    state_record: int | None = None  # The number of its ProgressRecord or FailureRecord.

    # These describe all attempts so far.
    attempts: int = 0
    first: int = 0  # When the first attempt started.
    cause: str = ""  # Why the last attempt did not succeed, or why the command failed.
    failed_at: int = 0
    not_before: int = 0  # The end of a pause that a reload or a restart must not shorten.
    interruptions: int = 0  # How many attempts in a row a restart has cut short.
    silent: bool = False  # Whether an attempt may have arrived without a response.
    delivered: bool = False  # Whether the broker has passed it to a consumer that will report.
    work: str = ""  # A digest of the destination that it was last sent to.
    first_body: str = ""  # A digest of the first body that was posted for it.
    summary: CommandRecord | None = None  # Its record without the payload, once that is read.

    # These describe the attempt that is under way.
    attempt: int | None = None  # Its number, by which the shell reports on it.
    sent: int = 0  # When it was handed to the shell, or accepted by the broker.
    on_its_way: bool = False  # It has not yet reached the destination.
    via: Literal["broker", "call"] | None = None  # How it left, once the shell has it.
    wants_report: bool = False  # It ends only with a report on the `done` topic.
    written: bool = False  # It was written to the broker's socket, and is not yet acknowledged.
    early_report: Result | None = None  # A report that overtook the broker's acknowledgement.

    @classmethod
    def of(cls, number: int, record: CommandRecord) -> Self:
        key = tuple(record.key.values())
        place = record.place or (record.served, record.opened)
        return cls(number, intern(record.stream), record.id, key, len(record.payload), place)

    @classmethod
    def of_message(cls, number: int, message: Outgoing) -> Self:
        # Format 1 has no `id`, but every command of that format begins with one.
        command_id = message.id or message.payload.split(b'"', 4)[3].decode()
        size = len(message.payload)
        return cls(number, message.stream or "", command_id, message.key, size, direct=True)

    def afresh(self, place: Place) -> "Command":
        """Return a copy of the command that waits at `place` and has never been attempted."""
        fresh = Command(self.number, self.stream, self.id, self.key, self.size, place, self.direct)
        fresh.first_body = self.first_body
        return fresh

    def revision(self, body: bytes) -> str:
        """A digest of `body` if a reload has changed it since the first post, and otherwise ""."""
        digest = sha256(body).hexdigest()[:16]
        self.first_body = self.first_body or digest
        return "" if digest == self.first_body else digest

    def progress(self) -> ProgressRecord:
        return ProgressRecord(
            command=self.number,
            first=self.first,
            attempts=self.attempts,
            not_before=self.not_before,
            backing_off=self.state is State.BACKING_OFF,
            place=self.place,
            cause=self.cause,
            interruptions=self.interruptions,
            silent=self.silent,
            delivered=self.delivered,
            work=self.work,
            first_body=self.first_body,
        )

    def restore_progress(self, number: int, record: ProgressRecord) -> None:
        self.state_record = number
        self.first = record.first
        self.attempts = record.attempts
        self.not_before = record.not_before
        self.place = record.place or self.place
        self.cause = record.cause
        self.interruptions = record.interruptions
        self.silent = record.silent
        self.delivered = record.delivered
        self.work = record.work
        self.first_body = record.first_body
        # Format 2 has no `backing_off`, and sets `not_before` only during a backoff.
        if record.backing_off or record.not_before:
            self.state = State.BACKING_OFF
        elif record.attempts:
            self.state = State.SENDING

    def restore_failure(self, number: int, record: FailureRecord) -> None:
        self.state_record = number
        self.state = State.FAILED
        self.failed_at = record.stamp
        self.first_body = record.first_body
        self.attempts = record.attempts
        self.cause = record.cause

    def move_to(self, state: State) -> None:
        assert state in _NEXT[self.state._value_], f"{self.state} cannot become {state}"
        self.state = state
