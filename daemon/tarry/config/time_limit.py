"""A time limit on a user's cost function, which runs on the daemon's only loop."""

import signal
import threading
from collections import Counter

from tarry.core.costs.evaluate import CostFunction, NoAnswerError

TICK = 0.05  # seconds. Ticks are counted, not time, so that a suspended process blames no request
LIMIT = 100  # ticks for one call
# Once it has overrun, a function gets this many times its slowest answer, or a flood of such
# requests would take LIMIT each.
_MARGIN = 5


class _Overrun(BaseException):
    """Raised inside the function, and past any `except Exception` of its own."""


class TimeLimited:
    """A cost function that an alarm signal interrupts. Only the main thread can have one."""

    def __init__(self, function: CostFunction) -> None:
        self._function = function
        self._limit = LIMIT
        self._slowest = 0
        self._ticks: int | None = None  # of the call that is running

    def __call__(self, requests: Counter[str]) -> object:
        if threading.current_thread() is not threading.main_thread():
            return self._function(requests)
        handler = signal.signal(signal.SIGALRM, self._tick)
        timer = signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
        try:
            return self._timed(requests)
        except _Overrun:
            self._limit = min(_MARGIN * (self._slowest + 1), LIMIT)
            raise NoAnswerError("the cost function gave no answer within its time limit") from None
        finally:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, handler)

    def _timed(self, requests: Counter[str]) -> object:
        self._ticks = 0
        try:
            answer = self._function(requests)
            self._slowest = max(self._slowest, self._ticks)
            return answer
        finally:
            self._ticks = None

    def _tick(self, *_: object) -> None:
        if self._ticks is not None:
            self._ticks += 1
            if self._ticks >= self._limit:
                raise _Overrun
