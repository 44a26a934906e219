import os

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


@pytest.fixture(autouse=True, scope="session")
def _own_environment():
    """The caller's own Tarry and systemd settings must not reach the daemons under test."""
    for name in list(os.environ):
        if name.startswith(("TARRY_", "STATE_DIRECTORY", "NOTIFY_SOCKET", "WATCHDOG_")):
            del os.environ[name]
