"""Searches for the wait that would have suited a timer best, and samples long traces to do so.

A longer wait means fewer services and more waiting. So a wait between two that were tried costs at
least the services of the longer one plus the waiting of the shorter one, and the search skips a
range that cannot win. The result is exact for a debounce with no caps, and close otherwise.

A search needs many passes, so on a long trace it uses a sample. A sample is made of evenly spaced
stretches, which are joined so that every request keeps the gap that came before it.
"""

import heapq
from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from itertools import accumulate, chain, pairwise

from tarry.core.durations import duration
from tarry.traces.trace import Trace

TRIES = 24
_STEPS = 6  # The most steps that `best_near` takes.

_DECADE = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_SIXTY = (*_DECADE, 10, 12, 15, 20, 25, 30, 40, 50)
_ROUND = [
    *(round(step * 10**power) for power in range(6) for step in _DECADE),
    *(duration(f"{step}{unit}") for unit in "sm" for step in _SIXTY),
    *(duration(f"{step}h") for step in _SIXTY if step < 24),
    *(duration(f"{step * 10**power:g}d") for power in range(4) for step in _DECADE),
]

LONG = 30_000  # requests; a shorter trace is searched whole
_LEAST, _ONE_IN = 6_000, 40  # the size of a sample
_STRETCHES = 20
# A sample represents a run only if it holds at least this many of the run's batches.
FOR_CURVE, FOR_TIMER = 100, 200


def best_wait(costs: Callable[[int], tuple[int, int]], longest: int) -> int:
    """Find the best round wait up to `longest`. `costs` gives a wait's service and waiting cost."""
    waits = _waits(longest)
    last = len(waits) - 1
    tried = {at: costs(waits[at]) for at in {0, last}}
    ranges = [(0, 0, last)]
    while ranges and len(tried) < TRIES:
        floor, low, high = heapq.heappop(ranges)
        if floor >= min(map(sum, tried.values())):
            break
        if high - low > 1:
            middle = (low + high) // 2
            tried[middle] = costs(waits[middle])
            for short, long in ((low, middle), (middle, high)):
                heapq.heappush(ranges, (tried[long][0] + tried[short][1], short, long))
    return waits[min(tried, key=lambda at: (sum(tried[at]), at))]


def best_near(cost: Callable[[int], float], guess: int, longest: int) -> int:
    """The cheapest round wait that a few steps downhill from `guess` can reach."""
    waits = _waits(longest)
    at, step = waits.index(guess), 2
    tried = {at: cost(guess)}
    while step:
        for to in (min(at + step, len(waits) - 1), max(at - step, 0)):
            if to not in tried and len(tried) < _STEPS:
                tried[to] = cost(waits[to])
                if (tried[to], to) < (tried[at], at):
                    at, step = to, 2 * step
                    break
        else:
            step //= 2
    return waits[at]


def rounded_up(wait: int) -> int:
    return next((it for it in _ROUND if it >= wait), _ROUND[-1])


def _waits(longest: int) -> list[int]:
    return sorted({0, *(wait for wait in _ROUND if wait < longest), longest})


def samples(trace: Trace) -> list[Trace]:
    """One sample of each kind. The traffic decides which of them is more representative."""
    return [by_time(trace), by_key(trace)] if len(trace.rows_by_key) > 1 else [by_time(trace)]


def by_time(trace: Trace) -> Trace:
    """Stretches of the whole stream. Keys compete as they did, but a slow key is cut short."""
    rows, times = [*_picked(len(trace))], trace.times
    gaps = (times[row] - times[row - 1] for row in rows[1:])
    requests = [trace.requests[row] for row in rows]
    return Trace(trace.stream, array("q", accumulate(gaps, initial=0)), requests)


def by_key(trace: Trace) -> Trace:
    """Stretches of busy keys, and whole slow ones. Fewer keys compete for the handler."""
    order = array("I", chain.from_iterable(trace.rows_by_key.values()))
    times, requests = trace.times, trace.requests
    skipped: Counter[Hashable] = Counter()  # The time skipped so far, for each key.
    moved = []
    for last, at in pairwise([-1, *_picked(len(order))]):
        row, key = order[at], requests[order[at]].key
        if last >= 0 and requests[order[last]].key == key:
            skipped[key] += times[order[at - 1]] - times[order[last]]
        moved.append((times[row] - skipped[key], row))
    moved.sort()
    from_first = array("q", (time - moved[0][0] for time, _ in moved))
    return Trace(trace.stream, from_first, [requests[row] for _, row in moved])


def _picked(rows: int) -> Iterator[int]:
    step = rows // _STRETCHES
    length = max(_LEAST, rows // _ONE_IN) // _STRETCHES
    for stretch in range(_STRETCHES):
        first = stretch * step + (step - length) // 2
        yield from range(first, first + length)
