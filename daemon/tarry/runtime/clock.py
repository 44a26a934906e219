"""The daemon's clock. Stamps and deadlines are monotonic; the times that users see are not."""

from collections.abc import Awaitable, Callable
from time import monotonic_ns, time_ns

from tarry.core.durations import SECOND

TOLERANCE = SECOND // 2  # a smaller difference from the wall clock is left alone
RECHECK = 30 * SECOND  # how soon a step of a database's clock is noticed


class Clock:
    """A clock in microseconds that never steps, and its `skew` from the wall clock.

    A stamp plus `skew` is the wall clock's time. So a step of the wall clock, or a suspend, changes
    the skew and moves no deadline.
    """

    def __init__(self, wall: int, last_stamp: int = 0, last_skew: int = 0) -> None:
        """Go on from the journal's last stamp, by as long as the wall clock says has passed."""
        start = max(wall - last_skew, last_stamp + 1)
        self.skew = wall - start
        self._last_skew = last_skew
        self._offset = start - monotonic_ns() // 1_000
        self._checked, self._own_skew = start, time_ns() // 1_000 - start

    @property
    def stepped(self) -> int:
        """The sum of this run's steps. A start behind the journal's last commit counts as one."""
        return self.skew - self._last_skew

    def now(self) -> int:
        return self._offset + monotonic_ns() // 1_000

    async def update_skew(self, wall_time: Callable[[], Awaitable[int]]) -> int:
        """Bring `skew` up to date, and give the step, or 0.

        `wall_time` may ask a database, so it is called seldom unless this machine's clock steps.
        """
        before = self.now()
        own_skew = time_ns() // 1_000 - before
        if abs(own_skew - self._own_skew) <= TOLERANCE and before - self._checked < RECHECK:
            return 0
        self._checked, self._own_skew = before, own_skew
        wall = await wall_time()
        # It was read at some moment of the wait. Take the moment that makes the step least.
        step = min(max(self.skew, wall - self.now()), wall - before) - self.skew
        if abs(step) <= TOLERANCE:
            return 0
        self.skew += step
        return step
