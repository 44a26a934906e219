"""Totals since the process started, as plain integers that are updated after each step."""

from bisect import bisect_left
from collections import Counter, OrderedDict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

from tarry.core.batch import Batch, Cause, Reason
from tarry.core.durations import duration
from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.base import Policy, Rule
from tarry.core.policies.envelope import Envelope
from tarry.engine.effects import Delivery, Effects, Outcome, RejectedMessage, Served
from tarry.engine.inbound.router import Key
from tarry.engine.stream_state import StreamState

DELIVERIES = ("done", "retried", "failed", "unheard")
RECENT = 32
NAMES = 20  # The most nodes or resources that the live page draws for a batch.
REJECTIONS = 3
TROUBLES = 3
UNFINISHED = 250_000  # Commands whose end is awaited. It is more than a stream can queue.


def factor(policy: Policy) -> Fraction | None:
    """The multiple of the optimum that `policy` promises in every run, if it promises one."""
    if isinstance(policy, Adaptive):
        return Fraction(2)
    if isinstance(policy, Envelope) and policy.theta:
        return 1 + 1 / policy.theta
    return None


class CostBound:
    """One stream's bound so far: a multiple of OPT, plus F, H and each rule's surplus.

    Each batch counts under the rule that served it, so the sums outlast reloads, newly learned
    costs and shards.
    """

    def __init__(self) -> None:
        self.bound = 0
        self.overrules = 0
        self._counted: WeakKeyDictionary[Rule, tuple[int, int]] = WeakKeyDictionary()
        # The last batch's policy is cached, because fractions are slow.
        self._policy: Policy | None = None
        self._factor: Fraction | None = None

    def count(self, served: Served) -> None:
        if served.policy is not self._policy:
            self._policy, self._factor = served.policy, factor(served.policy)
        batch, rule, times = served.batch, served.rule, self._factor
        # A policy without a bound must neither break nor loosen the bound of a later policy.
        if times is None:
            self.bound += batch.cost
            return
        forced = batch.service_cost if batch.forced else 0
        over, under = times.as_integer_ratio()
        self.bound += (batch.optimum * over + under - 1) // under + forced + batch.held
        if rule.surplus:
            surplus, overruled = self._counted.get(rule, (0, 0))
            self._counted[rule] = rule.surplus, rule.overruled
            self.bound += rule.surplus - surplus
            self.overrules += rule.overruled - overruled


def _bounds(text: str) -> tuple[int, ...]:
    return tuple(map(duration, text.split()))


_WAITS = _bounds("10ms 25ms 50ms 100ms 250ms 500ms 1s 2.5s 5s 10s 30s 1m 2m 5m 15m 1h 6h")
_DELAYS = _bounds("250us 500us 1ms 2.5ms 5ms 10ms 25ms 50ms 100ms 250ms 500ms 1s 5s")
_SIZES = (1, 2, 5, 10, 25, 50, 100, 250, 1_000, 10_000, 100_000)


class Histogram:
    """Counts values in buckets. Each value counts under the lowest bound that is not below it."""

    def __init__(self, bounds: Sequence[int]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0

    def observe(self, value: int) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value

    def observe_since(self, stamps: Sequence[int], end: int) -> None:
        """Observe `end` minus each of the sorted `stamps`, with one search for each bucket."""
        self.sum += end * len(stamps) - sum(stamps)
        left = len(stamps)
        while left:
            bucket = bisect_left(self.bounds, end - stamps[left - 1])
            bounded = bucket < len(self.bounds)
            first = bisect_left(stamps, end - self.bounds[bucket], 0, left) if bounded else 0
            self.counts[bucket] += left - first
            left = first


class Excerpt(NamedTuple):
    """The first few parts of a service, which is as much as the live page can draw."""

    size: int = 0  # nodes or resources in the whole service
    names: Sequence[Any] = ()
    targets: Sequence[Any] = ()
    reach: float | None = None


def excerpt(service: Any) -> Excerpt:
    """Shorten a service. The service of a user's cost function may be any JSON value."""
    match service:
        case {"nodes": list(nodes), "targets": list(targets)}:
            # The root can be a target, but is not a node.
            return Excerpt(len(nodes), nodes[:NAMES], targets[: NAMES + 1])
        case {"resources": list(resources)}:
            return Excerpt(len(resources), resources[:NAMES])
        case {"reach": int(reach) | float(reach)}:
            return Excerpt(reach=reach)
    return Excerpt()


class Ending(NamedTuple):
    """When a handler worked on a command, and how that ended."""

    began: int
    ended: int
    outcome: str


class Recent(NamedTuple):
    """A summary of a batch for the log and the page. It is small however large the batch is."""

    key: Key
    reason: Reason
    cause: Cause
    opened: int
    served: int
    requests: int
    service_cost: int
    service: Excerpt
    held: int = 0
    was_overdue: bool = False  # Whether it fell due before the daemon started.
    ending: Ending | None = None


class Trouble(NamedTuple):
    """A warning or an unsuccessful attempt. The page shows it, so it never quotes a handler."""

    stamp: int
    kind: str  # "warning", "retried" or "failed"
    text: str


def summarize(batch: Batch, started: int) -> Recent:
    """Summarize a batch that was served by an engine that began at the time `started`."""
    return Recent(
        key=cast(Key, batch.key),
        reason=batch.reason,
        cause=batch.cause,
        opened=batch.opened,
        served=batch.served,
        requests=batch.count,
        service_cost=batch.service_cost,
        service=excerpt(batch.service),
        held=batch.held,
        was_overdue=batch.served - batch.held < started,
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
    held: int = 0
    # The service cost that each size limit forced, and the time that each start limit added.
    by_limit: Counter[str] = field(default_factory=Counter)
    refusals: int = 0
    deliveries: Counter[str] = field(default_factory=Counter)  # The keys are those of DELIVERIES.
    predicted: int = 0  # The predicted time of the commands in `service_times`.
    service_times: Histogram = field(default_factory=lambda: Histogram(_WAITS))
    done_times: Histogram = field(default_factory=lambda: Histogram(_WAITS))
    request_waits: Histogram = field(default_factory=lambda: Histogram(_WAITS))
    batch_sizes: Histogram = field(default_factory=lambda: Histogram(_SIZES))
    lateness: Histogram = field(default_factory=lambda: Histogram(_DELAYS))
    cost_bound: CostBound = field(default_factory=CostBound)
    recent: OrderedDict[str | None, Recent] = field(default_factory=OrderedDict)  # by command id
    rejections: deque[RejectedMessage] = field(default_factory=lambda: deque(maxlen=REJECTIONS))
    troubles: deque[Trouble] = field(default_factory=lambda: deque(maxlen=TROUBLES))
    requests_done: int = 0
    time_to_done: int = 0  # The sum over those requests.
    # By command id: the number of requests, and the sum of their stamps.
    unfinished: OrderedDict[str, tuple[int, int]] = field(default_factory=OrderedDict)
    retry_cause: str | None = None  # The latest temporary failure.
    hint_logged: bool = False

    @property
    def runs_saved(self) -> int:
        """The requests served, minus the commands that served them."""
        return self.batch_sizes.sum - self.reasons.total()

    def count_batch(self, served: Served, now: int, started: int) -> None:
        batch = served.batch
        self.optimum += batch.optimum
        self.unbatched += batch.unbatched
        self.cost_bound.count(served)
        if not batch.count:
            return
        self.reasons[batch.reason] += 1
        self.service += batch.service_cost
        self.wait += batch.wait
        self.held += batch.held
        if batch.forced:
            self.forced += batch.service_cost
            if batch.reason != "busy":  # A busy batch is counted by how long it was held instead.
                self.by_limit[batch.reason] += batch.service_cost
        self.batch_sizes.observe(batch.count)
        self.request_waits.observe_since(served.stamps, batch.served)
        # A batch that fell due while the daemon was down says nothing about the daemon's timer.
        if batch.reason in ("deadline", "max_wait") and batch.served >= started:
            self.lateness.observe(now - batch.served)
        self.recent[served.command_id] = summarize(batch, started)
        if len(self.recent) > RECENT:
            self.recent.popitem(last=False)

    def count_requests(self, served: Served, has_handler: bool) -> None:
        """Start timing a batch's requests. Without a handler, they are done with their command."""
        if not served.command_id:
            return
        count, stamps = len(served.stamps), sum(served.stamps)
        if not has_handler:
            self._count_done(count, stamps, served.batch.served)
            return
        self.unfinished[served.command_id] = count, stamps
        if len(self.unfinished) > UNFINISHED:  # Commands of a lost shard end on another worker.
            self.unfinished.popitem(last=False)

    def _count_done(self, requests: int, stamps: int, now: int) -> None:
        self.requests_done += requests
        self.time_to_done += requests * now - stamps

    def count_delivery(self, delivery: Delivery, now: int) -> None:
        self.deliveries[delivery.outcome] += 1
        if delivery.outcome != "retried":
            requests, stamps = self.unfinished.pop(delivery.command_id, (0, 0))
            if delivery.outcome == "done":
                self._count_done(requests, stamps, now)
        if delivery.outcome != "done":
            self.add_trouble(Trouble(now, delivery.outcome, delivery.cause))
        if delivery.took is not None:
            self.service_times.observe(delivery.took)
            self.predicted += delivery.predicted
        if delivery.opened:
            self.done_times.observe(now - delivery.opened)
        if delivery.outcome != "retried" and (batch := self.recent.get(delivery.command_id)):
            began = batch.served if delivery.took is None else now - delivery.took
            ending = Ending(began, now, delivery.outcome)
            self.recent[delivery.command_id] = batch._replace(ending=ending)

    def add_trouble(self, trouble: Trouble) -> None:
        """Add a trouble. A repeat replaces its earlier copy, so it does not push others out."""
        if trouble.kind == "retried":
            self.retry_cause = trouble.text
        for same in [it for it in self.troubles if it[1:] == trouble[1:]]:
            self.troubles.remove(same)
        self.troubles.append(trouble)


class Totals:
    """The sums of the whole process."""

    def __init__(self) -> None:
        # The name "" has the totals that belong to no stream.
        self.streams: dict[str, StreamTotals] = {}
        self.commits = Histogram(_DELAYS)
        self.journal_failures = 0
        self.reload_failed = False

    def of(self, stream: str) -> StreamTotals:
        if stream not in self.streams:
            self.streams[stream] = StreamTotals()
        return self.streams[stream]

    def count(
        self,
        effects: Effects,
        now: int,
        started: int,
        commit_time: int | None,
        states: Mapping[str, StreamState],
    ) -> None:
        """Add one step. `states` are its engine's streams, and `started` is when that began."""
        if commit_time is not None:
            self.commits.observe(commit_time)
        for (stream, outcome), count in effects.outcomes.items():
            self.of(stream).outcomes[outcome] += count
        for rejected in effects.rejected:
            self.of(rejected.stream or "").rejections.append(rejected)
        for served in effects.served:
            totals = self.of(served.stream)
            totals.count_batch(served, now, started)
            if served.stream in states:  # Otherwise a reload has just removed the stream.
                totals.count_requests(served, states[served.stream].stream.start_limits.handler)
        for stream, count in effects.published.items():
            self.of(stream).deliveries["done"] += count
        for delivery in effects.deliveries:
            self.of(delivery.stream).count_delivery(delivery, now)
        for stream, limit, delay in effects.delays:
            self.of(stream).by_limit[limit] += delay
        for stream, text in dict.fromkeys(effects.warnings):
            self.of(stream).add_trouble(Trouble(now, "warning", text))
