"""A batch once it is served, and the caps that can force one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True, slots=True, kw_only=True)
class Caps:
    """Limits that serve a batch before its policy would. None is no limit."""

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
    optimum: int  # what these requests added to their key's offline optimum
    unbatched: int  # what they would have cost, each served alone
    items: Sequence[Any] = ()
    held: int = 0  # the part of `wait` that came after the deadline

    @property
    def wait(self) -> int:
        return self.served - self.opened

    @property
    def cost(self) -> int:
        return self.service_cost + self.wait

    @property
    def forced(self) -> bool:
        return self.reason not in ("deadline", "free")
