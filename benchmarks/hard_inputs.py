"""The paper's hard inputs, as pairs of time and position on `LINE`."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import accumulate, product
from math import prod

from tarry.core.batcher import Batcher
from tarry.core.costs.line import Line
from tarry.core.durations import SECOND
from tarry.core.policies.base import Policy

# The paper's 1, as a length and as a time. It is a level of the baselines, and so long that the
# paper's smallest fractions of it are whole microseconds, for sizes that are powers of two.
UNIT = SECOND << 18
LINE = Line(per_unit=UNIT)

Input = list[tuple[int, int]]


def adversary(policy: Policy, count: int) -> Input:
    """Each request comes just after `policy` has served the one before.

    No deterministic policy does better here than 2 − 1/count times the optimum, less a trifle
    for the microsecond between a service and the next request.
    """
    batcher, requests, now = Batcher(LINE, policy), [], 0
    for _ in range(count):
        requests.append((now, 1))
        batcher.add(now, 1)
        deadline = batcher.next_deadline
        assert deadline is not None
        now = deadline + 1
    return requests


def equalizer(steps: int, most: int) -> Iterator[tuple[Fraction, Input]]:
    """The distribution on which waiting gains nothing: each input, with its chance.

    After each request, time passes in `steps` steps of a unit, and each brings the next request
    with chance 1/steps. The input ends if none does, or at `most` requests. There are about
    steps^(most − 1) inputs.
    """
    miss = 1 - Fraction(1, steps)
    for length in range(most):
        ending = miss**steps if length < most - 1 else Fraction(1)
        for gaps in product(range(1, steps + 1), repeat=length):
            chance = prod((miss ** (gap - 1) / steps for gap in gaps), start=ending)
            yield chance, [(step * UNIT // steps, 1) for step in accumulate(gaps, initial=0)]


def bursts(size: int) -> Input:
    """`size` bursts of `size` requests. Balance serves each burst, where one service would do."""
    spacing = UNIT // (8 * size**2)
    served = (UNIT // 4 + spacing * size * (size - 1) // 2) // size
    period = served + max(UNIT // size**3, 1)
    return [(burst * period + n * spacing, 1) for burst in range(size) for n in range(size)]


def ladder(height: int) -> Input:
    """A request at each of 1, 2, 4 … 2^height, renewed just after Max-Balance serves it.

    Max-Balance pays about as much at every level, where one long service at the end would do.
    """
    end, pause = UNIT << height, max(UNIT >> (height + 2), 1)
    latest = dict.fromkeys((1 << level for level in range(height + 1)), 0)
    requests = [(0, position) for position in latest]
    while latest:
        reach = min(latest, key=lambda far: (latest[far] + far * UNIT // 4, -far))
        now = latest[reach] + reach * UNIT // 4
        for position in [near for near in latest if near <= reach and latest[near] <= now]:
            if now + pause <= end:
                latest[position] = now + pause
                requests.append((now + pause, position))
            else:
                del latest[position]
    return requests
