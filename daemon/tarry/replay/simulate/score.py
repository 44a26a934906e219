"""What a run over a trace adds up to. Times and costs are in microseconds."""

import heapq
from array import array
from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, islice
from typing import NamedTuple, cast

import msgspec

from tarry.core.batch import Batch
from tarry.engine.inbound.router import Key
from tarry.replay.read.trace import Trace


class Service(msgspec.Struct, gc=False):
    """The little that is kept of a batch."""

    key: Hashable
    reason: str
    opened: int
    served: int
    service: int
    count: int

    @classmethod
    def of(cls, it: Batch) -> "Service":
        return cls(it.key, it.reason, it.opened, it.served, it.service_cost, it.count)


class Waits(NamedTuple):
    """How long requests waited, by nearest rank."""

    median: float
    p99: float
    longest: float


@dataclass(frozen=True, kw_only=True)
class Score:
    """The sums of one run.

    Whole numbers, unless this is an expectation.
    """

    service: float
    wait: float  # each batch's longest, summed: what the cost charges
    batches: float
    forced: float
    percentiles: Sequence[float]  # of the requests' waits, from the 1st to the 100th
    schedule: Sequence[Service] | None = None

    @property
    def cost(self) -> float:
        return self.service + self.wait

    @property
    def waits(self) -> Waits:
        return Waits(*(self.percentiles[percent - 1] for percent in (50, 99, 100)))


# The arrival times of the requests in a batch that is not free.
Members = Callable[[Batch], Iterable[int]]


def score(batches: Iterable[Batch], members: Members, *, scheduled: bool = False) -> Score:
    service = wait = count = forced = 0
    waits, schedule = array("d"), []
    for batch in batches:
        served = batch.served
        service += batch.service_cost
        wait += served - batch.opened
        count += 1
        forced += batch.forced
        waits.extend([0] if batch.reason == "free" else [served - at for at in members(batch)])
        if scheduled:
            schedule.append(Service.of(batch))
    rising = sorted(waits)
    return Score(
        service=service,
        wait=wait,
        batches=count,
        forced=forced,
        percentiles=[rising[(len(rising) * percent - 1) // 100] for percent in range(1, 101)],
        schedule=sorted(schedule, key=lambda it: it.served) if scheduled else None,
    )


def expectation(runs: Sequence[tuple[float, Score]]) -> Score:
    """Over runs, each with its probability."""
    pooled = sorted((wait, chance) for chance, it in runs for wait in it.percentiles)
    reached = list(accumulate(chance for _, chance in pooled))
    return Score(
        service=sum(chance * it.service for chance, it in runs),
        wait=sum(chance * it.wait for chance, it in runs),
        batches=sum(chance * it.batches for chance, it in runs),
        forced=sum(chance * it.forced for chance, it in runs),
        percentiles=[*(pooled[bisect_left(reached, p)][0] for p in range(1, 100)), pooled[-1][0]],
    )


def oldest_first(trace: Trace) -> Members:
    """For one run in which each batch takes all that its key has waiting."""

    @cache
    def arrivals(key: Key) -> Iterator[int]:
        return (time for time, footprint in trace.of_key(key) if footprint.cost)

    return lambda batch: islice(arrivals(batch.key), batch.count)


def nearest_first(trace: Trace) -> Members:
    """For one run of a baseline, which leaves the far requests waiting."""

    @cache
    def queues(key: Key) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        return [(time, it.cost) for time, it in trace.of_key(key) if it.cost][::-1], []

    def members(batch: Batch) -> list[int]:
        coming, waiting = queues(cast(Key, batch.key))
        while coming and coming[-1][0] <= batch.served:
            heapq.heappush(waiting, coming.pop()[::-1])
        return [heapq.heappop(waiting)[1] for _ in range(batch.count)]

    return members
