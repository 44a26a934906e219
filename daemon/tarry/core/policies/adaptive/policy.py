"""The adaptive policy: advice that learns from the traffic, under a guard that keeps the bound."""

from dataclasses import dataclass
from fractions import Fraction

from tarry.core.batch import Batch, Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.gate import Gate
from tarry.core.key_state import KeyState, RestingKey
from tarry.core.policies.adaptive.advice import WAITS, Advice
from tarry.core.policies.adaptive.guard import Guard
from tarry.core.policies.base import Memory, Policy, Rule


class GuardedRule(Rule):
    """A rule that follows its advice where the guard allows."""

    def __init__(self, advice: Advice) -> None:
        self.advice = advice
        self.guard = Guard()

    @property
    def theta(self) -> Fraction:  # type: ignore[override]
        return self.advice.theta

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        advised = max(self.advice.deadline(state, now, footprint), now)
        if state.limit is not None and min(advised, state.account_ends) > state.limit:
            advised = state.account_ends  # max_wait comes first either way: nothing to bet on
        allowed = self.guard.allow(state, advised)
        if allowed != advised:
            self.overruled += 1
            state.cause = "guard"
        return allowed

    def behind(self, gate: Gate) -> None:
        if gate.limits:  # else it only carries commands that are tried again by hand
            self.advice.holds.gate = gate

    def held(self, state: KeyState, now: int, footprint: Footprint) -> None:
        self.advice.deadline(state, now, footprint)  # too late for this batch, but it learns

    def done(self, service: int, took: int) -> None:
        self.advice.holds.done(service, took)

    def served(self, state: KeyState, batch: Batch) -> None:
        self.guard.served(state, batch)

    def dropped(self, key: RestingKey, now: int) -> None:
        self.guard.dropped(key, now)

    def memory(self) -> Memory:
        # Not the credit: the journal's copy may be seconds old, and already spent.
        return self.advice.memory()

    def memory_for_new_costs(self) -> Memory:
        # A wait that paid under a guess ten times too high would lose for dozens of batches.
        return {**self.memory(), WAITS: ""}


@dataclass(frozen=True)
class Adaptive(Policy):
    """A policy that learns how long to wait, and never costs more than 2·OPT + β + F + H."""

    def __str__(self) -> str:
        return "adaptive"

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return GuardedRule(Advice(model, caps, memory))


@dataclass(frozen=True)
class EagerAdaptive(Adaptive):
    """`adaptive` for a stream that learns its costs."""
