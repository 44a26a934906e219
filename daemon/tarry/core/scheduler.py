"""The open batches of one stream: a lane for each key, one heap of deadlines, and the caps."""

import heapq
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from itertools import count

from tarry.core.batch import Batch, Caps, Reason
from tarry.core.lane import Lane
from tarry.core.limits import STREAM_KEYS, STREAM_PIECES
from tarry.core.model import CostModel, Footprint
from tarry.core.policies import Memory, Policy


class Scheduler:
    """The library, the daemon and replay all decide through this class.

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
        self._open: OrderedDict[Hashable, Lane] = OrderedDict()  # oldest batch first
        self.lanes: Mapping[Hashable, Lane] = self._open  # the same, for others to read
        self._resting: OrderedDict[Hashable, Lane] = OrderedDict()  # only the account is open
        self._most_keys = max(caps.max_keys or 0, STREAM_KEYS)
        self._pieces = 0
        # Deadlines mostly rise, so a lane's alarm is left early and put right when it surfaces.
        self._alarms: list[tuple[int, int, Lane]] = []
        self._tiebreak = count()

    def next_deadline(self) -> int | None:
        alarms = self._alarms
        while alarms:
            time, order, lane = alarms[0]
            if lane.alarm != time:
                heapq.heappop(alarms)
            elif lane.deadline != time:
                lane.alarm = lane.deadline
                heapq.heapreplace(alarms, (lane.deadline, order, lane))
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
            lane = self._alarms[0][2]
            served.append(self.serve(lane.key, deadline, lane.reason))
        return served

    def make_room(self, now: int, key: Hashable, size: int = 0) -> Batch | None:
        """Serve the batch, if any, that stands in the way of `size` more bytes under `key`."""
        lane, caps = self._open.get(key), self.caps
        if lane is None:
            if caps.max_keys is not None and len(self._open) >= caps.max_keys:
                return self.serve(next(iter(self._open)), now, "max_keys")
        elif caps.max_bytes is not None and lane.size + size > caps.max_bytes:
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
        lane = self._open.get(key) or self._open_batch(key, now)
        self._account(lane, now, footprint)
        lane.cover.add(footprint)
        lane.count += 1
        lane.size += size
        lane.unbatched += footprint.cost
        if max_wait is not None and (lane.limit is None or now + max_wait < lane.limit):
            lane.limit = now + max_wait

        deadline = self.rule.deadline(lane, now, footprint)
        if lane.limit is not None and lane.limit < deadline:
            lane.deadline, lane.reason = lane.limit, "max_wait"
        else:
            lane.deadline, lane.reason = deadline if deadline > now else now, "deadline"
        if lane.alarm is None or lane.deadline < lane.alarm:
            self._set_alarm(lane)

        most = self.model.max_pieces
        too_wide = lane.account.pieces >= most or lane.cover.pieces >= most
        if (self._pieces > STREAM_PIECES and self._gives_way(lane, now)) or too_wide:
            return self.serve(key, now, "footprint")
        if lane.count == self.caps.max_requests:
            return self.serve(key, now, "max_requests")
        return None

    def serve(self, key: Hashable, now: int, reason: Reason) -> Batch:
        """Close the open batch of `key`. `now` is not past its deadline."""
        lane = self._open.pop(key)
        lane.alarm = None
        batch = Batch(
            key=key,
            reason=reason,
            opened=lane.opened,
            served=now,
            count=lane.count,
            service=lane.cover.service(),
            service_cost=lane.cover.cost,
            optimum=lane.optimum,
            unbatched=lane.unbatched,
        )
        del lane.cover
        self.rule.served(lane, batch)
        if reason == "footprint" or lane.account_ends <= now:
            self._drop(lane, now)
        else:
            self._resting[key] = lane
            self._forget_resting(now)
        return batch

    def _open_batch(self, key: Hashable, now: int) -> Lane:
        lane = self._resting.pop(key, None) or Lane(key, self.model.block(now))
        lane.open(now, self.model.cover(), self.caps.max_wait)
        self._open[key] = lane
        if self._resting:
            self._forget_resting(now)  # a guard gets back what their accounts held
        return lane

    def _account(self, lane: Lane, now: int, footprint: Footprint) -> None:
        account = lane.account
        optimum, pieces = account.optimum, account.pieces
        if now > account.opened + optimum:
            account = lane.account = self.model.block(now)
            optimum = 0
        account.add(now, footprint)
        rise = account.optimum - optimum
        lane.optimum += rise
        self.optimum += rise
        self._pieces += account.pieces - pieces

    def _gives_way(self, lane: Lane, now: int) -> bool:
        """A full stream forgets its resting keys, then serves those with more than their share."""
        self._forget_resting(now)
        return min(self._pieces, lane.account.pieces * len(self._open)) > STREAM_PIECES

    def _forget_resting(self, now: int) -> None:
        resting, room = self._resting, self._most_keys - len(self._open)
        while resting:
            oldest = next(iter(resting.values()))
            crowded = len(resting) > room or self._pieces > STREAM_PIECES
            if oldest.account_ends >= now and not crowded:
                break
            self._drop(resting.pop(oldest.key), now)

    def _drop(self, lane: Lane, now: int) -> None:
        self._pieces -= lane.account.pieces
        if lane.memo is not None:
            self.rule.dropped(lane, now)

    def _set_alarm(self, lane: Lane) -> None:
        if len(self._alarms) > 2 * len(self._open) + 16:
            # Batches that were served early have left their alarms behind.
            live = {id(alarm[2]): alarm for alarm in self._alarms if alarm[2].alarm == alarm[0]}
            self._alarms = sorted(live.values())
        lane.alarm = lane.deadline
        heapq.heappush(self._alarms, (lane.deadline, next(self._tiebreak), lane))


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
