"""Why a cost is more than twice the optimum.

A policy with a bound keeps within twice the optimum but for what caps forced and what was held.
So either the policy has no such bound, or one of the limits is the cause.
"""

from collections import Counter
from collections.abc import Sequence

from tarry.monitor.totals import StreamTotals


def excess_cause(streams: Sequence[StreamTotals]) -> str | None:
    """The limit that added most, or "policy". None where the cost is within twice the optimum."""
    excess = sum(it.service + it.wait - 2 * it.optimum for it in streams)
    if excess <= 0:
        return None
    if excess > sum(it.forced + it.held for it in streams):
        return "policy"
    added: Counter[str] = Counter()
    for totals in streams:
        added.update(totals.by_limit)
    return max(added, key=added.__getitem__, default="handler")
