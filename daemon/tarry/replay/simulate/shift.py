"""The expected cost of global-shift: an integral over u, where Θ = ln(1 + u(e − 1)).

The cost jumps wherever θ moves a request to another batch, and periodic traffic puts all its jumps
in one place. So this module uses the trapezoid rule, and each new point halves the step whose error
could be largest.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from tarry.replay.simulate.score import Score, expectation

Curve = dict[float, Score]  # DP-Envelope(Θ) at each u, rising

_FIRST_STEPS = 8
ROUGH = 9  # The points of a rough curve. Nearly all must go where the cost changes.
_FEWEST, _MOST = 20, 256  # points
_WORK = 60_000  # requests, over all the points


def theta_at(u: float) -> Fraction:
    return Fraction(round(math.log1p(u * (math.e - 1)) * 10**9), 10**9)


def points_for(requests: int) -> int:
    """The number of points to use. A long trace needs fewer, because its small jumps even out."""
    return min(max(_WORK // requests, _FEWEST), _MOST)


def trace_curve(run: Callable[[Fraction], Score], points: int) -> Curve:
    def step(low: float, high: float) -> tuple[float, float, float, float]:
        return -abs(curve[high].cost - curve[low].cost) * (high - low), low - high, low, high

    first = _FIRST_STEPS if points > ROUGH else 2
    curve = {at / first: run(theta_at(at / first)) for at in range(first + 1)}
    steps = sorted(step(*ends) for ends in pairwise(curve))
    for _ in range(points - len(curve)):
        low, high = heapq.heappop(steps)[2:]
        middle = (low + high) / 2
        curve[middle] = run(theta_at(middle))
        heapq.heappush(steps, step(low, middle))
        heapq.heappush(steps, step(middle, high))
    return dict(sorted(curve.items()))


def scaled(sampled: Curve, first: Score, last: Score) -> Curve:
    """A sample's curve, stretched to meet the whole trace's scores at θ = 0 and θ = 1."""

    pairs = (first, sampled[0]), (last, sampled[1])

    def at(u: float, part: Score) -> Score:
        def total(of: Callable[[Score], float]) -> float:
            # At each end, the whole trace's score is a multiple of the sample's. Interpolate that
            # factor.
            ends = [of(whole) / of(sample) for whole, sample in pairs if of(sample)] or [1]
            return of(part) * (ends[0] + u * (ends[-1] - ends[0]))

        return replace(
            part,
            service=total(lambda it: it.service),
            wait=total(lambda it: it.wait),
            batches=total(lambda it: it.batches),
            forced=total(lambda it: it.forced),
            held=total(lambda it: it.held),
        )

    return {u: at(u, part) for u, part in sampled.items()} | {0.0: first, 1.0: last}


def expected(curve: Curve) -> Score:
    weights = dict.fromkeys(curve, 0.0)
    for low, high in pairwise(curve):
        weights[low] += (high - low) / 2
        weights[high] += (high - low) / 2
    return expectation([(weight, curve[u]) for u, weight in weights.items()])
