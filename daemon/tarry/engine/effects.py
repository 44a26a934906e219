"""The results of one step of the engine: what to store, what to send and what to report."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, get_args

from msgspec import Struct, field

from tarry.core.batch import Batch
from tarry.core.policies.base import Policy, Rule
from tarry.core.values import spelled_out
from tarry.engine.commands.state import Attempt
from tarry.engine.records import Changes, Outgoing

Outcome = Literal["accepted", "duplicate", "rejected", "retained", "cancelled", "filtered"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


class Served(NamedTuple):
    """A batch that was served, for the metrics and the page."""

    stream: str
    command_id: str | None  # None if every request was cancelled.
    batch: Batch
    stamps: Sequence[int]  # When each of its requests arrived, in order.
    policy: Policy  # The policy that served it. A reload may have replaced that since.
    rule: Rule


class RejectedMessage(NamedTuple):
    """A message that was rejected, for the log, the page and its notice."""

    stream: str | None
    stamp: int
    topic: str
    reason: str  # Tarry's own text, with a "…" where `value` goes.
    value: str | None

    @property
    def text(self) -> str:
        return spelled_out(self.reason, self.value)


class Delivery(NamedTuple):
    """The end of one attempt at a command, for the log, the metrics and the page."""

    stream: str
    command_id: str
    outcome: Literal["done", "retried", "failed"]
    cause: str = ""  # Tarry's own text, which the page may show.
    output: str = ""  # The handler's text. It may hold secrets, so the page never shows it.
    attempts: int = 0
    took: int | None = None  # How long the handler worked, if that is known.
    predicted: int = 0  # How long the costs in use predicted that it would work.
    opened: int = 0  # The stamp of the batch's first request.
    retry_in: int = 0
    kept: bool = False  # Whether a failed command is kept for `tarry failed`.


class Effects(Struct, gc=False):
    """One step's results.

    Commit `changes` first. Only then acknowledge what was received, publish `outgoing` and make
    the `attempts`. The other fields are for monitoring, and need no commit.
    """

    changes: Changes = field(default_factory=Changes)
    outgoing: list[tuple[int, Outgoing]] = []  # Each message with its record's number.
    attempts: list[Attempt] = []
    withdrawn: list[int] = []  # Attempts to stop, or to take out of the outbox.

    # How many direct commands the broker has passed on, by stream. They get no `Delivery`.
    published: dict[str, int] = field(default_factory=partial(defaultdict, int))
    outcomes: dict[tuple[str, Outcome], int] = field(default_factory=partial(defaultdict, int))
    served: list[Served] = []
    rejected: list[RejectedMessage] = []
    deliveries: list[Delivery] = []
    delays: list[tuple[str, str, int]] = []  # The stream, the limit, and how long it held.
    warnings: list[tuple[str, str]] = []  # The stream, and Tarry's own text.
