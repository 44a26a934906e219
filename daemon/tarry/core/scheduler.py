"""The open batches of one stream: each key's state, one heap of deadlines, and the caps."""

import heapq
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from itertools import count

from tarry.core.batch import Batch, Caps, Cause, Reason
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.gate import Gate
from tarry.core.key_state import KeyState
from tarry.core.policies.base import Memory, Policy, Rule
from tarry.core.tuning import Tuning


class Scheduler:
    """Decides when to serve each batch. The library, the daemon and replay all use this class.

    For each request, in order of time, call `due(now - 1)`, `make_room` and `add`. A batch that the
    first two return does not contain the request, and a batch that `add` returns does. A free
    request needs no room.

    With a `gate`, every batch that is served takes a place in the gate, and `due` also makes the
    gate's starts. A batch whose deadline comes is held: it stays open until its command can start.
    """

    def __init__(
        self,
        model: CostModel,
        policy: Policy,
        caps: Caps,
        memory: Memory | None = None,
        gate: Gate | None = None,
    ) -> None:
        self.gate: Gate | None = None
        self._memory = dict(memory or {})  # The state that all rules so far have learned.
        self.tuning = Tuning(model, policy, caps, self._memory)  # New batches open under this.
        self.optimum = 0  # The optimum for every request so far, summed over keys.
        self.held = 0  # The number of held batches.
        self._open: OrderedDict[Hashable, KeyState] = OrderedDict()  # oldest batch first
        self.open_keys: Mapping[Hashable, KeyState] = self._open  # the same, for others to read
        # The tunings of batches that opened before a `retune`.
        self._outdated: dict[Hashable, Tuning] = {}
        # Deadlines mostly move later. So a key's alarm may be early, and is corrected when it
        # reaches the top of the heap.
        # This is not a KeyedHeap: `_open` already tracks the keys, and a second table costs CPU
        # time for every request.
        self._alarms: list[tuple[int, int, Hashable]] = []
        self._tiebreak = count()
        if gate is not None:
            self.use(gate)

    @property
    def model(self) -> CostModel:
        return self.tuning.model

    @property
    def rule(self) -> Rule:
        return self.tuning.rule

    def use(self, gate: Gate) -> None:
        """Have every later command start through this gate."""
        self.gate = gate
        self.rule.behind(gate)

    def tuning_of(self, key: Hashable) -> Tuning:
        """The tuning for the key's next request. Its model must price the request's footprint."""
        return self._outdated.get(key, self.tuning) if self._outdated else self.tuning

    def retune(self, model: CostModel, policy: Policy, caps: Caps) -> None:
        """Open later batches under these settings, with new accounts. Open ones do not change."""
        old = self.tuning
        self._outdated = {key: self._outdated.get(key, old) for key in self._open}
        memory = old.rule.memory() if model is old.model else old.rule.memory_for_new_costs()
        self._memory.update(memory)
        self.tuning = Tuning(model, policy, caps, self._memory)
        if self.gate is not None:
            self.rule.behind(self.gate)

    def why(self, key: Hashable) -> Cause:
        """Why the open batch of `key` has its present deadline. A gate may hold it for longer."""
        return self._open[key].cause

    def next_deadline(self) -> int | None:
        deadline = self._next_alarm()
        if self.gate is None or (start := self.gate.next_start()) is None:
            return deadline
        return start if deadline is None else min(start, deadline)

    def due(self, now: int) -> list[Batch]:
        """Serve each batch whose time is `now` or earlier, at that time."""
        if self.gate is not None:
            return self._due_through(self.gate, now)
        served = []
        while self._alarms and self._alarms[0][0] <= now:
            deadline = self._next_alarm()
            if deadline is None or deadline > now:
                break
            state = self._open[self._alarms[0][2]]
            served.append(self._close(state, deadline, state.reason))
        return served

    def make_room(
        self, now: int, key: Hashable, size: int = 0, footprint: Footprint | None = None
    ) -> Batch | None:
        """Serve a batch if a cap leaves no room for a request under `key`."""
        state, caps = self._open.get(key), self.tuning.caps
        if state is None:
            if caps.max_keys is not None and len(self._open) >= caps.max_keys:
                return self.serve(next(iter(self._open)), now, "max_keys")
        elif footprint and self.overflows(state, footprint):
            return self.serve(key, now, "max_locations")
        elif caps.max_bytes is not None and state.size + size > caps.max_bytes:
            return self.serve(key, now, "max_bytes")
        return None

    def overflows(self, state: KeyState, footprint: Footprint) -> bool:
        """Whether this request would take an open batch past `max_locations`."""
        if (known := state.locations) is None:
            return False
        most = self.tuning_of(state.key).caps.max_locations or 0
        return len(known) + sum(it not in known for it in footprint.locations) > most

    def goes_alone(self, now: int, footprint: Footprint, key: Hashable) -> bool:
        """Whether this is a free request that can be served at once, beside any open batch."""
        return not footprint.cost and (self.gate is None or self.gate.is_free(now, key))

    def add(
        self,
        now: int,
        footprint: Footprint,
        key: Hashable,
        size: int = 0,
        max_wait: int | None = None,
    ) -> Batch | None:
        """Add a request. Return its batch if the batch must be served at once."""
        tuning = self._outdated.get(key, self.tuning) if self._outdated else self.tuning
        if not footprint.cost and self.goes_alone(now, footprint, key):
            if self.gate is not None:
                self.gate.enqueue(now, key, now)
            return free_batch(tuning.model, now, footprint, key)
        state = self._open.get(key)
        if state is None:
            state = self._open[key] = tuning.open(key, now, len(self._open) + 1)
        state.cover.add(footprint)
        state.count += 1
        state.size += size

        if footprint.cost:
            self.optimum += tuning.account(state, now, footprint)
        if max_wait is not None and (state.limit is None or now + max_wait < state.limit):
            state.limit = now + max_wait
        if state.held:
            if footprint.cost:
                if state.reason in ("deadline", "free"):
                    # It has grown since its deadline, even if it starts on time.
                    state.reason = "busy"
                tuning.rule.held(state, now, footprint)
        elif footprint.cost:
            self._set_deadline(state, now, tuning.rule.deadline(state, now, footprint))
        elif state.count == 1:  # This is a free request whose command cannot start yet.
            self.hasten(key, now, "free")
        # The request has a `max_wait` of its own.
        elif state.limit is not None and state.limit < state.deadline:
            self._set_deadline(state, now, state.deadline)

        if tuning.is_too_wide(state, now, len(self._open)):
            return self.serve(key, now, "footprint")
        if state.count == tuning.caps.max_requests:
            return self.serve(key, now, "max_requests")
        if state.locations is not None:
            state.locations.update(footprint.locations)
            if len(state.locations) >= (tuning.caps.max_locations or 0):
                return self.serve(key, now, "max_locations")
        return None

    def hasten(self, key: Hashable, now: int, reason: Reason) -> Batch | None:
        """Serve a batch as soon as its command can start: at once, unless there is a gate."""
        state = self._open[key]
        if self.gate is None:
            return self._close(state, now, reason)
        if not state.held:
            state.deadline, state.reason, state.cause = now, reason, "hastened"
            self._hold(self.gate, state)
        return None

    def restore_deadline(self, key: Hashable, deadline: int, reason: Reason, cause: Cause) -> None:
        """After a restart: give an open batch the deadline that it had before."""
        state = self._open[key]
        if not state.held:
            differs = (deadline, reason) != (state.deadline, state.reason)
            # A batch that is forced early needs nothing, because the bound pays for its service.
            if differs and (deadline > state.deadline or reason == "deadline"):
                self.tuning_of(key).rule.inherit(state, deadline)
            state.deadline, state.reason, state.cause = deadline, reason, cause
            if state.alarm is None or deadline < state.alarm:
                self._set_alarm(state)

    def serve(self, key: Hashable, now: int, reason: Reason) -> Batch:
        """Close a batch now, whether or not its command can start. Call `due(now - 1)` first."""
        state = self._open[key]
        if self.gate is not None and not state.held:
            self.gate.enqueue(now, key, state.opened)
        return self._close(state, now, reason)

    def _due_through(self, gate: Gate, now: int) -> list[Batch]:
        served = []
        while (time := self.next_deadline()) is not None and time <= now:
            if self._alarms and self._alarms[0][0] == time:
                self._hold(gate, self._open[self._alarms[0][2]])
            elif (start := gate.start(time)) and not start.retry:
                # A held batch has the last place in its key's queue. Those before it are sealed.
                state = self._open.get(start.key)
                if state and state.held and not gate.waiting(start.key):
                    reason = state.reason if time == state.deadline else "busy"
                    served.append(self._close(state, time, reason))
        return served

    def _hold(self, gate: Gate, state: KeyState) -> None:
        state.held, state.alarm = True, None
        self.held += 1
        gate.enqueue(state.deadline, state.key, state.opened)

    def _close(self, state: KeyState, now: int, reason: Reason) -> Batch:
        del self._open[state.key]
        self.held -= state.held
        batch = Batch(
            key=state.key,
            reason=reason,
            opened=state.opened,
            served=now,
            count=state.count,
            service=state.cover.service(),
            service_cost=state.cover.cost,
            optimum=state.optimum,
            unbatched=state.unbatched,
            held=now - state.deadline if state.held else 0,
            cause=state.cause,
        )
        tuning = self._outdated.pop(state.key, self.tuning)
        tuning.close(state, batch, len(self._open), rest=tuning is self.tuning)
        return batch

    def _set_deadline(self, state: KeyState, now: int, wanted: int) -> None:
        if state.limit is not None and state.limit < wanted:
            state.deadline, state.reason = state.limit, "max_wait"
            state.cause = "max_wait"
        else:
            state.deadline = wanted if wanted > now else now
            state.reason = "deadline"
        if state.alarm is None or state.deadline < state.alarm:
            self._set_alarm(state)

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

    def _next_alarm(self) -> int | None:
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


def free_batch(model: CostModel, now: int, footprint: Footprint, key: Hashable) -> Batch:
    """Make a batch of one free request, which would gain nothing by waiting."""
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
