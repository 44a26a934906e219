"""The paper's randomized policy."""

import math
import random
from dataclasses import dataclass
from fractions import Fraction

from tarry.core.batch import Caps
from tarry.core.model import CostModel
from tarry.core.policies import EnvelopeRule, Memory, Policy, Rule


class _ShiftRule(EnvelopeRule):
    def memory(self) -> Memory:
        return {"shift": str(self.theta)}


@dataclass(frozen=True, kw_only=True)
class GlobalShift(Policy):
    """DP-Envelope(Θ), with one Θ for ever, drawn with density e^θ / (e − 1)."""

    seed: int | None = None

    def __str__(self) -> str:
        return "global-shift"

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        if self.seed is None and "shift" in memory:
            return _ShiftRule(model, Fraction(memory["shift"]))
        drawn = math.log1p(random.Random(self.seed).random() * (math.e - 1))
        return _ShiftRule(model, Fraction(round(drawn * 10**9), 10**9))
