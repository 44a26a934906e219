"""Learned waits: how long to wait for one more request, at each pace of traffic.

A key's next request shows what every wait would have cost, whichever was chosen. A wait that
reaches it pays for the gap and saves the service that the two can share. A shorter wait pays for
itself and saves nothing. So a histogram of gaps is enough to find the best wait.

Such a wait looks only one request ahead. A batch that covers much is worth more than that, because
many later requests may share its service. So each *way* of waiting has a floor, and takes either
the learned wait or its floor, whichever is longer.
"""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from math import sqrt

from tarry.core.capacity import STREAM_KEYS

_SMOOTHING = 1 / 4  # the newest gap's share in a key's pace
_DECAY = 0.999  # of old evidence, with each new wait
_BORROWED = 20  # a pace counts what all paces have seen as this many waits of its own
_ROUND = 32  # waits between two fits, once a pace has settled

# The names of the ways in the journal. Most give the floor, as a share of the service cost. The
# way named "1/16" is ROOT.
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


class Paces:
    """A key's pace is the mean of its last few gaps, in bits: 1 for 1 µs, 20 for about 1 s."""

    def __init__(self) -> None:
        self._keys: OrderedDict[Hashable, tuple[int, float]] = OrderedDict()  # longest idle first

    def arrive(self, key: Hashable, now: int, horizon: float) -> int:
        """The pace of `key` with a request at `now`: 0 if it is new, or idle beyond `horizon`."""
        keys = self._keys
        last, mean = keys.pop(key, (now, 0))
        gap = now - last
        if gap > horizon:
            mean = 0
        elif gap:
            mean += (gap - mean) * (_SMOOTHING if mean else 1)
        if not mean:  # Only a new key makes the table grow, so make room only now.
            self._forget(now - horizon)
        keys[key] = now, mean
        return int(mean).bit_length()

    def skip_to(self, key: Hashable, now: int, requests: int) -> None:
        """Record several requests of `key` together. The last one came at `now`."""
        if known := self._keys.get(key):
            last, mean = known
            gap = (now - last) / requests
            self._keys[key] = now, gap + (mean - gap) * (1 - _SMOOTHING) ** requests

    def _forget(self, before: float) -> None:
        keys = self._keys
        # Remove up to two keys for each new one, so that the table can shrink.
        for _ in range(min(len(keys), 2)):
            last, _ = next(iter(keys.values()))
            if last >= before and len(keys) < STREAM_KEYS:
                break
            keys.popitem(last=False)


@dataclass(slots=True)
class _Bin:
    """Gaps within a factor √2 of one another."""

    count: float = 0
    gain: float = 0  # The gain from waiting for them: the service saved, minus their length.
    longest: int = 0


class LearnedWait:
    """The best wait at one pace. It also uses `pooled`, which learns from every pace."""

    def __init__(self, pooled: "LearnedWait | None" = None, remembered: int | None = None) -> None:
        self.wait = remembered  # None until the first fit
        self._pooled = pooled
        self._bins: dict[int, _Bin] = {}
        self._waits = 0.0  # The number of waits. Those that are in no bin found no request.
        self._unfitted = 0
        self._round = 1 if remembered is None else _ROUND

    def start(self) -> None:
        """Record that a key begins to wait. The wait counts as wasted until `end` is called."""
        if self._pooled:
            self._pooled.start()
        if self._unfitted >= self._round:
            self._fit()
        self._waits += 1
        self._unfitted += 1

    def end(self, gap: int, saving: int) -> None:
        """The next request came after `gap`, and would cost `saving` less in the same batch."""
        if self._pooled:
            self._pooled.end(gap, saving)
        size = (gap * gap).bit_length()
        found = self._bins.get(size) or self._bins.setdefault(size, _Bin())
        found.count += 1
        found.gain += saving - gap
        if gap > found.longest:
            found.longest = gap

    def add_short_waits(self, count: int, length: int, saving: int) -> None:
        """Record several waits that each reached a request. `length` and `saving` are sums."""
        if self._pooled:
            self._pooled.add_short_waits(count, length, saving)
        self._waits += count
        self._unfitted += count
        gap = -(-length // count)
        found = self._bins.setdefault((gap * gap).bit_length(), _Bin())
        found.count += count
        found.gain += saving - length
        found.longest = max(found.longest, gap)

    def _fit(self) -> None:
        pooled = self._pooled or self
        share = _BORROWED / max(pooled._waits, _BORROWED) if self._pooled else 0
        missed = self._waits + share * pooled._waits
        gain = best = 0.0
        self.wait, nothing = 0, _Bin()
        for size, everyone in sorted(pooled._bins.items()):
            own = self._bins.get(size, nothing)
            missed -= own.count + share * everyone.count
            gain += own.gain + share * everyone.gain
            net = gain - max(missed, 0) * everyone.longest
            if net > best:
                best, self.wait = net, everyone.longest

        decay = _DECAY**self._unfitted
        self._waits *= decay
        for own in self._bins.values():
            own.count *= decay
            own.gain *= decay
        self._unfitted = 0
        self._round = min(self._round + 1, _ROUND)
