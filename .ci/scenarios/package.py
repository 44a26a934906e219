"""The Debian package under a real systemd. .ci/package builds it and runs this file."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.support.machine import Machine
from tests.support.programs import wait_for

ROOT = Path(__file__).parents[2]
CONFIG = "/etc/tarry/tarry.toml"
JOURNAL = "/var/lib/private/tarry/journal.db"
# A batch of this stream stays pending until its second request arrives.
PAIRS = """
[streams.pairs]
subscribe = "pairs/+"
run = ["sh", "-c", "cat >>/var/lib/tarry/served"]
policy = "window:1h"
max_wait = "1h"
max_requests = 2
"""


class Debian(Machine):
    """A copy of the base system, with the two packages in /packages."""

    def __init__(self, folder):
        super().__init__(folder)
        self.mounts = {"/packages": os.environ["PACKAGES"]}

    def _furnish(self):
        subprocess.run(["cp", "-a", os.environ["BASE"], self.root], check=True)
        booted = "[Unit]\nRequires=basic.target\nAfter=basic.target\n"
        self.write("/etc/systemd/system/booted.target", booted)

    def apt(self, arguments):
        return self.run(f"cd /packages; apt --yes {arguments} 2>&1 </dev/null")

    def has(self, path):
        return os.path.lexists(self.root / path.lstrip("/"))

    def send(self, topic):
        wait_for(lambda: self.run(f"tarry status -c {CONFIG} >/dev/null && echo ready", False), 90)
        self.run(f"tarry send -c {CONFIG} {topic}")

    def wait_until_pending(self):
        def pending():
            status = json.loads(self.run(f"tarry status -c {CONFIG} --json"))
            return status["streams"]["pairs"]["pending"]

        assert wait_for(pending, 60) == 1

    def served(self):
        """The topics of the one command that the pairs stream has run."""
        command = wait_for(lambda: self.run("cat /var/lib/tarry/served", check=False), 60)
        return [request["topic"] for request in json.loads(command)["requests"]]


@pytest.fixture
def machine(tmp_path):
    with Debian(tmp_path) as machine:
        yield machine
        assert "Traceback" not in machine.log, machine.log


@pytest.mark.timeout(600)
def test_install_upgrade_remove_and_purge(machine):
    machine.apt("install ./first/tarry_*.deb")
    assert machine.show("ActiveState") == "inactive"
    machine.run("systemctl enable --now tarry")
    machine.run(f"tarry watch -c {CONFIG} >/root/commands 2>/dev/null &")

    def command_seen():  # The watcher may not have subscribed yet, so keep sending.
        machine.send("requests/hello")
        return machine.run("head -n 1 /root/commands")

    assert json.loads(wait_for(command_seen, 90))["requests"][0]["topic"] == "requests/hello"

    # The package's other contents.
    assert "ExecStart=/usr/lib/tarry/bin/tarry run" in machine.run("tarry files tarry.service")
    assert machine.run("tarry files tarry.service 2>&1 >/dev/null") == ""
    complete = "COMP_WORDS=(tarry sta); COMP_CWORD=1; _tarry_completion tarry; echo $COMPREPLY"
    script = f". /usr/share/bash-completion/completions/tarry; {complete}"
    assert machine.run(f"bash -c '{script}'") == "status"
    for page in (ROOT / "docs").rglob("*.md"):
        assert machine.has(f"/usr/share/doc/tarry/{page.relative_to(ROOT)}")
    assert machine.run("dpkg --verify tarry") == ""

    # An upgrade keeps the config and the pending batch, and restarts the service.
    config = f"{machine.run(f'cat {CONFIG}')}\n{PAIRS}".strip()
    machine.write(CONFIG, config)
    machine.run("systemctl restart tarry")
    machine.send("pairs/before")
    machine.wait_until_pending()
    old_process = machine.show("MainPID")
    machine.apt("install ./upgrade/tarry_*.deb")
    assert machine.show("MainPID") not in (old_process, "0")
    assert machine.run(f"cat {CONFIG}") == config
    machine.send("pairs/after")
    assert machine.served() == ["pairs/before", "pairs/after"]

    # Removal stops the service, and keeps the config and the state.
    machine.apt("remove tarry")
    assert machine.show("ActiveState") == "inactive"
    assert not machine.has("/usr/lib/tarry") and not machine.has("/usr/bin/tarry")
    assert machine.has(JOURNAL) and machine.run(f"cat {CONFIG}") == config

    # A purge deletes both, but not the administrator's own files.
    machine.write("/etc/tarry/environment", "")
    machine.apt("purge tarry")
    left = machine.run("find /etc /usr /var -name '*tarry*' ! -path '/var/log/*'; ls /etc/tarry")
    assert left.split() == ["/etc/tarry", "environment"]


@pytest.mark.timeout(600)
def test_moving_from_an_install_under_opt_keeps_the_config_and_the_pending_batch(machine):
    machine.write(CONFIG, PAIRS)
    machine.run("""
        cp -a /packages/unpacked/usr/lib/tarry /opt/tarry
        sed -i 1s,/usr/lib/,/opt/, /opt/tarry/bin/tarry
        ln -s /opt/tarry/bin/tarry /usr/local/bin/
        tarry files tarry.service >/etc/systemd/system/tarry.service
        systemctl enable --now tarry
    """)
    assert "/opt/tarry/bin/tarry" in machine.show("ExecStart")
    machine.send("pairs/before")
    machine.wait_until_pending()

    said = machine.apt("install ./first/tarry_*.deb")
    assert "/etc/systemd/system/tarry.service overrides" in said
    machine.run("""
        systemctl disable --now tarry
        rm /etc/systemd/system/tarry.service /usr/local/bin/tarry
        systemctl enable --now tarry
        rm -r /opt/tarry
    """)
    assert "/usr/bin/tarry" in machine.show("ExecStart")
    machine.send("pairs/after")
    assert machine.served() == ["pairs/before", "pairs/after"]
