"""What the engine asks of the shell."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, get_args

from msgspec import Struct, field

from tarry.core.batch import Batch
from tarry.core.policies.base import Policy, Rule
from tarry.core.values import spelled_out
from tarry.engine.commands.attempt import Attempt
from tarry.engine.records import Changes, Outgoing

Outcome = Literal["accepted", "duplicate", "rejected", "retained", "cancelled", "filtered"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


class Served(NamedTuple):
    """A batch that was served, for the metrics and the page."""

    stream: str
    command_id: str | None  # None where every request was cancelled
    batch: Batch
    stamps: Sequence[int]  # of its requests, in order
    policy: Policy  # that served it, which a reload may since have replaced
    rule: Rule


class RejectedMessage(NamedTuple):
    """A message that was rejected, for the log, the page and its notice."""

    stream: str | None
    stamp: int
    topic: str
    reason: str  # in our own words, with a "…" where `value` goes
    value: str | None

    @property
    def text(self) -> str:
        return spelled_out(self.reason, self.value)


class Delivery(NamedTuple):
    """The end of one attempt at a command, for the log, the metrics and the page."""

    stream: str
    command_id: str
    outcome: Literal["done", "retried", "failed"]
    cause: str = ""  # in our own words
    output: str = ""  # in the handler's, so no page may show it
    attempts: int = 0
    took: int | None = None  # where a handler did the work
    predicted: int = 0  # what the costs in use said that would be
    opened: int = 0  # the stamp of the batch's first request
    retry_in: int = 0
    kept: bool = False  # whether a failed command is in `tarry failed`


class Effects(Struct, gc=False):
    """One step's results.

    Commit `changes` first. Only then acknowledge what was received, publish `outgoing` and make
    the `attempts`. The other fields are for monitoring, and need no commit.
    """

    changes: Changes = field(default_factory=Changes)
    outgoing: list[tuple[int, Outgoing]] = []  # by record number
    attempts: list[Attempt] = []
    withdrawn: list[int] = []  # Attempts to stop, or to take out of the outbox.

    # How many direct commands the broker has passed on, by stream. They get no `Delivery`.
    published: dict[str, int] = field(default_factory=partial(defaultdict, int))
    outcomes: dict[tuple[str, Outcome], int] = field(default_factory=partial(defaultdict, int))
    served: list[Served] = []
    rejected: list[RejectedMessage] = []
    deliveries: list[Delivery] = []
    delays: list[tuple[str, str, int]] = []  # stream, limit, how long
    warnings: list[tuple[str, str]] = []  # stream, and our own words
