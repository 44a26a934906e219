"""The open batches of one stream: each key's state, one heap of deadlines, and the caps."""

import heapq
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from itertools import count

from tarry.core.batch import Batch, Caps, Reason
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.key_state import KeyState, RestingKey
from tarry.core.limits import STREAM_KEYS, STREAM_PIECES
from tarry.core.policies.base import Memory, Policy


class Scheduler:
    """The decision of when to serve, which the library, the daemon and replay share.

    For each request, in order of time, call `due(now - 1)`, `make_room` and `add`. What the first
    two serve does not hold the request; what `add` serves does. A free request needs no room.
    """

    def __init__(
        self, model: CostModel, policy: Policy, caps: Caps, memory: Memory | None = None
    ) -> None:
        self.model = model
        self.caps = caps
        self.rule = policy.start(model, caps, memory or {})
        self.optimum = 0  # of every request so far, summed over keys
        self._open: OrderedDict[Hashable, KeyState] = OrderedDict()  # oldest batch first
        self.open_keys: Mapping[Hashable, KeyState] = self._open  # the same, for others to read
        self._resting: OrderedDict[Hashable, RestingKey] = OrderedDict()
        self._most_keys = max(caps.max_keys or 0, STREAM_KEYS)
        self._pieces = 0
        # Deadlines mostly rise, so a key's alarm is left early and put right when it surfaces.
        self._alarms: list[tuple[int, int, Hashable]] = []
        self._tiebreak = count()

    def next_deadline(self) -> int | None:
        alarms = self._alarms
        while alarms:
            time, order, key = alarms[0]
            state = self._open.get(key)
            if state is None or state.alarm != time:
                heapq.heappop(alarms)
            elif state.deadline != time:
                state.alarm = state.deadline
                heapq.heapreplace(alarms, (state.deadline, order, key))
            else:
                return time
        return None

    def due(self, now: int) -> list[Batch]:
        """Serve each batch whose deadline is `now` or earlier, at its deadline."""
        served = []
        while self._alarms and self._alarms[0][0] <= now:
            deadline = self.next_deadline()
            if deadline is None or deadline > now:
                break
            state = self._open[self._alarms[0][2]]
            served.append(self.serve(state.key, deadline, state.reason))
        return served

    def make_room(self, now: int, key: Hashable, size: int = 0) -> Batch | None:
        """Serve the batch, if any, that stands in the way of `size` more bytes under `key`."""
        state, caps = self._open.get(key), self.caps
        if state is None:
            if caps.max_keys is not None and len(self._open) >= caps.max_keys:
                return self.serve(next(iter(self._open)), now, "max_keys")
        elif caps.max_bytes is not None and state.size + size > caps.max_bytes:
            return self.serve(key, now, "max_bytes")
        return None

    def add(
        self,
        now: int,
        footprint: Footprint,
        key: Hashable,
        size: int = 0,
        max_wait: int | None = None,
    ) -> Batch | None:
        """Take a request. Returns its batch if that cannot wait."""
        if not footprint.cost:
            return free_batch(self.model, now, footprint, key)
        state = self._open.get(key) or self._open_batch(key, now)
        self._account(state, now, footprint)
        state.cover.add(footprint)
        state.count += 1
        state.size += size
        state.unbatched += footprint.cost
        if max_wait is not None and (state.limit is None or now + max_wait < state.limit):
            state.limit = now + max_wait

        deadline = self.rule.deadline(state, now, footprint)
        if state.limit is not None and state.limit < deadline:
            state.deadline, state.reason = state.limit, "max_wait"
        else:
            state.deadline, state.reason = deadline if deadline > now else now, "deadline"
        if state.alarm is None or state.deadline < state.alarm:
            self._set_alarm(state)

        most = self.model.max_pieces
        too_wide = state.account.pieces >= most or state.cover.pieces >= most
        if (self._pieces > STREAM_PIECES and self._gives_way(state, now)) or too_wide:
            return self.serve(key, now, "footprint")
        if state.count == self.caps.max_requests:
            return self.serve(key, now, "max_requests")
        return None

    def serve(self, key: Hashable, now: int, reason: Reason) -> Batch:
        """Close the open batch of `key`. `now` is not past its deadline."""
        state = self._open.pop(key)
        batch = Batch(
            key=key,
            reason=reason,
            opened=state.opened,
            served=now,
            count=state.count,
            service=state.cover.service(),
            service_cost=state.cover.cost,
            optimum=state.optimum,
            unbatched=state.unbatched,
        )
        self.rule.served(state, batch)
        resting = RestingKey(state.account, state.reserve)
        if reason == "footprint" or state.account_ends <= now:
            self._drop(resting, now)
        else:
            self._resting[key] = resting
            self._forget_resting(now)
        return batch

    def _open_batch(self, key: Hashable, now: int) -> KeyState:
        resting = self._resting.pop(key, None)
        account, reserve = resting or (self.model.block(now), 0)
        limit = None if self.caps.max_wait is None else now + self.caps.max_wait
        state = self._open[key] = KeyState(key, now, self.model.cover(), limit, account, reserve)
        if self._resting:
            self._forget_resting(now)  # a guard gets back what their accounts held
        return state

    def _account(self, state: KeyState, now: int, footprint: Footprint) -> None:
        account = state.account
        optimum, pieces = account.optimum, account.pieces
        if now > account.opened + optimum:
            account = state.account = self.model.block(now)
            optimum = 0
        account.add(now, footprint)
        rise = account.optimum - optimum
        state.optimum += rise
        self.optimum += rise
        self._pieces += account.pieces - pieces

    def _gives_way(self, state: KeyState, now: int) -> bool:
        """A full stream forgets its resting keys, then serves those with more than their share."""
        self._forget_resting(now)
        return min(self._pieces, state.account.pieces * len(self._open)) > STREAM_PIECES

    def _forget_resting(self, now: int) -> None:
        resting, room = self._resting, self._most_keys - len(self._open)
        while resting:
            oldest = next(iter(resting.values()))
            crowded = len(resting) > room or self._pieces > STREAM_PIECES
            if oldest.account_ends >= now and not crowded:
                break
            self._drop(resting.popitem(last=False)[1], now)

    def _drop(self, key: RestingKey, now: int) -> None:
        self._pieces -= key.account.pieces
        self.rule.dropped(key, now)

    def _set_alarm(self, state: KeyState) -> None:
        if len(self._alarms) > 2 * len(self._open) + 16:
            # Batches that were served early have left their alarms behind.
            live = {
                key: (time, order, key)
                for time, order, key in self._alarms
                if (other := self._open.get(key)) and other.alarm == time
            }
            self._alarms = sorted(live.values())
        state.alarm = state.deadline
        heapq.heappush(self._alarms, (state.deadline, next(self._tiebreak), state.key))


def free_batch(model: CostModel, now: int, footprint: Footprint, key: Hashable) -> Batch:
    """A request that costs nothing gains nothing by waiting, so it goes alone."""
    cover = model.cover()
    cover.add(footprint)
    return Batch(
        key=key,
        reason="free",
        opened=now,
        served=now,
        count=1,
        service=cover.service(),
        service_cost=0,
        optimum=0,
        unbatched=0,
    )
