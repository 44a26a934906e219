import os
import socket
import sys

import pytest

from tarry.runtime import health


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(health, "monotonic", lambda: now[0])
    return now


def test_one_stuck_loop_starves_the_watchdog_though_another_turns(monkeypatch, clock):
    fed = []
    monkeypatch.setenv("WATCHDOG_USEC", "8000000")
    monkeypatch.setattr(health, "notify_systemd", lambda _: fed.append(clock[0]))
    heart = health.Heartbeat()
    with heart.watching() as beat:
        with heart.watching():
            for _ in range(20):
                clock[0] += 1
                beat()
            assert (fed, heart.healthy) == ([101, 103, 105, 107, 109], False)
        beat()
        assert (fed[5:], heart.healthy) == ([120], True)


@pytest.mark.parametrize(
    ("timeout", "pid", "interval"),
    [("30000000", os.getpid(), 7.5), ("30000000", -1, None), ("0", os.getpid(), None)],
    ids=["ours", "another's", "off"],
)
def test_only_our_own_watchdog_is_fed(monkeypatch, timeout, pid, interval):
    monkeypatch.setenv("WATCHDOG_USEC", timeout)
    monkeypatch.setenv("WATCHDOG_PID", str(pid))
    assert health.watchdog_interval() == interval


@pytest.mark.skipif(sys.platform != "linux", reason="abstract sockets are Linux's")
def test_a_notification_reaches_an_abstract_socket_and_survives_its_absence(monkeypatch):
    name = f"tarry-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    health.notify_systemd("STOPPING=1")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(f"\0{name}")
        health.notify_systemd("READY=1")
        assert channel.recv(100, socket.MSG_DONTWAIT) == b"READY=1"
