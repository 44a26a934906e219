"""The ways of waiting that the trials choose among.

A learned wait looks one request ahead. A batch that covers much is worth more than that, since many
later requests may share its service. So a way takes that wait, or its own floor if that is longer.
"""

from math import sqrt

# Their names in the journal: mostly the floor, as a share of the service. ROOT took over "1/16".
WAYS = ("1", "1/4", "1/16", "0", "idle", "4")
WHOLE, QUARTER, ROOT, TIMER, IDLE, FOURFOLD = range(len(WAYS))
# The rest are tried only behind a gate. IDLE never waits, and leaves the batching to the holds.
# FOURFOLD waits longer than a service is worth, and is followed only if keys hold one another up.
UNGATED_WAYS = IDLE


def patience(way: int, learned: int, service: int, gap: float) -> int:
    """How long to wait after the last request of a batch whose service costs `service`.

    In dense traffic, any fixed share of the service is either far longer than a `gap` or too short
    to outlast a lull. ROOT lies halfway between the two, on a logarithmic scale.
    """
    if way == WHOLE:
        floor = service
    elif way == QUARTER:
        floor = service // 4
    elif way == ROOT:
        floor = int(sqrt(service * min(gap, service)))
    elif way == FOURFOLD:
        floor = 4 * service
    else:
        return learned if way == TIMER else 0
    return learned if learned > floor else floor
