"""The daemon's clock, in microseconds since 1970."""

from time import monotonic_ns


class Clock:
    """A clock that is set once, and then monotonic: a step of the wall clock moves no deadline."""

    def __init__(self, start: int) -> None:
        self._offset = start - monotonic_ns() // 1_000

    def now(self) -> int:
        return self._offset + monotonic_ns() // 1_000
