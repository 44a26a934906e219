"""The paper's dynamic program, computed without scanning earlier arrivals.

Let f(p) be the cost of the best schedule whose last batch starts at arrival p, so that D = min f.
Keep only the starts that can still win: f falls strictly along them, and the last is the best. The
difference between two neighbours begins as the idle time between two arrivals.

Using a resource of weight w again adds w to f for each start after its last use. This cancels up to
w of the differences since then, earliest first, and D grows by the amount cancelled. In short, idle
time is paid for by the resources that are used on both sides of it.

Each resource holds the `Gap` that follows its last use. A gap that is paid off is skipped from then
on, as in union-find, and so the work for an arrival does not grow with the batch.
docs/5-background/proofs.md has the proof.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable


class Gap:
    """Idle time that no resource has paid for yet. The newest gap has not ended."""

    __slots__ = ("end", "next", "unpaid")

    def __init__(self) -> None:
        self.unpaid = 0
        self.end = 0
        self.next: Gap | None = None

    def first_unpaid(self) -> "Gap":
        """Find the first gap from here on that is unpaid or has not ended, with path halving."""
        gap = self
        while not gap.unpaid and (following := gap.next):
            if following.unpaid or not following.next:
                return following
            gap.next = following.next
            gap = following.next
        return gap


class GapBlock(ABC):
    """A block of any model that is a setup cost plus weighted resources."""

    __slots__ = (
        "_ended", "_latest", "_made", "_newest", "_setup", "_unpaid", "opened", "optimum",
        "pieces", "service",
    )  # fmt: skip

    def __init__(self, now: int, setup: int) -> None:
        self.opened = self._latest = now
        self._setup = setup
        self.service = self.optimum = self.pieces = 0
        self._newest = Gap()
        self._ended: list[Gap] = []
        self._made = 0  # gaps ended since the last pruning
        # The total unpaid time. While it is 0, using a resource again changes nothing.
        self._unpaid = 0

    def last_start(self) -> int:
        ended = self._ended
        while ended and not ended[-1].unpaid:
            ended.pop()
        return ended[-1].end if ended else self.opened

    @abstractmethod
    def _last_uses(self) -> Iterable[Gap]:
        """The gap after each resource's last use."""

    def _arrive(self, now: int) -> Gap:
        """Account for the idle time up to `now`. Returns the gap that follows this arrival."""
        idle, self._latest = now - self._latest, now
        if idle <= self._setup:  # every request uses the setup, so it pays first
            self.optimum += idle
            return self._newest
        self.optimum += self._setup
        if self._made > 2 * self.pieces + 8:
            self._prune()
        gap = self._newest
        gap.unpaid, gap.end = idle - self._setup, now
        gap.next = self._newest = Gap()
        self._unpaid += gap.unpaid
        self._ended.append(gap)
        self._made += 1
        return self._newest

    def _reuse(self, gap: Gap, weight: int) -> None:
        """Pay up to `weight` of the idle time from `gap` on, earliest first."""
        if not gap.unpaid:
            gap = gap.first_unpaid()
        left = weight
        while gap.next:
            if left <= gap.unpaid:
                gap.unpaid, left = gap.unpaid - left, 0
                break
            gap.unpaid, left = 0, left - gap.unpaid
            gap = gap.next if gap.next.unpaid else gap.first_unpaid()
        self.optimum += weight - left
        self._unpaid -= weight - left

    def _prune(self) -> None:
        """Merge gaps that have no last use between them, since every resource reaches both or
        neither.

        This keeps memory proportional to the number of resources, not to the number of requests.
        """
        last_uses = {gap.first_unpaid() for gap in self._last_uses()}
        kept: list[Gap] = []
        for gap in self._ended:
            if not gap.unpaid:
                continue
            if gap in last_uses or not kept:
                kept.append(gap)
            else:
                kept[-1].unpaid += gap.unpaid
                kept[-1].end = gap.end
        for gap, following in zip(kept, [*kept[1:], self._newest], strict=False):
            gap.next = following
        self._ended, self._made = kept, 0
