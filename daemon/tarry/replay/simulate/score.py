"""The totals of one run over a trace. Times and costs are in microseconds."""

import heapq
from array import array
from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, islice
from typing import NamedTuple, cast

import msgspec

from tarry.config.settings import Stream
from tarry.core.batch import Batch
from tarry.engine.inbound.router import Key
from tarry.replay.simulate.play import service_time
from tarry.traces.trace import Trace


class Service(msgspec.Struct, gc=False):
    """A short summary of a batch."""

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
    """Percentiles of the requests' waits, by the nearest-rank method."""

    median: float
    p99: float
    longest: float

    @classmethod
    def of(cls, percentiles: Sequence[float]) -> "Waits":
        return cls(*(percentiles[percent - 1] for percent in (50, 99, 100)))


@dataclass(frozen=True, kw_only=True)
class Score:
    """The totals of one run. They are whole numbers, unless this is an expected value."""

    service: float
    wait: float  # The sum of each batch's longest wait, which is the part that the cost counts.
    batches: float
    forced: float
    percentiles: Sequence[float]  # of the requests' waits, from the 1st to the 100th
    schedule: Sequence[Service] | None = None
    held: float = 0  # the part of `wait` in which a command could not start
    done: Sequence[float] = ()  # with a handler: percentiles of the time from request to done
    mean_wait: float = 0  # over all requests
    mean_done: float = 0  # with a handler: the mean time from request to done
    load: float = 0  # with a handler: the mean number of commands in flight

    @property
    def cost(self) -> float:
        return self.service + self.wait

    @property
    def waits(self) -> Waits:
        return Waits.of(self.percentiles)


# The arrival times of the requests in a batch that is not free, and has no `items`.
Members = Callable[[Batch], Iterable[int]]


def score(
    batches: Iterable[Batch],
    members: Members,
    *,
    scheduled: bool = False,
    handled_as: Stream | None = None,
) -> Score:
    """Add up a run. If `handled_as` is a stream with a handler, include the times until done."""
    service = wait = held = count = forced = busy = last_done = 0
    waits, dones, schedule = array("d"), array("d"), []
    for batch in batches:
        served = batch.served
        service += batch.service_cost
        wait += served - batch.opened
        held += batch.held
        count += 1
        forced += batch.forced
        arrivals = batch.items or ([served] if batch.reason == "free" else [*members(batch)])
        waits.extend([served - at for at in arrivals])
        if handled_as:
            done = served + service_time(handled_as, batch.service_cost)
            dones.extend([done - at for at in arrivals])
            busy, last_done = busy + done - served, max(last_done, done)
        if scheduled:
            schedule.append(Service.of(batch))
    return Score(
        service=service,
        wait=wait,
        batches=count,
        forced=forced,
        percentiles=_percentiles(waits),
        schedule=sorted(schedule, key=lambda it: it.served) if scheduled else None,
        held=held,
        done=_percentiles(dones),
        mean_wait=sum(waits) / max(len(waits), 1),
        mean_done=sum(dones) / max(len(dones), 1),
        load=busy / last_done if last_done else 0,
    )


def _percentiles(times: Sequence[float]) -> list[float]:
    rising = sorted(times)
    return [rising[(len(rising) * percent - 1) // 100] for percent in range(1, 101) if rising]


def expectation(runs: Sequence[tuple[float, Score]]) -> Score:
    """The expected score of several runs, each given with its probability."""
    return Score(
        service=sum(chance * it.service for chance, it in runs),
        wait=sum(chance * it.wait for chance, it in runs),
        batches=sum(chance * it.batches for chance, it in runs),
        forced=sum(chance * it.forced for chance, it in runs),
        percentiles=_pooled((time, chance) for chance, it in runs for time in it.percentiles),
        held=sum(chance * it.held for chance, it in runs),
        done=_pooled((time, chance) for chance, it in runs for time in it.done),
        mean_wait=sum(chance * it.mean_wait for chance, it in runs),
        mean_done=sum(chance * it.mean_done for chance, it in runs),
        load=sum(chance * it.load for chance, it in runs),
    )


def _pooled(percentiles: Iterable[tuple[float, float]]) -> list[float]:
    """The percentiles of a mixture, from those of its parts, each with its part's probability."""
    if not (pooled := sorted(percentiles)):
        return []
    reached = list(accumulate(chance for _, chance in pooled))
    return [*(pooled[bisect_left(reached, p)][0] for p in range(1, 100)), pooled[-1][0]]


def oldest_first(trace: Trace) -> Members:
    """Find each batch's requests, for a run in which a batch takes all of its key's requests."""

    @cache
    def arrivals(key: Key) -> Iterator[int]:
        return (time for time, footprint in trace.of_key(key) if footprint.cost)

    return lambda batch: islice(arrivals(batch.key), batch.count)


def nearest_first(trace: Trace) -> Members:
    """Find each batch's requests, for a run of a baseline, which leaves far requests waiting."""

    @cache
    def queues(key: Key) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        return [(time, it.cost) for time, it in trace.of_key(key) if it.cost][::-1], []

    def members(batch: Batch) -> list[int]:
        coming, waiting = queues(cast(Key, batch.key))
        while coming and coming[-1][0] <= batch.served:
            heapq.heappush(waiting, coming.pop()[::-1])
        return [heapq.heappop(waiting)[1] for _ in range(batch.count)]

    return members
