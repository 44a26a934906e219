"""The adaptive policy: advice that learns from the traffic, under a guard that keeps the bound."""

from dataclasses import dataclass
from fractions import Fraction

from tarry.core.batch import Batch, Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.gate import Gate
from tarry.core.key_state import KeyState, RestingKey
from tarry.core.policies.adaptive.advice import Advice
from tarry.core.policies.adaptive.eager import EagerAdvice
from tarry.core.policies.adaptive.guard import Guard
from tarry.core.policies.base import Memory, Policy, Rule

# Starting at once is a bet, and a key needs the cost of two services to lose one bet and make
# another. This covers the eight keys that run at once by default.
EAGER_ALLOWANCE = 16


class GuardedRule(Rule):
    """A rule that follows another rule's advice wherever the guard allows it."""

    def __init__(self, advice: Rule, allowance: int = 1) -> None:
        self.advice = advice
        self.guard = Guard(allowance)

    @property
    def theta(self) -> Fraction | None:  # type: ignore[override]
        return self.advice.theta

    @property
    def surplus(self) -> int:  # type: ignore[override]
        return self.guard.drawn + self.guard.inherited

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        advised = self.advice.deadline(state, now, footprint)
        if advised < now:
            advised = now
        limit = state.limit
        if limit is not None and advised > limit and state.account_ends > limit:
            advised = state.account_ends  # `max_wait` comes first either way, so there is no bet.
        allowed = self.guard.allow(state, advised)
        if allowed != advised:
            self.overruled += 1
            state.cause = "guard"
        return allowed

    def inherit(self, state: KeyState, deadline: int) -> None:
        self.guard.inherit(state, deadline)

    def behind(self, gate: Gate) -> None:
        self.advice.behind(gate)

    def held(self, state: KeyState, now: int, footprint: Footprint) -> None:
        self.advice.held(state, now, footprint)

    def done(self, service: int, took: int) -> None:
        self.advice.done(service, took)

    def served(self, state: KeyState, batch: Batch) -> None:
        self.guard.served(state, batch)

    def dropped(self, key: RestingKey, now: int) -> None:
        self.guard.dropped(key, now)

    def memory(self) -> Memory:
        # The guard's credit is left out. The journal's copy may be seconds old, and already spent.
        return self.advice.memory()

    def memory_for_new_costs(self) -> Memory:
        return self.advice.memory_for_new_costs()


@dataclass(frozen=True)
class Adaptive(Policy):
    """A policy that learns how long to wait, and never costs more than 2·OPT + β + F + H."""

    def __str__(self) -> str:
        return "adaptive"

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return GuardedRule(Advice(model, caps, memory))


@dataclass(frozen=True)
class EagerAdaptive(Adaptive):
    """`adaptive` for a stream that learns its costs. Its bound is 2·OPT + 16·β + F + H."""

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return GuardedRule(EagerAdvice(memory), EAGER_ALLOWANCE)


def for_learned_costs(policy: Policy) -> Policy:
    """The form that `policy` takes in a stream that learns its costs."""
    return EagerAdaptive() if isinstance(policy, Adaptive) else policy
