"""Advice: how long to wait, judged by the traffic so far. It promises nothing; the guard does."""

import re
from fractions import Fraction

from tarry.core.batch import Caps
from tarry.core.lane import Lane
from tarry.core.model import CostModel, Footprint
from tarry.core.policies import Memory
from tarry.core.timers import Paces, Timer
from tarry.core.trials import HORIZON, SHARES, Trials, patience

# The stored format. A new meaning takes a new number, and what cannot be read is learned again.
_SHARE = "advice.1.share"  # the leading way's share: "1/4"
_TIMERS = "advice.1.timers"  # each pace and its wait in microseconds: "0:0 17:92000"
_TIMER = re.compile(r"([0-9]{1,2}):([0-9]{1,16})")

_SMOOTHING = 1 / 64  # the newest request's share in the running means


class Advice:
    def __init__(self, model: CostModel, caps: Caps, memory: Memory) -> None:
        ways = {str(share): way for way, share in enumerate(SHARES)}
        self._trials = Trials(model, caps, leader=ways.get(memory.get(_SHARE, ""), 0))
        self._paces = Paces()
        self._pooled = Timer()
        self._timers = {
            int(found[1]): Timer(self._pooled, remembered=int(found[2]))
            for found in map(_TIMER.fullmatch, memory.get(_TIMERS, "").split())
            if found
        }
        self._mean_wait = self._mean_service = 0.0

    @property
    def theta(self) -> Fraction:
        """The wait that was advised of late, as a share of the batch's service cost."""
        if not self._mean_service:
            return SHARES[self._trials.leader]
        return Fraction(round(1000 * self._mean_wait / self._mean_service), 1000)

    def deadline(self, lane: Lane, now: int, footprint: Footprint) -> int:
        service = lane.cover.cost
        pace = self._paces.arrive(lane.key, now, HORIZON * max(service, self._mean_service))
        timer = self._timers.get(pace) or self._timers.setdefault(pace, Timer(self._pooled))
        timed = (self._pooled.wait or 0) if timer.wait is None else timer.wait
        self._trials.add(lane.key, now, footprint, timer, timed)
        wait = patience(self._trials.leader, timed, service)
        self._mean_wait += (wait - self._mean_wait) * _SMOOTHING
        self._mean_service += (service - self._mean_service) * _SMOOTHING
        return now + wait

    def memory(self) -> Memory:
        waits = ((pace, timer.wait) for pace, timer in sorted(self._timers.items()))
        return {
            _SHARE: str(SHARES[self._trials.leader]),
            _TIMERS: " ".join(f"{pace}:{wait}" for pace, wait in waits if wait is not None),
        }
