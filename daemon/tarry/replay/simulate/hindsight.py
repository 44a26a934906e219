"""The wait that would have suited a timer best, found without trying them all.

A longer wait means fewer services and more waiting. So no wait between two that were tried can
cost less than the services of the longer plus the waiting of the shorter, and a range with no
room to win is left alone. That is exact for a debounce with no caps, and close otherwise.
"""

import heapq
from collections.abc import Callable

from tarry.core.durations import duration

TRIES = 24
_STEPS = 6  # tries of `best_near`

_DECADE = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_SIXTY = (*_DECADE, 10, 12, 15, 20, 25, 30, 40, 50)
_ROUND = [
    *(round(step * 10**power) for power in range(6) for step in _DECADE),
    *(duration(f"{step}{unit}") for unit in "sm" for step in _SIXTY),
    *(duration(f"{step}h") for step in _SIXTY if step < 24),
    *(duration(f"{step * 10**power:g}d") for power in range(4) for step in _DECADE),
]


def best_wait(costs: Callable[[int], tuple[int, int]], longest: int) -> int:
    """A round wait up to `longest`. `costs` gives the service and the waiting under a wait."""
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
