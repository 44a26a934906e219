"""The unit as it is shipped, under a real systemd."""

import json
import re
from pathlib import Path

import pytest

from tests.support.daemon import stream
from tests.support.machine import Machine
from tests.support.programs import wait_for

PAGES = Path(__file__).parents[2] / "docs" / "3-operate"
MANUAL = "".join((PAGES / it).read_text() for it in ("systemd-and-containers.md", "upgrading.md"))
CONFIG = "/etc/tarry/tarry.toml"
DROP_IN = "/etc/systemd/system/tarry.service.d/override.conf"
BUILDS = """
[webhook]
listen = "127.0.0.1:9884"
token_file = "/etc/credstore/tarry.webhook-token"

[streams.site]
subscribe = "site/#"
run = ["sh", "-c", "env >>/srv/site/log && exec sleep 600"]
policy = "immediate"
max_wait = "1m"
"""


@pytest.fixture
def machine(tmp_path):
    with Machine(tmp_path) as machine:
        yield machine
        assert "Traceback" not in machine.log, machine.log


def example(heading, language):
    return re.search(rf"^#+ {heading}\n.*?```{language}\n(.*?)```", MANUAL, re.M | re.S)[1]


def http(machine, port, request, header="Accept: */*"):
    """The whole answer. It is empty while nothing listens."""
    write = rf'printf "{request} HTTP/1.0\r\n{header}\r\n\r\n"'
    ask = f"exec 3<>/dev/tcp/127.0.0.1/{port}; {write} >&3; cat <&3"
    return machine.run(f"bash -ec '{ask}'", check=False)


def status(machine):
    return json.loads(http(machine, 9883, "GET /api/status").partition("\n\n")[2] or "{}")


def ready(machine):
    wait_for(lambda: status(machine).get("ready"), 60)


def send(machine, topic):
    machine.run(f"tarry send -c {CONFIG} {topic}")


def pending(machine):
    return status(machine)["streams"]["s"]["pending"]


def processes(machine):
    """The names of all that runs as the service."""
    group = "/sys/fs/cgroup/system.slice/tarry.service/cgroup.procs"
    return machine.run(f"for id in $(cat {group}); do cat /proc/$id/comm; done", False).split()


def test_a_whole_life_with_a_password_that_only_root_can_read(machine):
    login = '[broker]\nusername = "u"\npassword_file = "/etc/credstore/tarry.broker-password"\n'
    machine.write("/etc/credstore/tarry.broker-password", "sesame\n", 0o600)
    machine.write(CONFIG, login + stream(setup="1h"))
    machine.run("systemctl start tarry")
    first = machine.show("MainPID")
    assert machine.run(f"stat -c %u /proc/{first}") != "0"
    assert machine.run("stat -c %a /var/lib/private/tarry/journal.db") == "600"
    ready(machine)
    send(machine, "in/s/eu/a")
    wait_for(lambda: pending(machine) == 1)

    machine.write(CONFIG, login + stream(setup="1h") + stream("new"))
    machine.run("systemctl reload tarry")
    wait_for(lambda: "new" in status(machine)["streams"])
    assert machine.show("MainPID") == first

    machine.run(f"kill -9 {first}")
    wait_for(lambda: machine.show("NRestarts") == "1", 12)  # sooner than TimeoutStopSec
    ready(machine)
    assert (pending(machine), processes(machine).count("nats-server")) == (1, 1)

    machine.run("cd /root\n" + example("Backup", "sh") + example("Restore", "sh"))
    ready(machine)
    assert pending(machine) == 1

    machine.run("systemctl stop tarry")
    assert (machine.show("Result"), machine.show("ExecMainStatus")) == ("success", "0")
    assert not processes(machine) and "sesame" not in machine.log


def test_the_manual_s_first_start_and_the_watchdog_s_restart_of_a_frozen_daemon(machine):
    machine.write(DROP_IN, "[Service]\nWatchdogSec=6s\nTimeoutAbortSec=1s\n")
    machine.run("systemctl daemon-reload")
    machine.run(f"tarry init {CONFIG}\n" + example("Configure and start", "sh"))
    fed = machine.show("WatchdogTimestampMonotonic")
    wait_for(lambda: machine.show("WatchdogTimestampMonotonic") != fed)
    machine.run(f"kill -STOP {machine.show('MainPID')}")
    wait_for(lambda: machine.show("NRestarts") == "1")
    assert "Failed with result 'watchdog'" in machine.log
    ready(machine)


def test_a_webhook_starts_a_program_which_is_confined_and_ends_with_the_daemon(machine):
    def attempts():
        return re.findall("TARRY_COMMAND_ID=(.*)", machine.run("cat /srv/site/log", check=False))

    machine.write("/etc/credstore/tarry.webhook-token", "sesame\n", 0o600)
    machine.write(CONFIG, BUILDS)
    machine.run("install -d -o www-data /srv/site; systemctl start tarry")
    ready(machine)
    assert " 401 " in http(machine, 9884, "POST /site/a", "Authorization: Bearer wrong")
    assert " 202 " in http(machine, 9884, "POST /site/a", "Authorization: Bearer sesame")
    wait_for(lambda: "Read-only file system" in machine.log)

    machine.write(DROP_IN, example("Programs", "ini"))
    machine.run("systemctl daemon-reload; systemctl restart tarry")
    ready(machine)
    machine.run(f"tarry failed -c {CONFIG} --retry all")
    [command] = wait_for(attempts)
    assert machine.run("stat -c '%U %a' /srv/site/log") == "www-data 644"
    assert not re.search("(?i)sesame|credentials", machine.run("cat /srv/site/log"))

    machine.run(f"kill -9 {machine.show('MainPID')}")
    wait_for(lambda: attempts() == [command, command] and "sleep" in processes(machine), 60)
    assert processes(machine).count("sleep") == 1
    machine.run("systemctl stop tarry")
    assert (machine.show("Result"), processes(machine)) == ("success", [])


def test_it_waits_for_the_clock_to_be_set_and_is_not_restarted_on_a_bad_config(machine):
    machine.write(
        "/etc/systemd/system/ntp.service",
        "[Unit]\nBefore=time-sync.target\nWants=time-sync.target\n"
        "[Service]\nType=oneshot\nExecStart=sh -c 'until [ -e /run/synced ]; do sleep 0.1; done'\n",
    )
    machine.write(CONFIG, "broken")
    machine.run("systemctl daemon-reload; systemctl start --no-block ntp tarry; sleep 0.5")
    assert machine.show("ActiveState") == "inactive"
    machine.run("touch /run/synced")
    wait_for(lambda: machine.show("ActiveState") == "failed")
    assert (machine.show("ExecMainStatus"), machine.show("NRestarts")) == ("78", "0")
