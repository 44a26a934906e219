"""The daemon's clock, and an event loop whose timers are not rounded up to a millisecond.

Timestamps and deadlines are monotonic. Only the times that users see follow the wall clock.
"""

import asyncio
import select
import selectors
from collections.abc import Awaitable, Callable
from time import monotonic_ns, time_ns

from tarry.core.durations import SECOND

TOLERANCE = SECOND // 2  # A smaller difference from the wall clock is ignored.
RECHECK = 30 * SECOND  # how often to check for a step of the database's clock

_SELECTABLE = 1024  # select() cannot take a higher file descriptor.
_ROUNDING = 0.002  # seconds: the most that Python and epoll add to a timeout


class Clock:
    """A monotonic clock in microseconds, and its `skew` from the wall clock.

    A timestamp plus `skew` is the wall-clock time. A step of the wall clock, or a suspend, changes
    the skew and moves no deadline.
    """

    def __init__(self, wall: int, last_stamp: int = 0, last_skew: int = 0) -> None:
        """Continue from the journal's last timestamp, plus the wall-clock time that has passed."""
        start = max(wall - last_skew, last_stamp + 1)
        self.skew = wall - start
        self._last_skew = last_skew
        self._offset = start - monotonic_ns() // 1_000
        self._checked, self._own_skew = start, time_ns() // 1_000 - start

    @property
    def stepped(self) -> int:
        """The sum of the wall clock's steps in this run, in microseconds.

        Starting at a time before the journal's last commit counts as a step.
        """
        return self.skew - self._last_skew

    def now(self) -> int:
        return self._offset + monotonic_ns() // 1_000

    async def update_skew(self, wall_time: Callable[[], Awaitable[int]]) -> int:
        """Update `skew`, and return the size of the wall clock's step, or 0.

        `wall_time` may query a database, so it is called rarely unless this machine's clock steps.
        """
        before = self.now()
        own_skew = time_ns() // 1_000 - before
        if abs(own_skew - self._own_skew) <= TOLERANCE and before - self._checked < RECHECK:
            return 0
        self._checked, self._own_skew = before, own_skew
        wall = await wall_time()
        # The wall clock was read at some point during the await. Assume the smallest step.
        step = min(max(self.skew, wall - self.now()), wall - before) - self.skew
        if abs(step) <= TOLERANCE:
            return 0
        self.skew += step
        return step


class _Selector(selectors.DefaultSelector):
    """A selector with a more precise timeout.

    epoll's timeout is in milliseconds. select()'s is in microseconds, and select() can wait on the
    epoll descriptor. That takes two system calls, so we use it only for the end of a wait.
    """

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and timeout > 2 * _ROUNDING:
            timeout -= _ROUNDING  # The loop will call again for the rest.
        elif timeout and (own := self.fileno()) < _SELECTABLE:
            select.select([own], [], [], timeout)
            timeout = 0
        return super().select(timeout)


def punctual_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_Selector())
