"""An event loop whose timers are not rounded up to the next millisecond."""

import asyncio
import select
import selectors

_SELECTABLE = 1024  # select() takes no higher descriptor


class _Selector(selectors.DefaultSelector):
    """A selector with a finer timeout.

    epoll counts in milliseconds. select() counts in microseconds, and can wait for epoll.
    """

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and (own := self.fileno()) < _SELECTABLE:
            select.select([own], [], [], timeout)
            timeout = 0
        return super().select(timeout)


def punctual_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_Selector())
