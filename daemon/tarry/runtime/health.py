"""Reports the daemon's health to /healthz and to systemd.

`Heartbeat` tracks whether the scheduling loops are running. The functions send messages in
systemd's sd_notify protocol, and do nothing outside systemd.
"""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic, monotonic_ns

STUCK_AFTER = 10.0  # seconds


def notify_systemd(*assignments: str) -> None:
    """Send assignments such as "READY=1" in one message. Errors are ignored."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):  # This is a socket in Linux's abstract namespace.
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.settimeout(0.2)
        channel.sendto("\n".join(assignments).encode(errors="replace"), address)


def notify_reloading() -> None:
    notify_systemd("RELOADING=1", f"MONOTONIC_USEC={monotonic_ns() // 1_000}")


def extend_timeout(seconds: float) -> None:
    """Ask systemd to allow the current stop at least this much more time."""
    notify_systemd(f"EXTEND_TIMEOUT_USEC={round(seconds * 1e6)}")


def watchdog_interval() -> float | None:
    """The seconds between watchdog messages, or None if systemd expects none from this process."""
    timeout = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID")
    if not timeout.isdecimal() or not int(timeout) or watched not in (None, str(os.getpid())):
        return None
    return int(timeout) / 1e6 / 4


class Heartbeat:
    """The time of each scheduling loop's last iteration."""

    def __init__(self) -> None:
        self._beats: dict[object, float] = {}
        self._interval = watchdog_interval()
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
                notify_systemd("WATCHDOG=1")

        self._beats[beat] = monotonic()
        try:
            yield beat
        finally:
            del self._beats[beat]
