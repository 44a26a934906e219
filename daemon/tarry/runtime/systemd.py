"""Messages to systemd, in the sd_notify protocol. Outside systemd, nothing is sent."""

import os
import socket
from contextlib import suppress
from time import monotonic_ns


def notify(*assignments: str) -> None:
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
    notify("RELOADING=1", f"MONOTONIC_USEC={monotonic_ns() // 1_000}")


def extend_timeout(seconds: float) -> None:
    """Ask systemd to allow the current stop at least this much more time."""
    notify(f"EXTEND_TIMEOUT_USEC={round(seconds * 1e6)}")


def watchdog_interval() -> float | None:
    """The seconds between watchdog messages, or None if systemd expects none from this process."""
    timeout = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID")
    if not timeout.isdecimal() or not int(timeout) or watched not in (None, str(os.getpid())):
        return None
    return int(timeout) / 1e6 / 4
