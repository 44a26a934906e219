import ctypes
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "tarry",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("tarry")


def pytest_collection_modifyitems(items):
    """The tutorial mostly waits, so it starts first and overlaps with the other tests."""
    items.sort(key=lambda item: item.path.name != "test_tutorial.py")


@pytest.fixture(autouse=True, scope="session")
def _own_environment():
    """The caller's own Tarry and systemd settings must not reach the daemons under test."""
    for name in list(os.environ):
        if name.startswith(("TARRY_", "STATE_DIRECTORY", "NOTIFY_SOCKET", "WATCHDOG_")):
            del os.environ[name]


@pytest.fixture
def adopt_orphans():
    """Let a test reap what a daemon leaves: in a container with no init, nobody else will."""

    def adopt(on):
        pr_set_child_subreaper = 36
        if sys.platform == "linux":
            assert ctypes.CDLL(None).prctl(pr_set_child_subreaper, on, 0, 0, 0) == 0

    adopt(True)
    yield
    adopt(False)
