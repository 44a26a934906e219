"""A served batch, and the caps that can force a batch to be served early."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

Reason = Literal[
    "deadline",
    "free",
    "max_wait",
    "max_requests",
    "max_bytes",
    "max_keys",
    "footprint",
    "urgent",
    "flush",
    "reload",
    "max_locations",
    "busy",
]
REASONS: tuple[Reason, ...] = get_args(Reason)

# Why a batch was given its deadline. A `Reason` says what ended the batch.
Cause = Literal[
    "eager",  # There is too little traffic to judge by, so the batch is due at once.
    "no_gain",  # The traffic shows that waiting does not help, so the batch is due at once.
    "burst",  # At this pace of traffic, another request usually follows soon.
    "cheaper",  # Waiting is still cheaper than another run.
    "cap",  # A stream that learns waits at most four times its most expensive request's cost.
    "guard",  # The guard overruled the advice, to keep the bound on the cost.
    "max_wait",  # The stream's `max_wait`, or that of a request.
    "timer",  # The policy is `immediate`, `window` or `debounce`.
    "hastened",  # An urgent request, a flush, or a request that costs nothing.
]


@dataclass(frozen=True, slots=True, kw_only=True)
class Caps:
    """Limits that serve a batch before its policy would. None means no limit."""

    max_wait: int | None = None
    max_requests: int | None = None
    max_bytes: int | None = None
    max_keys: int | None = None
    max_locations: int | None = None


@dataclass(slots=True, kw_only=True)
class Batch:
    """Requests served together. Times and costs are in microseconds."""

    key: Hashable
    reason: Reason
    opened: int
    served: int
    count: int
    service: Any
    service_cost: int
    optimum: int  # How much these requests added to their key's offline optimum.
    unbatched: int  # The cost of serving each request alone.
    items: Sequence[Any] = ()
    held: int = 0  # the part of `wait` that came after the deadline
    cause: Cause = field(default="hastened", repr=False, compare=False)  # Not public.

    @property
    def wait(self) -> int:
        return self.served - self.opened

    @property
    def cost(self) -> int:
        return self.service_cost + self.wait

    @property
    def forced(self) -> bool:
        return self.reason not in ("deadline", "free")
