"""The adaptive policy: advice that learns from the traffic, under a guard that keeps the bound."""

from dataclasses import dataclass
from fractions import Fraction

from tarry.core.advice import Advice
from tarry.core.batch import Batch, Caps
from tarry.core.guard import Guard, Stake
from tarry.core.lane import Lane
from tarry.core.model import CostModel, Footprint
from tarry.core.policies import Memory, Policy, Rule


class GuardedRule(Rule):
    def __init__(self, advice: Advice) -> None:
        self.advice = advice
        self.guard = Guard()

    @property
    def theta(self) -> Fraction:  # type: ignore[override]
        return self.advice.theta

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        if lane.memo is None:
            lane.memo = Stake()
        advised = max(self.advice.deadline(lane, now, footprint), now)
        if lane.limit is not None and min(advised, lane.account_ends) > lane.limit:
            advised = lane.account_ends  # max_wait comes first either way: nothing to bet on
        allowed = self.guard.allow(lane, lane.memo, advised)
        self.overruled += allowed != advised
        return allowed

    def served(self, lane: Lane, batch: Batch) -> None:
        self.guard.served(lane, lane.memo, batch)

    def dropped(self, lane: Lane, now: int) -> None:
        self.guard.dropped(lane, lane.memo, now)

    def memory(self) -> Memory:
        # Not the credit: the journal's copy may be seconds old, and already spent.
        return self.advice.memory()


@dataclass(frozen=True)
class Adaptive(Policy):
    """Learns how long to wait. On any traffic it costs at most 2·OPT + β + F."""

    def __str__(self) -> str:
        return "adaptive"

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return GuardedRule(Advice(model, caps, memory))
