"""The README's example on emulated arm64. .ci/arm64 installs it and runs this file."""

import os
import re
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.support.clients import Client
from tests.support.daemon import Daemon
from tests.support.programs import wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"
PYTHON = ("env", f"PYTHONPATH={os.environ['ARM_PACKAGES']}", os.environ["ARM_PYTHON"])
# The build notes its command's id, and then waits for the test to let it finish.
MAKEFILE = """
build:
\techo $$TARRY_COMMAND_ID >>started
\tuntil [ -e finish ]; do sleep 0.1; done
"""


@pytest.mark.timeout(600)
def test_a_build_that_kill_9_interrupts_is_run_again(tmp_path):
    probe = "import msgspec, platform; print(platform.machine())"
    assert subprocess.check_output([*PYTHON, "-c", probe], text=True) == "aarch64\n"

    config = (EXAMPLES / "site.toml").read_text()
    daemon = Daemon(tmp_path, config, command=(*PYTHON, "-m", "tarry"))
    site = daemon.folder / "site"
    site.mkdir()
    (site / "Makefile").write_text(MAKEFILE)
    (site / "started").touch()

    def started():
        return (site / "started").read_text().split()

    def emulated_brokers():
        children = psutil.Process(daemon.process.pid).children()
        commands = (" ".join(child.cmdline()) for child in children)
        return [it for it in commands if re.match("qemu-aarch64 .*nats-server", it)]

    with daemon:
        assert emulated_brokers()
        with Client(daemon.port) as client:
            client.publish("site/changed/blog")
        [command] = wait_for(started, 120)
        daemon.kill()

        daemon.start()
        wait_for(lambda: len(started()) > 1, 120)
        (site / "finish").touch()
        wait_for(lambda: daemon.status()["streams"]["site"]["deliveries"]["done"] == 1, 120)
        assert started() == [command, command]
        assert daemon.stop() == 0
