"""The advice for a stream with written costs: the wait that has recently cost least."""

import re
from fractions import Fraction

from tarry.core.batch import Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.gate import Gate
from tarry.core.key_state import KeyState
from tarry.core.policies.adaptive.holds import Holds
from tarry.core.policies.adaptive.trials import HORIZON, Trials
from tarry.core.policies.adaptive.waits import WAYS, WHOLE, LearnedWait, Paces, patience
from tarry.core.policies.base import Memory, Rule

# These are keys in the journal. A new meaning takes a new number, and a value that cannot be read
# is learned again.
_SHARE = "advice.1.share"  # the leading way: "1/4"
_WAITS = "advice.1.timers"  # each pace and its wait in microseconds: "0:0 17:92000"
_SLOWNESS = "advice.1.slowness"  # the handler's time for each unit of cost: "2.5e-01"
_NUMBER = re.compile(r"[1-9]\.[0-9]e[+-][01][0-9]")
_WAIT = re.compile(r"([0-9]{1,2}):([0-9]{1,16})")

_SMOOTHING = 1 / 64  # the newest request's share in the running means
_SLIGHT = 100  # A wait is slight if the service costs this many times more.


class Advice(Rule):
    """One stream's advisor: its learned waits, and the trials that choose among the ways."""

    def __init__(self, model: CostModel, caps: Caps, memory: Memory) -> None:
        slowness = _NUMBER.fullmatch(memory.get(_SLOWNESS, ""))
        self.holds = Holds(float(slowness[0]) if slowness else 1)
        way = WAYS.index(memory[_SHARE]) if memory.get(_SHARE) in WAYS else WHOLE
        self._trials = Trials(model, caps, self.holds, way)
        self._paces = Paces()
        self._pooled = LearnedWait()
        self._learned = {
            int(found[1]): LearnedWait(self._pooled, remembered=int(found[2]))
            for found in map(_WAIT.fullmatch, memory.get(_WAITS, "").split())
            if found
        }
        self._mean_wait = self._mean_service = 0.0

    @property
    def theta(self) -> Fraction:  # type: ignore[override]
        """The recently advised wait, as a share of the batch's service cost."""
        if not self._mean_service:
            return Fraction(patience(self._trials.leader, 0, 1000, 0), 1000)
        return Fraction(round(1000 * self._mean_wait / self._mean_service), 1000)

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        trials, key, service = self._trials, state.key, state.cover.cost
        trial = trials.keys.get(key)
        if trial and trial.room and now - trial.latest <= trial.short_gap and now <= trial.until:
            # This request joins the batch in every way, so its trial can be deferred.
            trial.room -= 1
            trial.latest = now
            trial.deferred.append(footprint)
            timed = trial.wait
            wait = patience(trial.leader, timed, service, trials.gap)
        else:
            if trial and trial.room < trial.first_room:
                self._paces.skip_to(key, trial.latest, trial.first_room - trial.room)
            usual = service if service > self._mean_service else self._mean_service
            pace = self._paces.arrive(key, now, HORIZON * usual)
            learned = self._learned.get(pace)
            if learned is None:
                learned = self._learned[pace] = LearnedWait(self._pooled)
            timed = (self._pooled.wait or 0) if learned.wait is None else learned.wait
            if now < trials.flooded_until and timed < service // _SLIGHT:
                timed *= 2  # In a flood the waits are refitted less often, so they need a margin.
            trials.add(key, now, footprint, learned, timed)
            wait = patience(trials.leader, timed, service, trials.gap)
            self._mean_wait += (wait - self._mean_wait) * _SMOOTHING
            self._mean_service += (service - self._mean_service) * _SMOOTHING
        if not state.held:
            if wait > timed:
                state.cause = "cheaper"
            else:
                state.cause = "burst" if wait else "no_gain"
        return now + wait

    def held(self, state: KeyState, now: int, footprint: Footprint) -> None:
        self.deadline(state, now, footprint)  # This cannot change the batch, but it still learns.

    def behind(self, gate: Gate) -> None:
        if gate.limits:  # Otherwise the gate only carries commands that are retried by hand.
            self.holds.gate = gate

    def done(self, service: int, took: int) -> None:
        self.holds.done(service, took)

    def memory_for_new_costs(self) -> Memory:
        # Forget the waits. If the guessed cost was ten times too high, they would lose for dozens
        # of batches.
        return {**self.memory(), _WAITS: ""}

    def memory(self) -> Memory:
        waits = ((pace, learned.wait) for pace, learned in sorted(self._learned.items()))
        memory = {
            _SHARE: WAYS[self._trials.chosen],
            _WAITS: " ".join(f"{pace}:{wait}" for pace, wait in waits if wait is not None),
        }
        if self.holds.gate is not None:
            memory[_SLOWNESS] = f"{self.holds.slowness:.1e}"
        return memory
