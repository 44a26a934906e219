"""An event loop whose timers are not rounded up to the next millisecond."""

import asyncio
import select
import selectors

_SELECTABLE = 1024  # select() cannot take a higher file descriptor.
_ROUNDING = 0.002  # seconds: the most that Python and epoll add to a timeout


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
