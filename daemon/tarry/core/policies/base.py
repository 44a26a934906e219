"""The interface between the scheduler and a policy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from fractions import Fraction

from tarry.core.batch import Batch, Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.gate import Gate
from tarry.core.key_state import KeyState, RestingKey

Memory = Mapping[str, str]


class Rule(ABC):
    """A policy's state and decisions for one stream."""

    theta: Fraction | None = None
    overruled = 0  # How often a guard has overruled the advice.
    surplus = 0  # The cost that its bound allows beyond a multiple of the optimum, F and H.

    @abstractmethod
    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        """The deadline before caps. `state` already holds the request."""

    def behind(self, gate: Gate) -> None:  # noqa: B027
        """Tell the rule that later commands start through this gate."""

    def held(self, state: KeyState, now: int, footprint: Footprint) -> None:  # noqa: B027
        """A request that is not free has joined a held batch, which gets no new deadline."""

    def inherit(self, state: KeyState, deadline: int) -> None:  # noqa: B027
        """After a restart, the batch is about to get a deadline that this rule did not choose."""

    def served(self, state: KeyState, batch: Batch) -> None:  # noqa: B027
        """The batch of `state` is closed."""

    def done(self, service: int, took: int) -> None:  # noqa: B027
        """The handler has performed a service of this cost, in `took` microseconds."""

    def dropped(self, key: RestingKey, now: int) -> None:  # noqa: B027
        """The scheduler forgets a key, and its account."""

    def memory(self) -> Memory:
        """The state for `Policy.start` after a restart. It is journalled, so never rename a key."""
        return {}

    def memory_for_new_costs(self) -> Memory:
        """The part of `memory` that still holds when other costs have been learned."""
        return self.memory()


class Policy(ABC):
    """A kind of rule. `str` gives its spelling in the config. The methods are for the scheduler."""

    @abstractmethod
    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule: ...
