"""Track whether the scheduling loops are running, for /healthz and systemd's watchdog."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from tarry.runtime import systemd

STUCK_AFTER = 10.0  # seconds


class Heartbeat:
    """The time of each scheduling loop's last iteration."""

    def __init__(self) -> None:
        self._beats: dict[object, float] = {}
        self._interval = systemd.watchdog_interval()
        self._fed = 0.0

    @property
    def healthy(self) -> bool:
        return all(monotonic() - beat < STUCK_AFTER for beat in self._beats.values())

    @contextmanager
    def watching(self) -> Iterator[Callable[[], None]]:
        """Watch one loop. Yields the function that the loop must call in every iteration."""

        def beat() -> None:
            now = self._beats[beat] = monotonic()
            if self._interval is not None and now - self._fed >= self._interval and self.healthy:
                self._fed = now
                systemd.notify("WATCHDOG=1")

        self._beats[beat] = monotonic()
        try:
            yield beat
        finally:
            del self._beats[beat]
