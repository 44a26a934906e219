"""The paper's policies: DP-Envelope(θ), and global shift, which draws θ at random."""

import math
import random
from dataclasses import dataclass
from fractions import Fraction

from tarry.core.batch import Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.key_state import KeyState
from tarry.core.policies.base import Memory, Policy, Rule


class EnvelopeRule(Rule):
    """DP-Envelope(θ) for one stream."""

    theta: Fraction

    def __init__(self, model: CostModel, theta: Fraction) -> None:
        self._model = model
        self.theta = theta
        self._over, self._under = theta.as_integer_ratio()

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        block = state.block
        if block is None:
            # A batch that opens together with the account ends no later, so both share one block.
            shared = state.optimum == state.account.optimum
            block = state.block = state.account if shared else self._model.block(now)
        if block is not state.account:
            block.add(now, footprint)
        slack = block.optimum - block.service
        return block.opened + slack + block.service * self._over // self._under

    def inherit(self, state: KeyState, deadline: int) -> None:
        # This happens only if new costs were learned while the batch was open.
        self.surplus += state.cover.cost + max(deadline - state.deadline, 0)


@dataclass(frozen=True, init=False)
class Envelope(Policy):
    """DP-Envelope(θ): serve at a_s + D − (1 − θ)·C, rounded down to a microsecond."""

    theta: Fraction

    def __init__(self, theta: Fraction | float | str = 1) -> None:
        try:
            # Convert through text, so that 0.1 is one tenth. A large exponent could make this slow.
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


class _ShiftRule(EnvelopeRule):
    """An envelope whose drawn Θ outlasts a restart."""

    def memory(self) -> Memory:
        return {"shift": str(self.theta)}


@dataclass(frozen=True, kw_only=True)
class GlobalShift(Policy):
    """DP-Envelope(Θ), where Θ is drawn once, with density e^θ / (e − 1)."""

    seed: int | None = None

    def __str__(self) -> str:
        return "global-shift"

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        if self.seed is None and "shift" in memory:
            return _ShiftRule(model, Fraction(memory["shift"]))
        drawn = math.log1p(random.Random(self.seed).random() * (math.e - 1))
        return _ShiftRule(model, Fraction(round(drawn * 10**9), 10**9))
