"""The unit file, and the daemon run as it says. test_systemd.py runs them under systemd."""

import re
import shlex
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import psutil
import pytest

from tarry.errors import ConfigError
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import TARRY, Daemon, stream
from tests.support.programs import require, wait_for

UNIT = Path(__file__).parents[2] / "deploy" / "systemd" / "tarry.service"


def setting(name):
    return re.findall(rf"^{name}=(.*)", UNIT.read_text(), re.M)


def analyze(*arguments):
    command = [require("systemd-analyze"), *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def environment(folder, **credentials):
    """What systemd would set, given these files in /etc/credstore."""
    folder.mkdir()
    for name in setting("LoadCredential"):
        if content := credentials.pop(name.removeprefix("tarry.").replace("-", "_"), None):
            (folder / name).write_text(content)
    assert not credentials
    lines = (line.replace("%d", str(folder)) for line in setting("Environment"))
    return dict(line.split("=", 1) for line in lines) | {"CREDENTIALS_DIRECTORY": folder}


def test_systemd_accepts_every_line(tmp_path):
    units = tmp_path / "etc/systemd/system"
    units.mkdir(parents=True)
    (units / "sysinit.target").write_text("[Unit]\nDefaultDependencies=no\n")
    shutil.copy(UNIT, units)
    for program in ("opt/tarry/bin/tarry", "bin/sh"):
        (tmp_path / program).parent.mkdir(parents=True)
        (tmp_path / program).touch(0o755)
    verified = analyze("verify", f"--root={tmp_path}", UNIT.name)
    assert (verified.returncode, verified.stderr) == (0, "")  # an unknown key is only a warning


def test_the_exposure_is_2_5_or_less():
    report = analyze("security", "--offline=true", UNIT).stdout
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_a_bad_config_is_not_restarted():
    assert setting("RestartPreventExitStatus") == [str(ConfigError.exit_status)]


def test_a_password_arrives_as_a_credential_and_overrides_the_file(tmp_path):
    config = '[mqtt]\nusername = "tarry"\npassword_file = "/unreadable/to/the/service"\n' + stream()
    env = environment(tmp_path / "credentials", mqtt_password="sesame\n")
    with (
        Mosquitto(tmp_path, users={"tarry": "sesame"}) as broker,
        Daemon(tmp_path, config, broker, **env) as daemon,
    ):
        assert daemon.metric("tarry_mqtt_connected") == 1


def system_calls(name):
    """The members of a group such as @system-service."""
    groups = {}
    for block in analyze("syscall-filter").stdout.split("\n\n"):
        if words := re.sub("#.*", "", block).split():
            groups[words[0]] = words[1:]

    def expand(word):
        return set().union(*map(expand, groups[word])) if word in groups else {word}

    return set().union(*map(expand, name.split()))


@pytest.mark.usefixtures("adopt_orphans")
def test_a_whole_life_with_the_embedded_broker_and_no_password_fits_the_sandbox(tmp_path):
    trace = tmp_path / "trace"
    # With -D the daemon stays our child, so that signals reach it as they would from systemd.
    strace = (require("strace"), "-D", "-f", "-qq", "-o", trace, *TARRY)
    env = environment(tmp_path / "credentials")
    with Daemon(tmp_path, stream(), command=strace, **env) as daemon:
        children = psutil.Process(daemon.process.pid).children(recursive=True)
        with Client(daemon.port) as client:
            client.subscribe("out/#").publish("in/s/eu/a")
            client.wait()
        [reload] = setting("ExecReload")
        subprocess.run(shlex.split(reload.replace("${MAINPID}", str(daemon.process.pid))))
        wait_for(lambda: '"reloaded"' in daemon.log)
        assert daemon.stop() == 0
    assert children and not psutil.wait_procs(children, 30)[1]

    text = trace.read_text(errors="replace")
    used = set(re.findall(r"^\d+ +(\w+)\(", text, re.M))
    [allowed] = map(system_calls, setting("SystemCallFilter"))
    assert {"execve", "fdatasync"} <= used
    assert used - allowed == set()
    [families] = setting("RestrictAddressFamilies")
    assert set(re.findall(r"socket\((AF_\w+)", text)) <= set(families.split())
    # MemoryDenyWriteExecute
    assert not re.findall(r"mmap\(.*PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", text)


class Manager:
    """systemd's end of the notification socket."""

    def __init__(self, channel):
        self._channel = channel
        self._heard = []

    def heard(self):
        """All the messages so far."""
        while True:
            try:
                self._heard.append(self._channel.recv(4096, socket.MSG_DONTWAIT).decode())
            except BlockingIOError:
                return self._heard

    def states(self):
        return [it for it in self.heard() if it != "WATCHDOG=1"]

    def feeds(self):
        return self.heard().count("WATCHDOG=1")


@pytest.fixture
def manager(tmp_path_factory):
    address = str(tmp_path_factory.mktemp("n") / "s")  # the path of a socket must be short
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(address)
        manager = Manager(channel)
        manager.env = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": 1_000_000}
        yield manager


def test_systemd_hears_of_the_start_each_reload_and_the_stop(tmp_path, manager):
    with Mosquitto(tmp_path) as broker:
        pass  # a broker that is down must not hold up the boot
    daemon = Daemon(tmp_path, stream(), broker, ready=False, **manager.env)
    with daemon:
        assert wait_for(manager.states) == ["READY=1"]
        assert '"recovered"' in daemon.log
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
        assert daemon.metric("tarry_ready") == daemon.metric("tarry_mqtt_connected") == 0
        wait_for(manager.feeds)

        for config, failed, count in (("broken", 1, 3), (stream("new"), 0, 5)):
            before = time.monotonic_ns() // 1_000
            daemon.reload(config)
            wait_for(lambda count=count: len(manager.states()) == count)
            reloading, ready = manager.states()[-2:]
            stamp = int(re.fullmatch(r"RELOADING=1\nMONOTONIC_USEC=(\d+)", reloading)[1])
            assert before <= stamp <= time.monotonic_ns() // 1_000
            assert (ready, daemon.metric("tarry_reload_failed")) == ("READY=1", failed)

        assert daemon.stop() == 0
        assert manager.states()[5:] == ["STOPPING=1"]


BLOCKING = """
import pathlib, time

def make():
    def cost(requests):
        if "trap" in requests:
            pathlib.Path(__file__).with_name("sprung").touch()
            time.sleep(600)
        return 1 if requests else 0
    return cost
"""


def test_a_blocked_loop_fails_healthz_starves_the_watchdog_and_is_named_in_the_log(
    tmp_path, manager
):
    config = stream("s", 'cost.model = "python"', 'cost.factory = "blocking:make"')
    config = config.replace('cost.setup = "200ms"\n', "")
    env = environment(tmp_path / "credentials") | manager.env
    with Mosquitto(tmp_path) as broker, Client(broker.port) as client:
        daemon = Daemon(tmp_path, config, broker, **env)
        (daemon.folder / "blocking.py").write_text(BLOCKING)
        with daemon:
            wait_for(manager.feeds)
            client.publish("in/s/eu/trap")
            wait_for((daemon.folder / "sprung").exists)
            fed = manager.feeds()
            with socket.create_connection(("127.0.0.1", daemon.http_port), timeout=2.5) as probe:
                probe.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
                with pytest.raises(TimeoutError):  # over two turns of an idle loop
                    probe.recv(1)
            assert manager.feeds() == fed

            psutil.Process(daemon.process.pid).rlimit(psutil.RLIMIT_CORE, (0, 0))
            daemon.process.send_signal(signal.SIGABRT)  # as the watchdog does
            assert daemon.process.wait(30) == -signal.SIGABRT
            assert re.search(r'blocking\.py", line 8 in cost', daemon.log)
