"""The advice for a stream that learns its costs: start at once, until waiting proves to help.

A key's next request shows what any wait would have achieved, whichever was chosen. A wait that
reaches the request saves the service that the two can share, and a shorter one is wasted. So a
histogram of the gaps between requests is enough to find the best wait.

There are two histograms. One is for a request that ends a silence, and the other for a request
that closely follows another. So lone changes start at once, even if the stream is busy at other
times or under other keys. Savings are recorded as shares of a request's cost, so the histograms
stay valid when new costs are learned.
"""

import json
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import astuple, dataclass
from fractions import Fraction
from math import log

from tarry.core.batch import Cause
from tarry.core.capacity import STREAM_KEYS
from tarry.core.costs.model import Footprint
from tarry.core.durations import LONGEST
from tarry.core.key_state import KeyState
from tarry.core.policies.base import Memory, Rule

CAP = 4  # The longest wait, in units of the cost of the batch's most expensive request.

_GAPS = "eager.1.gaps"  # The key in the journal. A new format takes a new number.
_TIMED_FIRST = 4  # Nothing waits until so many commands have shown what a run costs.
_DOUBT = 8  # Waiting must pay off even if this many more waits had been wasted.
_MEMORY = 64  # The number of batches over which old evidence fades.
_REFIT_AFTER = 10_000  # Microseconds. This limits the work in a flood.
_SMOOTHING = 1 / 16  # The newest request's share in the mean cost.


@dataclass(slots=True)
class _Bin:
    """Gaps whose lengths are within a factor √2 of one another."""

    count: float = 0
    length: float = 0  # The sum of the gaps.
    saved: float = 0  # The sum of the shares of a request's cost that waiting would have saved.
    longest: int = 0


class _Gaps:
    """What came after one kind of request, and the wait that would have gained most."""

    __slots__ = ("bins", "cause", "silences", "wait")

    def __init__(self) -> None:
        self.bins: dict[int, _Bin] = {}
        self.silences = 0.0  # How often no request followed soon enough to be worth a wait.
        self.wait = 0
        self.cause: Cause = "eager"

    def add(self, gap: int, saved: float) -> None:
        size = (gap * gap).bit_length()
        found = self.bins.get(size)
        if found is None:
            found = self.bins[size] = _Bin()
        found.count += 1
        found.length += gap
        found.saved += saved
        if gap > found.longest:
            found.longest = gap

    def fade(self, kept: float) -> None:
        self.silences *= kept
        for size, each in [*self.bins.items()]:
            each.count *= kept
            each.length *= kept
            each.saved *= kept
            if each.count < 0.01:
                del self.bins[size]

    def fit(self, cost: float) -> None:
        """Choose the wait, given what a usual request costs."""
        total = self.silences + sum(each.count for each in self.bins.values())
        best, best_gain = None, 0.0
        count = length = saved = 0.0
        for _, each in sorted(self.bins.items()):
            count += each.count
            length += each.length
            saved += each.saved
            gain = saved * cost - length - (total - count + _DOUBT) * each.longest
            if gain > best_gain:
                best, best_gain = _Bin(count, length, saved, each.longest), gain
        if best is None:
            self.wait, self.cause = 0, "eager" if total < _DOUBT else "no_gain"
            return
        wait = max(best.longest, min(_with_margin(best, total, cost), cost))
        if wait > cost / 2:
            # Such gaps are the pauses of steady traffic, and not those within a burst. To stop at
            # the first longer pause would waste the wait, since more requests are on their way.
            self.wait, self.cause = round(2 * wait), "cheaper"
        else:
            self.wait, self.cause = round(wait), "burst"

    def written(self) -> list[object]:
        bins = [[round(x, 3) for x in astuple(each)] for each in self.bins.values()]
        return [round(self.silences, 3), bins]

    @classmethod
    def read(cls, silences: float, bins: list[list[float]]) -> "_Gaps":
        numbers = [silences, *(x for each in bins for x in each)]
        if not all(0 <= x < LONGEST**2 for x in numbers):
            raise ValueError("a number is out of range")
        gaps = cls()
        gaps.silences = silences
        for count, length, saved, longest in bins:
            if count and length and 1 <= longest <= LONGEST:
                gaps.bins[(int(longest) ** 2).bit_length()] = _Bin(
                    count, length, saved, int(longest)
                )
        return gaps


def _with_margin(reached: _Bin, total: float, cost: float) -> float:
    """A wait that also covers gaps longer than any seen so far.

    If the gaps within a burst are exponential, this is the moment at which the chance of one more
    request has become too small to pay for further waiting.
    """
    gap = reached.length / reached.count
    saving = cost * reached.saved / reached.count
    odds = reached.count / max(total - reached.count, 1)
    return gap * log(max(odds * (saving / gap - 1), 1))


@dataclass(slots=True)
class _Latest:
    """A key's latest request."""

    time: int
    gaps: _Gaps  # The histogram that the gap after it belongs in.
    cost: int
    batch_service: int  # The service cost of its batch, with this request in it.
    account_service: int  # The same for its account.


class EagerAdvice(Rule):
    """One stream's histograms, and the deadlines that they suggest."""

    def __init__(self, memory: Memory) -> None:
        self._leading, self._following = _Gaps(), _Gaps()
        self._timed = 0  # How many commands have been timed, up to `_TIMED_FIRST`.
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            timed, leading, following = json.loads(memory[_GAPS])
            self._leading, self._following = _Gaps.read(*leading), _Gaps.read(*following)
            self._timed = range(_TIMED_FIRST + 1).index(timed)
        self._latest: OrderedDict[Hashable, _Latest] = OrderedDict()  # Longest idle first.
        self._cost = 0.0  # The mean cost of a recent request.
        self._batches = 0  # How many have opened since the last fit.
        self._fitted: int | None = None

    @property
    def theta(self) -> Fraction:  # type: ignore[override]
        """The wait after a request that follows another, as a share of a request's cost."""
        return Fraction(round(1000 * self._following.wait / max(self._cost, 1)), 1000)

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        gaps = self._observe(state, now, footprint.cost)
        if self._fitted is None or now - self._fitted >= _REFIT_AFTER:
            self._fit(now, footprint.cost)
        if footprint.cost > state.peak:
            state.peak = footprint.cost
        cap = state.opened + CAP * state.peak
        if now + gaps.wait > cap:
            state.cause = "cap"
            return cap
        state.cause = gaps.cause
        return now + gaps.wait

    def held(self, state: KeyState, now: int, footprint: Footprint) -> None:
        self._observe(state, now, footprint.cost)

    def done(self, service: int, took: int) -> None:
        self._timed = min(self._timed + 1, _TIMED_FIRST)

    def memory(self) -> Memory:
        state = [self._timed, self._leading.written(), self._following.written()]
        return {_GAPS: json.dumps(state, separators=(",", ":"))}

    def _observe(self, state: KeyState, now: int, cost: int) -> _Gaps:
        """Record the gap before a request. Returns the histogram for the gap after it."""
        batch_service, account_service = state.cover.cost, state.account.service
        if state.count == 1:
            self._batches += 1
        latest = self._latest.get(state.key)
        if latest is None:
            self._forget_idle_keys(now)
            self._latest[state.key] = _Latest(
                now, self._leading, cost, batch_service, account_service
            )
            return self._leading
        gap = now - latest.time
        if gap > cost:
            latest.gaps.silences += 1
            latest.gaps = self._leading
        elif gap:
            if state.count > 1:
                added = batch_service - latest.batch_service
            elif state.account.opened < now:
                # The previous batch has gone, but the account shows what this would have added.
                added = account_service - latest.account_service
            else:
                added = cost
            latest.gaps.add(gap, 1 - added / cost if 0 <= added <= cost else 0)
            latest.gaps = self._following
        latest.time = now
        latest.cost = cost
        latest.batch_service = batch_service
        latest.account_service = account_service
        self._latest.move_to_end(state.key)
        return latest.gaps

    def _forget_idle_keys(self, now: int) -> None:
        """Drop up to two keys for each new one, so that the table can shrink."""
        keys = self._latest
        for _ in range(min(len(keys), 2)):
            oldest = next(iter(keys.values()))
            if now - oldest.time <= oldest.cost and len(keys) < STREAM_KEYS:
                break
            oldest.gaps.silences += 1
            keys.popitem(last=False)

    def _fit(self, now: int, cost: int) -> None:
        if self._timed < _TIMED_FIRST:
            return
        self._fitted = now
        self._cost += (cost - self._cost) * (_SMOOTHING if self._cost else 1)
        # With many keys, a batch's evidence arrives only after many others have opened.
        kept = (1 - 1 / max(_MEMORY, len(self._latest))) ** self._batches
        self._batches = 0
        leading, following = self._leading, self._following
        for gaps in (leading, following):
            gaps.fade(kept)
            gaps.fit(self._cost)
        # Bursts are fewer than the requests in them, so the other histogram knows the gaps better.
        if 0 < leading.wait < following.wait:
            leading.wait, leading.cause = following.wait, following.cause
