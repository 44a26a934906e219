"""What has happened since the process started, in plain integers, counted a commit at a time."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from tarry.core.batch import Batch, Reason
from tarry.core.durations import duration
from tarry.engine.effects import Effects, Outcome, Rejected
from tarry.engine.inbound.router import Key
from tarry.monitor.cost_bound import CostBound
from tarry.monitor.live.excerpt import Excerpt, excerpt

RECENT = 32
REJECTIONS = 3


def _bounds(text: str) -> tuple[int, ...]:
    return tuple(map(duration, text.split()))


_WAITS = _bounds("10ms 25ms 50ms 100ms 250ms 500ms 1s 2.5s 5s 10s 30s 1m 2m 5m 15m 1h 6h")
_DELAYS = _bounds("250us 500us 1ms 2.5ms 5ms 10ms 25ms 50ms 100ms 250ms 500ms 1s 5s")
_SIZES = (1, 2, 5, 10, 25, 50, 100, 250, 1_000, 10_000, 100_000)


class Histogram:
    """Counts of values, by the least bound that each is within."""

    def __init__(self, bounds: Sequence[int]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0

    def observe(self, value: int) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value

    def observe_since(self, stamps: Sequence[int], end: int) -> None:
        """Observe `end` less each of the rising `stamps`, with a search for each bucket."""
        self.sum += end * len(stamps) - sum(stamps)
        left = len(stamps)
        while left:
            bucket = bisect_left(self.bounds, end - stamps[left - 1])
            bounded = bucket < len(self.bounds)
            first = bisect_left(stamps, end - self.bounds[bucket], 0, left) if bounded else 0
            self.counts[bucket] += left - first
            left = first


class Recent(NamedTuple):
    """What the live page keeps of a batch. Its size does not follow the batch's."""

    key: Key
    reason: Reason
    opened: int
    served: int
    requests: int
    service_cost: int
    service: Excerpt


def _recent(batch: Batch) -> Recent:
    key, part = cast(Key, batch.key), excerpt(batch.service)
    return Recent(
        key, batch.reason, batch.opened, batch.served, batch.count, batch.service_cost, part
    )


@dataclass(slots=True)
class StreamTotals:
    """One stream's sums.

    Every cost is counted when its batch is served, so that the sums can be compared.
    """

    outcomes: Counter[Outcome] = field(default_factory=Counter)
    reasons: Counter[Reason] = field(default_factory=Counter)
    service: int = 0
    wait: int = 0
    forced: int = 0
    optimum: int = 0
    unbatched: int = 0
    refusals: int = 0
    request_waits: Histogram = field(default_factory=lambda: Histogram(_WAITS))
    batch_sizes: Histogram = field(default_factory=lambda: Histogram(_SIZES))
    lateness: Histogram = field(default_factory=lambda: Histogram(_DELAYS))
    cost_bound: CostBound = field(default_factory=CostBound)
    recent: deque[Recent] = field(default_factory=lambda: deque(maxlen=RECENT))
    rejections: deque[Rejected] = field(default_factory=lambda: deque(maxlen=REJECTIONS))


class Totals:
    """The sums of the whole process."""

    def __init__(self) -> None:
        self.streams: dict[str, StreamTotals] = {}  # "" has what belongs to no stream
        self.commits = Histogram(_DELAYS)
        self.journal_failures = 0
        self.reload_failed = False

    def of(self, stream: str) -> StreamTotals:
        if stream not in self.streams:
            self.streams[stream] = StreamTotals()
        return self.streams[stream]

    def count(self, effects: Effects, now: int, started: int, commit_time: int | None) -> None:
        if commit_time is not None:
            self.commits.observe(commit_time)
        for (stream, outcome), count in effects.outcomes.items():
            self.of(stream).outcomes[outcome] += count
        for rejected in effects.rejected:
            self.of(rejected.stream or "").rejections.append(rejected)
        for served in effects.served:
            totals, batch = self.of(served.stream), served.batch
            totals.optimum += batch.optimum
            totals.unbatched += batch.unbatched
            totals.cost_bound.count(served)
            if not batch.count:
                continue
            totals.reasons[batch.reason] += 1
            totals.service += batch.service_cost
            totals.wait += batch.wait
            totals.forced += batch.service_cost if batch.forced else 0
            totals.batch_sizes.observe(batch.count)
            totals.request_waits.observe_since(served.stamps, batch.served)
            # What fell due while the daemon was down says nothing about its timer.
            if batch.reason in ("deadline", "max_wait") and batch.served >= started:
                totals.lateness.observe(now - batch.served)
            totals.recent.append(_recent(batch))
