"""Policies: each turns the arrivals of an open batch into its deadline."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from tarry.core.batch import Batch, Caps
from tarry.core.durations import microseconds, spell
from tarry.core.lane import Lane
from tarry.core.model import Block, CostModel, Footprint

Memory = Mapping[str, str]


class Rule(ABC):
    """A policy at work on one stream."""

    theta: Fraction | None = None
    overruled = 0  # how often a guard has refused its advice

    @abstractmethod
    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        """The deadline before caps. The lane already holds the request."""

    def served(self, lane: Lane, batch: Batch) -> None:
        lane.memo = None

    def dropped(self, lane: Lane, now: int) -> None:  # noqa: B027
        """The scheduler forgets a lane whose `memo` outlived its last batch."""

    def memory(self) -> Memory:
        """What `Policy.start` needs after a restart. The journal stores it, so keys are forever."""
        return {}


class Policy(ABC):
    """A choice of rule. `str` spells it as the config does; the methods are for the scheduler."""

    @abstractmethod
    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule: ...


class EnvelopeRule(Rule):
    theta: Fraction

    def __init__(self, model: CostModel, theta: Fraction) -> None:
        self._model = model
        self.theta = theta
        self._over, self._under = theta.as_integer_ratio()

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        if lane.count == 1:
            # A batch that opens with the account ends no later, so one program serves both.
            shared = lane.optimum == lane.account.optimum
            lane.memo = lane.account if shared else self._model.block(now)
        block: Block = lane.memo
        if block is not lane.account:
            block.add(now, footprint)
        slack = block.optimum - block.service
        return block.opened + slack + block.service * self._over // self._under


@dataclass(frozen=True, init=False)
class Envelope(Policy):
    """DP-Envelope(θ): serve at a_s + D − (1 − θ)·C, rounded down to a microsecond."""

    theta: Fraction

    def __init__(self, theta: Fraction | float | str = 1) -> None:
        try:
            # Through text, so that 0.1 is one tenth; the exponent is what could make it slow.
            text = f"{theta:.17f}" if isinstance(theta, float) and theta < 1e-4 else str(theta)
            exact = None if "e" in text.lower() or len(text) > 64 else Fraction(text)
        except (ValueError, ZeroDivisionError):
            exact = None
        if exact is None or not 0 <= exact <= 1:
            raise ValueError(f"θ must be a number from 0 to 1, such as 0.5 or 1/3, not {theta!r}")
        object.__setattr__(self, "theta", exact)

    def __str__(self) -> str:
        return "envelope" if self.theta == 1 else f"envelope:{self.theta}"

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return EnvelopeRule(model, self.theta)


class _Timer(Policy, Rule):
    """A policy with no state is its own rule."""

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return self


@dataclass(frozen=True)
class Immediate(_Timer):
    """Serve at once. Only requests with the same time share a service."""

    def __str__(self) -> str:
        return "immediate"

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        return now


@dataclass(frozen=True)
class _Waiting(_Timer):
    wait: int

    def __post_init__(self) -> None:
        microseconds("wait", self.wait)

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}:{spell(self.wait)}"


class Window(_Waiting):
    """Serve `wait` microseconds after a batch's first request."""

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        return lane.opened + self.wait


class Debounce(_Waiting):
    """Serve `wait` microseconds after a batch's last request."""

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        return now + self.wait
