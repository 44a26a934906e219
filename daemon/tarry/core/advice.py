"""Advice: run several θ on paper, and follow the cheapest of late."""

from collections.abc import Hashable
from fractions import Fraction

from tarry.core.batch import Caps
from tarry.core.lane import Lane
from tarry.core.model import Block, CostModel, Footprint
from tarry.core.policies import Memory

_EIGHTHS = (8, 4, 2, 1, 0)
_DECAY = 0.999
_KEYS = 256


class Advice:
    def __init__(self, model: CostModel, caps: Caps, memory: Memory) -> None:
        self._model = model
        self._scores = dict.fromkeys(_EIGHTHS, 0.0)
        self._papers: dict[Hashable, dict[int, Block]] = {}
        self.theta = Fraction(1)

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        if len(self._papers) >= _KEYS:
            self._papers.clear()
        papers = self._papers.setdefault(lane.key, {})
        for eighths, score in self._scores.items():
            block = papers.get(eighths)
            if block is None or now > _deadline(block, eighths):
                block = papers[eighths] = self._model.block(now)
            before = block.optimum + block.service * eighths / 8
            block.add(now, footprint)
            after = block.optimum + block.service * eighths / 8
            self._scores[eighths] = score * _DECAY + after - before
        leader = min(self._scores, key=self._scores.__getitem__)
        self.theta = Fraction(leader, 8)
        return _deadline(papers[leader], leader)

    def memory(self) -> Memory:
        return {}


def _deadline(block: Block, eighths: int) -> int:
    return block.opened + block.optimum - block.service + block.service * eighths // 8
