"""Find the programs that tests run, give them ports, and wait for them."""

import fcntl
import functools
import os
import random
import shutil
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

_SBIN = ["/usr/local/sbin", "/usr/sbin", "/sbin", "/opt/homebrew/sbin"]
_PORTS = range(20000, 32000)  # below the ports that kernels give to outgoing connections
_given = set()


def require(name):
    """The path of a program. Without it the test is skipped, or fails if CI is set."""
    if found := shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *_SBIN])):
        return found
    return absent(name)


def absent(name):
    """Skip the test because `name` is missing, or fail it if CI is set."""
    if os.environ.get("CI"):
        pytest.fail(f"{name} is not installed, and CI must run every test", pytrace=False)
    pytest.skip(f"{name} is not installed")


def free_port():
    """A loopback port that no other test process gets while this one lives, even if unbound."""
    for port in random.SystemRandom().sample(_PORTS, 500):
        if port in _given:
            continue
        try:
            fcntl.lockf(_claims(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
            with socket.socket() as trial:
                trial.bind(("127.0.0.1", port))
        except OSError:
            continue
        _given.add(port)
        return port
    raise RuntimeError("no free port")


@functools.cache
def _claims():
    """One file for all test processes. Each claims a port by locking that byte of it."""
    path = Path(tempfile.gettempdir()) / f"tarry-ports-{os.getuid()}"
    return os.open(path, os.O_CREAT | os.O_WRONLY, 0o600)


def listening(port):
    """Whether something accepts connections on this loopback port."""
    with socket.socket() as trial:
        return trial.connect_ex(("127.0.0.1", port)) == 0


def gone(processes):
    """Whether all these psutil processes have ended."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            # It shows as a zombie once its main thread ends; the others still hold its sockets.
            if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                return False
    return True


def wait_for(condition, timeout=30):
    """Poll `condition()` until it is truthy, and return that value."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"still {value!r} after {timeout} s")
        time.sleep(0.01)
    return value
