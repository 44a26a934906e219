"""Samples of a long trace, for the searches that need many passes.

Each is made of stretches taken at even steps, and joined so that every request keeps the gap that
came before it.
"""

from array import array
from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import accumulate, chain, pairwise

from tarry.traces.trace import Trace

LONG = 30_000  # requests; a shorter trace is searched whole
_LEAST, _ONE_IN = 6_000, 40  # the size of a sample
_STRETCHES = 20
# A sample speaks for a run only if it holds this many of its batches. Long ones outgrow it.
FOR_CURVE, FOR_TIMER = 100, 200


def samples(trace: Trace) -> list[Trace]:
    """The ways to sample a trace. Which is truer depends on its traffic."""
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
    skipped: Counter[Hashable] = Counter()  # time, in each key's own stretches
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
    step, length = rows // _STRETCHES, max(_LEAST, rows // _ONE_IN) // _STRETCHES
    for stretch in range(_STRETCHES):
        first = stretch * step + (step - length) // 2
        yield from range(first, first + length)
