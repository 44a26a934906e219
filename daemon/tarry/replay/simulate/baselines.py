"""Balance and Max-Balance: the two rules for the line that the paper compares itself with.

A request's distance from the root is its cost when served alone, so `setup` is the first stretch of
the line and `per_unit` is its scale. The levels are the powers of two, in seconds. A service goes
out to a level, pays that whole length, and leaves the requests beyond it waiting.

Every decision is exact. Only the reported times and lengths are rounded down to a microsecond.
"""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

from tarry.core.batch import Batch
from tarry.core.costs.line import Line
from tarry.core.costs.model import Footprint
from tarry.core.durations import SECOND
from tarry.core.scheduler import free_batch

# Lengths and times count in 2^-21 µs. The lowest level that a cost of 1 µs can need is 2^-19 s,
# and so a quarter of every level is whole.
_FINE = 21
_LOWEST = SECOND << 2


@dataclass(slots=True)
class _Ring:
    """The waiting requests that this level reaches and the one below does not."""

    length: int
    oldest: int
    arrivals: int = 0  # the sum of their times
    footprints: list[Footprint] = field(default_factory=list)


# When the first service is due, in whole microseconds, and how many rings it clears.
_Trigger = Callable[[Sequence[_Ring]], tuple[int, int]]
_length = attrgetter("length")


def balance(
    model: Line, requests: Sequence[tuple[int, Footprint]], key: Hashable = None
) -> list[Batch]:
    """Serve a level once the waits within it add up to a quarter of its length."""
    return _run(_total_wait, model, requests, key)


def max_balance(
    model: Line, requests: Sequence[tuple[int, Footprint]], key: Hashable = None
) -> list[Batch]:
    """Serve a level once the longest wait within it is a quarter of its length."""
    return _run(_longest_wait, model, requests, key)


# A level with an empty ring is never due: the same requests make the level below it due first.
# Of the levels that are due together, the highest is served.


def _total_wait(rings: Sequence[_Ring]) -> tuple[int, int]:
    count = arrivals = reached = 0
    over, under = 1, 0  # the earliest time so far, as a fraction
    for number, set in enumerate(rings, 1):
        count += len(set.footprints)
        arrivals += set.arrivals
        due = (arrivals << _FINE) + set.length // 4
        if due * under <= over * count:
            over, under, reached = due, count, number
    return over // under >> _FINE, reached


def _longest_wait(rings: Sequence[_Ring]) -> tuple[int, int]:
    earliest = reached = 0
    for number, set in enumerate(rings, 1):
        due = (set.oldest << _FINE) + set.length // 4
        if not reached or due <= earliest:
            earliest, reached = due, number
    return earliest >> _FINE, reached


def _run(
    trigger: _Trigger, model: Line, requests: Sequence[tuple[int, Footprint]], key: Hashable
) -> list[Batch]:
    """Batch one key's requests, in order of time. `Batch.optimum` is 0, as there is no account."""
    batches: list[Batch] = []
    rings: list[_Ring] = []  # nearest first

    def serve_before(now: float) -> None:
        while rings:
            due, reached = trigger(rings)
            if due >= now:
                return
            batches.append(_batch(model, key, due, rings[:reached]))
            del rings[:reached]

    for now, footprint in requests:
        serve_before(now)
        if not footprint.cost:
            batches.append(free_batch(model, now, footprint, key))
            continue
        length = _LOWEST << (((footprint.cost << _FINE) - 1) // _LOWEST).bit_length()
        place = bisect_left(rings, length, key=_length)
        if place == len(rings) or rings[place].length != length:
            rings.insert(place, _Ring(length, now))
        rings[place].arrivals += now
        rings[place].footprints.append(footprint)
    serve_before(float("inf"))
    return batches


def _batch(model: Line, key: Hashable, now: int, rings: Sequence[_Ring]) -> Batch:
    members = [footprint for set in rings for footprint in set.footprints]
    cover = model.cover()
    for footprint in rings[-1].footprints:
        cover.add(footprint)
    return Batch(
        key=key,
        reason="deadline",
        opened=min(set.oldest for set in rings),
        served=now,
        count=len(members),
        service=cover.service(),
        service_cost=rings[-1].length >> _FINE,
        optimum=0,
        unbatched=sum(footprint.cost for footprint in members),
    )
