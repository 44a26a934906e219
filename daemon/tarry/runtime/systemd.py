"""The sd_notify protocol. Outside systemd it does nothing."""

import os
import socket
from contextlib import suppress
from time import monotonic_ns


def notify(*assignments: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.settimeout(0.2)
        abstract = "\0" + address[1:] if address[0] == "@" else address
        channel.sendto("\n".join(assignments).encode(errors="replace"), abstract)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={monotonic_ns() // 1_000}")


def watchdog_interval() -> float | None:
    """Seconds between signs of life, if systemd is waiting for this process's."""
    timeout, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    if not timeout.isdecimal() or not int(timeout) or pid not in (None, str(os.getpid())):
        return None
    return int(timeout) / 4e6
