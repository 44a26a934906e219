"""Trials: a sample of keys is batched on paper in several ways, to see which costs least.

A learned wait looks one request ahead. A batch that covers much is worth more than that, since many
later requests may share its service. So each way takes that wait, or its own share of the
batch's service cost if that is longer.
"""

from collections import OrderedDict
from collections.abc import Hashable
from fractions import Fraction

from tarry.core.batch import Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.limits import KEY_PIECES
from tarry.core.policies.adaptive.waits import LearnedWait

SHARES = (Fraction(1), Fraction(1, 4), Fraction(1, 16), Fraction(0))
HORIZON = 8  # a key is idle once it has been silent for this many service costs
TRIED_KEYS = 256

_WAIT_ALONE = SHARES.index(Fraction(0))
_RATIOS = [share.as_integer_ratio() for share in SHARES]
_DECAY = 0.999  # of old costs, with each request
_WARM_UP = 16  # requests before the costs are believed
_TURN = 256  # requests after which a key gives up its place, if there is none to spare


def patience(way: int, learned: int, service: int) -> int:
    """How long to wait after the last request of a batch whose service costs `service`."""
    over, under = _RATIOS[way]
    least = service * over // under
    return learned if learned > least else least


class _Paper:
    """A batch that is never served."""

    __slots__ = ("count", "cover", "deadline", "opened")

    def __init__(self, model: CostModel, now: int) -> None:
        self.opened = self.deadline = now
        self.cover = model.cover()
        self.count = 0


class _Trial:
    """One key's batches, one for each way."""

    __slots__ = ("idle_at", "last", "learned", "papers", "pieces", "requests")

    def __init__(self, model: CostModel, now: int) -> None:
        self.papers = [_Paper(model, now) for _ in SHARES]
        self.last = self.idle_at = now
        self.learned: LearnedWait | None = None  # the one that is running
        self.pieces = self.requests = 0


class Trials:
    """The keys on trial, and what each way has cost them."""

    def __init__(self, model: CostModel, caps: Caps, leader: int) -> None:
        self.leader = leader  # the cheapest way of late, as an index into SHARES
        self._model = model
        self._caps = caps
        self._costs = [0.0] * len(SHARES)
        self._trials: OrderedDict[Hashable, _Trial] = OrderedDict()
        self._pieces = self._requests = 0

    def add(
        self, key: Hashable, now: int, footprint: Footprint, learned: LearnedWait, wait: int
    ) -> None:
        """Learn from a request, if its key is on trial or there is room for it."""
        trial = self._trials.get(key) or self._admit(key, now)
        if trial is None:
            return
        gap, running = now - trial.last, trial.learned
        saving = self._batch(trial, now, footprint, wait)
        if running and gap and now <= trial.idle_at:
            running.end(gap, saving)
        if gap or not running:  # requests with one stamp share one wait
            learned.start()
            trial.learned = learned
        trial.last, trial.idle_at = now, now + HORIZON * trial.papers[0].cover.cost

        self._requests += 1
        if self._requests > _WARM_UP:
            self.leader = self._costs.index(min(self._costs))
        trial.requests += 1
        if (
            (trial.requests > _TURN and len(self._trials) == TRIED_KEYS)
            or trial.pieces > len(SHARES) * self._model.max_pieces
            or self._pieces > len(SHARES) * KEY_PIECES
        ):
            self._dismiss(key)

    def _batch(self, trial: _Trial, now: int, footprint: Footprint, wait: int) -> int:
        """Charge each way for the request, as if no more will come.

        Returns what it saves by joining the batch that the learned wait alone made, in time or not.
        """
        papers, costs = trial.papers, self._costs
        max_wait, max_requests = self._caps.max_wait, self._caps.max_requests
        saving = pieces = 0
        for way, paper in enumerate(papers):
            cover = paper.cover
            before = cover.cost if paper.count else 0
            joins = now <= paper.deadline and paper.count != max_requests
            if way == _WAIT_ALONE:
                cover.add(footprint)
                saving = footprint.cost - (cover.cost - before)
            elif joins:
                cover.add(footprint)
            if not joins:
                paper = papers[way] = _Paper(self._model, now)
                cover, before = paper.cover, 0
                cover.add(footprint)
            paper.count += 1
            deadline = now + patience(way, wait, cover.cost)
            if paper.count == max_requests:
                deadline = now
            elif max_wait is not None and deadline > paper.opened + max_wait:
                deadline = paper.opened + max_wait
            costs[way] = costs[way] * _DECAY + (deadline - paper.deadline + cover.cost - before)
            paper.deadline = deadline
            pieces += cover.pieces
        self._pieces += pieces - trial.pieces
        trial.pieces = pieces
        return saving

    def _admit(self, key: Hashable, now: int) -> _Trial | None:
        trials = self._trials
        for _ in range(min(len(trials), 2)):  # look at each in turn, to dismiss the idle
            other, trial = next(iter(trials.items()))
            if now > trial.idle_at:
                self._dismiss(other)
            else:
                trials.move_to_end(other)
        if len(trials) == TRIED_KEYS:
            return None
        trial = trials[key] = _Trial(self._model, now)
        return trial

    def _dismiss(self, key: Hashable) -> None:
        self._pieces -= self._trials.pop(key).pieces
