"""What the engine asks of the shell."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from tarry.core.batch import Batch
from tarry.core.policies.base import Policy, Rule
from tarry.core.values import spelled_out
from tarry.engine.records import Changes, Outgoing

Outcome = Literal["accepted", "duplicate", "rejected", "retained", "cancelled"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


class Served(NamedTuple):
    """A batch that was served, for the metrics and the page."""

    stream: str
    command_id: str | None  # None where every request was cancelled
    batch: Batch
    stamps: Sequence[int]  # of its requests, in order
    policy: Policy  # that served it, which a reload may since have replaced
    rule: Rule


class Rejected(NamedTuple):
    """A message that was rejected, for the log, the page and its notice."""

    stream: str | None
    stamp: int
    topic: str
    reason: str  # in our own words, with a "…" where `value` goes
    value: str | None

    @property
    def text(self) -> str:
        return spelled_out(self.reason, self.value)


@dataclass(slots=True)
class Effects:
    """One step's results.

    Commit `changes` first. Only then acknowledge what was received, and publish `outgoing`.
    """

    changes: Changes = field(default_factory=Changes)
    outgoing: list[tuple[int, Outgoing]] = field(default_factory=list)  # by record number

    outcomes: Counter[tuple[str, Outcome]] = field(default_factory=Counter)  # by stream
    served: list[Served] = field(default_factory=list)
    rejected: list[Rejected] = field(default_factory=list)
