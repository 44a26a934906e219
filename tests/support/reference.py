"""The paper's algorithms, written the slow and obvious way. Nothing here comes from `tarry`.

A cost is given as a *tally*: `tally()` starts an empty service and returns a function that adds
one location to it and tells the cost so far. Requests are (time, location), in order of time.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple


def resource_tally(setup, resources):
    """`resources(location)` gives pairs of name and weight."""

    def tally():
        seen, cost = set(), setup

        def add(location):
            nonlocal cost
            for name, weight in resources(location):
                if name not in seen:
                    seen.add(name)
                    cost += weight
            return cost

        return add

    return tally


def function_tally(function):
    """`function(locations)` gives the cost of a list of them."""

    def tally():
        locations = []

        def add(location):
            locations.append(location)
            return function(locations)

        return add

    return tally


def price(tally, requests):
    add = tally()
    return [add(location) for _, location in requests][-1]


class Scan:
    """The dynamic program with one backward scan of the whole block for each arrival."""

    def __init__(self, tally):
        self.tally = tally
        self.requests = []
        self.prefix_optima = [0]
        self.service = self.optimum = 0

    def add(self, now, location):
        self.requests.append((now, location))
        add, best = self.tally(), math.inf
        for first in range(len(self.requests) - 1, -1, -1):
            opened, where = self.requests[first]
            self.service = add(where)
            best = min(best, self.prefix_optima[first] + now - opened + self.service)
        self.optimum = best
        self.prefix_optima.append(best)

    def deadline(self, theta):
        return math.floor(self.requests[0][0] + self.optimum - (1 - theta) * self.service)


def scan(tally, requests):
    block = Scan(tally)
    for request in requests:
        block.add(*request)
    return block


def envelope(tally, requests, theta):
    """The blocks of DP-Envelope(θ), each a finished `Scan`. No request may be free."""
    blocks = []
    for now, location in requests:
        if not blocks or now > blocks[-1].deadline(theta):
            blocks.append(Scan(tally))
        blocks[-1].add(now, location)
    return blocks


def brute_force(tally, requests):
    """The least cost over every partition into batches, consecutive or not."""

    @cache
    def cost(members):
        batch = [requests[index] for index in members]
        return price(tally, batch) + batch[-1][0] - batch[0][0]

    return min(sum(map(cost, parts)) for parts in partitions(len(requests)))


@cache
def partitions(count):
    if not count:
        return [()]
    new, found = count - 1, []
    for parts in partitions(count - 1):
        found.append((*parts, (new,)))
        found += [(*parts[:n], (*part, new), *parts[n + 1 :]) for n, part in enumerate(parts)]
    return found


class Service(NamedTuple):
    opened: Fraction
    served: Fraction
    length: Fraction
    count: int


def dyadic(requests, *, additive):
    """Balance, or Max-Balance, on (time, distance) in exact seconds. No distance may be 0."""
    levels = [Fraction(2) ** power for power in range(-20, 8)]
    services, pending = [], []

    def tight_at(level):
        times = [time for time, distance in pending if distance <= level]
        if not times:
            return math.inf
        return (sum(times) + level / 4) / len(times) if additive else min(times) + level / 4

    for now, distance in [*requests, (math.inf, None)]:
        while pending and (due := min(map(tight_at, levels))) < now:
            length = max(level for level in levels if tight_at(level) == due)
            times = [time for time, far in pending if far <= length]
            services.append(Service(min(times), due, length, len(times)))
            pending = [(time, far) for time, far in pending if far > length]
        pending.append((now, distance))
    return services
