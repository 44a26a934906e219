"""The best schedule in hindsight."""

from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter, itemgetter

from tarry.core.batch import Batch
from tarry.core.costs.model import CostModel, Footprint, Location
from tarry.core.durations import microseconds
from tarry.core.scheduler import free_batch


@dataclass(frozen=True, slots=True)
class Schedule:
    """The batches in the order served, and their total cost in microseconds."""

    cost: int
    batches: list[Batch]


def optimum(cost: CostModel, requests: Iterable[tuple[int, Location]]) -> Schedule:
    """The cheapest way to serve `requests`: pairs of time and location, in any order."""
    priced = [(time, cost.footprint(location)) for time, location in requests]
    for time, _ in priced:
        if type(time) is not int:
            microseconds("a request's time", time)
    priced.sort(key=itemgetter(0))
    batches = sorted(best_batches(cost, priced), key=attrgetter("served"))
    return Schedule(sum(batch.cost for batch in batches), batches)


def best_batches(
    model: CostModel, requests: Iterable[tuple[int, Footprint]], key: Hashable = None
) -> Iterator[Batch]:
    """The batches of a best schedule for one key's requests, which must be in order of time.

    No optimal batch needs to span two blocks of DP-Envelope(1), so only one block is in memory at a
    time.
    """
    block = None
    times: list[int] = []
    footprints: list[Footprint] = []
    starts: list[int] = []  # For each request: when the last batch opens, if no request follows.
    for now, footprint in requests:
        if not footprint.cost:
            yield free_batch(model, now, footprint, key)
            continue
        if block is None or now > block.opened + block.optimum:
            yield from _trace_back(model, key, times, footprints, starts)
            block, times, footprints, starts = model.block(now), [], [], []
        block.add(now, footprint)
        times.append(now)
        footprints.append(footprint)
        starts.append(block.last_start())
    yield from _trace_back(model, key, times, footprints, starts)


def _trace_back(
    model: CostModel,
    key: Hashable,
    times: list[int],
    footprints: list[Footprint],
    starts: list[int],
) -> Iterator[Batch]:
    batches = []
    end = len(times)
    while end:
        first = bisect_left(times, starts[end - 1])
        members, cover = footprints[first:end], model.cover()
        for footprint in members:
            cover.add(footprint)
        batches.append(
            Batch(
                key=key,
                reason="deadline",
                opened=times[first],
                served=times[end - 1],
                count=len(members),
                service=cover.service(),
                service_cost=cover.cost,
                optimum=cover.cost + times[end - 1] - times[first],
                unbatched=sum(footprint.cost for footprint in members),
            )
        )
        end = first
    return reversed(batches)
