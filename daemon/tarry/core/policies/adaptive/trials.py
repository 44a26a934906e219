"""Trials simulate each way of waiting on a sample of keys, to see which costs least.

Behind a gate, a simulated batch is held like a real one, by the commands of its own way.

A full trial of every request would be too slow in a flood. But most requests in a flood follow the
previous one so closely that they join its batch in every way. Those requests are deferred, and are
entered together before the key's next full trial.
"""

import heapq
from collections import OrderedDict
from collections.abc import Hashable
from math import inf

from tarry.core.batch import Caps
from tarry.core.capacity import KEY_PIECES
from tarry.core.costs.model import CostModel, Cover, Footprint, LinearModel
from tarry.core.policies.adaptive.holds import Holds, Places
from tarry.core.policies.adaptive.waits import (
    FOURFOLD,
    IDLE,
    TIMER,
    UNGATED_WAYS,
    WAYS,
    WHOLE,
    LearnedWait,
    patience,
)

HORIZON = 8  # a key is idle once it has been silent for this many service costs
TRIED_KEYS = 256

_MEMORY = 1000  # requests over which old costs fade, unless one batch has more
_WARM_UP = 16  # requests before the costs are believed
_TURN = 256  # requests after which a key gives up its place, if there is none to spare
# Traffic is a flood once it has had this many more full trials than one for each `_TRIAL_EVERY`.
_SPARE_TRIALS = 1_000
_TRIAL_EVERY = 4_000  # microseconds
_ADMIT_EVERY = 7  # In a flood, one in so many requests of other keys looks for a free place.
_MOST_DEFERRED = 128  # requests of one key


class _SimulatedBatch:
    """A simulated batch, which is never really served."""

    __slots__ = ("count", "cover", "deadline", "free", "opened", "placed", "service", "start")

    def __init__(self, cover: Cover, now: int, free: int) -> None:
        self.opened = self.deadline = self.start = now  # it is held from `deadline` to `start`
        self.free = free  # When the previous command stops blocking it.
        self.placed = False  # whether `start` allows for the other keys
        self.cover = cover  # Batches that open together may share this.
        self.service = 0  # The cover's cost when this batch last took a request.
        self.count = 0


class _Trial:
    """One key's batches, one for each way."""

    __slots__ = (
        "batches",
        "deferred",
        "first_room",
        "idle_at",
        "last",
        "latest",
        "leader",
        "learned",
        "pieces",
        "requests",
        "room",
        "short_gap",
        "until",
        "wait",
    )  # fmt: skip

    def __init__(self, covers: list[Cover], now: int) -> None:
        self.batches = [_SimulatedBatch(cover, now, now) for cover in covers]
        self.last = self.idle_at = now
        self.learned: LearnedWait | None = None  # the one that is running
        self.pieces = self.requests = 0
        self.deferred: list[Footprint] = []
        self.latest = now  # This is `last`, or the time of the latest deferred request.
        self.wait = 0  # The learned wait at the latest full trial.
        self.leader = WHOLE  # The way to follow, at that time.
        # The number of requests that may still be deferred, the longest gap that allows it, and the
        # time at which deferring ends.
        self.room = self.short_gap = self.until = 0
        self.first_room = 0  # The `room` at the latest full trial.


class Trials:
    """The keys on trial, and the cost of each way for them."""

    def __init__(self, model: CostModel, caps: Caps, holds: Holds, chosen: int) -> None:
        self.chosen = chosen  # The way that has recently cost least.
        self.gap = 0.0  # the mean gap between a key's requests, each weighted by its length
        self._model = model
        self._is_linear = isinstance(model, LinearModel)  # If so, a repeat adds nothing to a cover.
        self._caps = caps
        self._holds = holds
        self._costs = [0.0] * len(WAYS)
        self.keys: OrderedDict[Hashable, _Trial] = OrderedDict()
        self._pieces = self._requests = self._untried = 0
        self._busy = 0.0  # the fading sum of the gaps
        self._places = [Places(holds) for _ in WAYS]
        self._alarms: list[tuple[int, int, int, Hashable]] = []  # time, tiebreak, way and key
        self._tried = 1.0  # the share of recent requests whose key was on trial
        self.flooded_until = -inf

    @property
    def leader(self) -> int:
        """The way to follow. A remembered way may need a gate that the stream no longer has."""
        return self.chosen if self.chosen < UNGATED_WAYS or self._holds.gate else WHOLE

    def add(
        self, key: Hashable, now: int, footprint: Footprint, learned: LearnedWait, wait: int
    ) -> None:
        """Learn from a request, if its key is on trial or there is room for it."""
        flooded = now < self.flooded_until
        if not flooded:
            earliest = now - _SPARE_TRIALS * _TRIAL_EVERY
            self.flooded_until = max(self.flooded_until, earliest) + _TRIAL_EVERY
        trial = self.keys.get(key)
        if trial is None:
            self._untried += 1
            if not flooded or len(self.keys) < TRIED_KEYS or self._untried % _ADMIT_EVERY == 0:
                trial = self._admit(key, now)
        on_trial = 0 if trial is None else 1
        self._tried += (on_trial - self._tried) / _MEMORY
        if trial is None:
            return
        self._catch_up(trial)
        holds = self._holds
        shared = holds.gate is not None and holds.are_shared(len(self.keys) / self._tried)
        if shared:
            self._place_due(trial, now)
        gap, running = now - trial.last, trial.learned
        follows_on = running and gap and now <= trial.idle_at
        if follows_on:
            self._busy += gap - self._busy / _MEMORY
            self.gap += (gap - self.gap) * gap / self._busy
        saving = self._batch(trial, now, footprint, wait)
        if shared:
            self._set_alarms(key, trial)
        if running and follows_on:
            running.end(gap, saving)
        if gap or not running:  # requests with one stamp share one wait
            learned.start()
            trial.learned = learned
        trial.last = now
        trial.idle_at = now + HORIZON * trial.batches[WHOLE].cover.cost
        trial.latest = now
        trial.room = trial.first_room = 0
        if flooded:
            self._allow_deferring(trial, wait, footprint.cost)

        self._requests += 1
        if self._requests > _WARM_UP:
            self._choose(trial, shared)
        trial.requests += 1
        if (
            (trial.requests > _TURN and len(self.keys) == TRIED_KEYS)
            or trial.pieces > len(trial.batches) * self._model.max_pieces
            or self._pieces > len(trial.batches) * KEY_PIECES
        ):
            self._dismiss(key)

    def _allow_deferring(self, trial: _Trial, wait: int, cost: int) -> None:
        """Work out which of the key's next requests are sure to join every way's batch."""
        max_wait = self._caps.max_wait
        max_requests = self._caps.max_requests
        room, until = _MOST_DEFERRED, trial.last + cost
        for way, batch in enumerate(trial.batches):
            if way == IDLE or batch.deadline < trial.last:
                until = min(until, batch.start)
            elif max_wait is not None:
                until = min(until, batch.opened + max_wait)
            if max_requests is not None:
                room = min(room, max_requests - batch.count - 1)
        trial.room = trial.first_room = max(room, 0)
        trial.until = until
        trial.wait = wait
        trial.leader = self.leader
        trial.short_gap = min(wait, cost // 8)  # Any longer gap matters to the learned wait.

    def _catch_up(self, trial: _Trial) -> None:
        """Enter the deferred requests."""
        deferred, now = trial.deferred, trial.latest
        if not deferred:
            return
        count = len(deferred)
        length = now - trial.last
        max_wait = self._caps.max_wait
        kept = (1 - 1 / max(trial.batches[WHOLE].count, _MEMORY)) ** count
        for cover in {batch.cover for batch in trial.batches}:
            add = cover.add
            for footprint in deferred:
                add(footprint)
        saving = sum([footprint.cost for footprint in deferred])
        for way, batch in enumerate(trial.batches):
            cover, start, before = batch.cover, batch.start, batch.service
            batch.service = cover.cost
            batch.count += count
            if way != IDLE and trial.last <= batch.deadline:
                batch.deadline = now + patience(way, trial.wait, cover.cost, self.gap)
                if max_wait is not None:
                    batch.deadline = min(batch.deadline, batch.opened + max_wait)
                batch.start = max(batch.deadline, batch.free)
            if way == TIMER:
                saving -= cover.cost - before
            self._costs[way] = self._costs[way] * kept + batch.start - start + cover.cost - before
        if length and trial.learned:
            trial.learned.add_short_waits(count, length, saving)
            self._busy += length - self._busy * count / _MEMORY
            self.gap += (length / count - self.gap) * length / self._busy
        self._tried += (1 - self._tried) * count / _MEMORY
        trial.requests += count
        trial.idle_at += length
        trial.last, trial.deferred = now, []

    def _choose(self, trial: _Trial, shared: bool) -> None:
        ways, chosen = len(trial.batches), self.chosen
        if ways > FOURFOLD and not shared:
            ways = FOURFOLD
        least = min(self._costs[:ways])
        # Behind a gate, a batch that ends early also delays the next one. A small lead is not worth
        # that.
        may_stay = ways > UNGATED_WAYS and chosen < ways
        if not may_stay or self._costs[chosen] > least + trial.batches[chosen].cover.cost / 4:
            self.chosen = self._costs.index(least)

    def _batch(self, trial: _Trial, now: int, footprint: Footprint, wait: int) -> int:
        """Charge each way for the request, as if no more will come.

        Return the cost that the request saves by joining the batch that the learned wait alone
        made, whether or not it arrived in time.
        """
        batches, costs, gap = trial.batches, self._costs, self.gap
        max_wait = self._caps.max_wait
        max_requests = self._caps.max_requests
        kept = 1 - 1 / max(batches[WHOLE].count, _MEMORY)
        holds = self._holds
        saving = pieces = 0
        fresh: Cover | None = None
        for way, batch in enumerate(batches):
            cover = batch.cover
            before = batch.service if batch.count else 0
            joins = now <= batch.start and batch.count != max_requests
            if way == TIMER:
                cover.add(footprint)
                saving = footprint.cost - (cover.cost - before)
            elif joins:
                cover.add(footprint)
            if not joins:
                free = now if holds.gate is None else batch.start + holds.after(before)
                if fresh is None or not self._is_linear:
                    fresh = self._model.cover()
                    fresh.add(footprint)
                batch = batches[way] = _SimulatedBatch(fresh, now, free)
                cover, before = fresh, 0
            batch.count += 1
            batch.service = cover.cost
            start = batch.start
            if now <= batch.deadline:  # else it is held, and its deadline stays
                deadline = now + patience(way, wait, cover.cost, gap)
                if batch.count == max_requests:
                    deadline = now
                elif max_wait is not None and deadline > batch.opened + max_wait:
                    deadline = batch.opened + max_wait
                batch.deadline = deadline
                batch.start = deadline if deadline > batch.free else batch.free
            costs[way] = costs[way] * kept + (batch.start - start + cover.cost - before)
            pieces += cover.pieces
        self._pieces += pieces - trial.pieces
        trial.pieces = pieces
        return saving

    def _set_alarms(self, key: Hashable, trial: _Trial) -> None:
        """Set alarms so that batches queue in order, and not only at their key's next request."""
        for way, batch in enumerate(trial.batches):
            if batch.count == 1 and len(self._alarms) < 2 * len(WAYS) * TRIED_KEYS:
                heapq.heappush(self._alarms, (batch.start, self._requests, way, key))

    def _place_due(self, arriving: _Trial, now: int) -> None:
        """Queue each batch that was ready before `now` for a place among the other keys'."""
        alarms = self._alarms
        while alarms and alarms[0][0] < now:
            time, order, way, key = heapq.heappop(alarms)
            trial = self.keys.get(key)
            if trial and way < len(trial.batches) and not (batch := trial.batches[way]).placed:
                self._catch_up(trial)
                if batch.start > time:
                    heapq.heappush(alarms, (batch.start, order, way, key))
                else:
                    self._place(way, batch)
        for way, batch in enumerate(arriving.batches):
            if not batch.placed and (batch.start < now or batch.count == self._caps.max_requests):
                self._place(way, batch)

    def _place(self, way: int, batch: _SimulatedBatch) -> None:
        if batch.count:
            start = self._places[way].take(batch.start, batch.cover.cost, 1 / self._tried)
            self._costs[way] += start - batch.start
            batch.start, batch.placed = start, True

    def _admit(self, key: Hashable, now: int) -> _Trial | None:
        trials = self.keys
        for _ in range(min(len(trials), 2)):  # look at each in turn, to dismiss the idle
            other, trial = next(iter(trials.items()))
            if now > trial.idle_at and not self._is_held(trial, now):
                self._dismiss(other)
            else:
                trials.move_to_end(other)
        if len(trials) == TRIED_KEYS:
            return None
        ways = UNGATED_WAYS if self._holds.gate is None else len(WAYS)
        if self._is_linear:
            covers = [self._model.cover()] * ways
        else:
            covers = [self._model.cover() for _ in range(ways)]
        trial = trials[key] = _Trial(covers, now)
        return trial

    def _is_held(self, trial: _Trial, now: int) -> bool:
        """Whether a request of this key would now find a command in its way."""
        holds = self._holds
        return holds.gate is not None and any(
            now <= batch.start + holds.after(batch.cover.cost) for batch in trial.batches
        )

    def _dismiss(self, key: Hashable) -> None:
        trial = self.keys.pop(key)
        self._catch_up(trial)
        self._pieces -= trial.pieces
