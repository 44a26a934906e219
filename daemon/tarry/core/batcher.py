"""The scheduler as a library: requests and the time go in, batches come out."""

import math
from collections.abc import Hashable
from typing import Any

from tarry.core.batch import Batch, Caps
from tarry.core.costs.model import CostModel, Location
from tarry.core.durations import microseconds
from tarry.core.policies.base import Policy
from tarry.core.policies.envelope import Envelope
from tarry.core.scheduler import Scheduler


class Batcher:
    """Decides when to serve each batch. It has no clock: every call gives the time in microseconds.

    Each key is batched separately. `max_bytes` limits the sum of the sizes given to `add`. When
    `max_keys` batches are open, a new key causes the oldest batch to be served early.
    """

    def __init__(
        self,
        cost: CostModel,
        policy: Policy | None = None,
        *,
        max_wait: int | None = None,
        max_requests: int | None = None,
        max_bytes: int | None = None,
        max_keys: int | None = None,
    ) -> None:
        if not isinstance(cost, CostModel):
            raise TypeError(f"cost must be a cost model, such as Fixed(setup=1000), not {cost!r}")
        if not isinstance(policy, Policy | None):
            raise TypeError(f"policy must be a policy, such as Envelope(), not {policy!r}")
        counts = {"max_requests": max_requests, "max_bytes": max_bytes, "max_keys": max_keys}
        for name, most in counts.items():
            if most is not None and (type(most) is not int or most < 1):
                raise ValueError(f"{name} must be a whole number of 1 or more, or None")
        if max_wait is not None:
            microseconds("max_wait", max_wait)
        self._scheduler = Scheduler(cost, policy or Envelope(), Caps(max_wait=max_wait, **counts))
        self._crowdable = max_bytes is not None or max_keys is not None
        self._items: dict[Hashable, list[Any]] = {}
        self._now: float = -math.inf

    @property
    def next_deadline(self) -> int | None:
        """When to call `due`, or None while nothing waits."""
        return self._scheduler.next_deadline()

    @property
    def optimum(self) -> int:
        """The cost of the best schedule in hindsight for every request so far."""
        return self._scheduler.optimum

    def add(
        self,
        now: int,
        location: Location = None,
        *,
        key: Hashable = None,
        item: Any = None,
        size: int = 0,
    ) -> list[Batch]:
        """Add a request, and return the batches that were overdue or that the request forces out.

        A request that arrives exactly at a deadline still joins the batch. Unless `item` is None,
        it is returned in `Batch.items`. A location that the model cannot price raises ValueError
        and changes nothing.
        """
        scheduler = self._scheduler
        footprint = scheduler.tuning.model.footprint(location)
        if type(size) is not int or size < 0:
            raise ValueError(f"size must be a whole number of 0 or more, not {size!r}")
        hash(key)  # Fail now. A later exception would lose the overdue batches.
        if type(now) is not int or now < self._now:
            self._check(now)
        self._now = now
        served = scheduler.due(now - 1)
        if self._crowdable and footprint.cost and (batch := scheduler.make_room(now, key, size)):
            served.append(batch)
        if served:
            self._fill(served)
        if item is not None and footprint.cost:
            self._items.setdefault(key, []).append(item)
        if batch := scheduler.add(now, footprint, key, size):
            if footprint.cost:
                self._fill([batch])
            elif item is not None:
                batch.items = [item]
            served.append(batch)
        return served

    def due(self, now: int) -> list[Batch]:
        """Serve each batch whose deadline is `now` or earlier. Add the requests of `now` first."""
        self._check(now)
        self._now = now
        return self._fill(self._scheduler.due(now))

    def flush(self, now: int) -> list[Batch]:
        """Serve every open batch, at `now` or at its earlier deadline."""
        scheduler = self._scheduler
        served = self.due(now)
        return served + self._fill(
            [scheduler.serve(k, now, "flush") for k in [*scheduler.open_keys]]
        )

    def _check(self, now: int) -> None:
        if type(now) is not int:
            microseconds("now", now)
        if now < self._now:
            raise ValueError(f"time went back from {self._now} to {now}")

    def _fill(self, batches: list[Batch]) -> list[Batch]:
        for batch in batches:
            batch.items = self._items.pop(batch.key, ())
        return batches
