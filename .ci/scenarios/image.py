"""The daemon in the container image. .ci/image builds the image and runs this file."""

import json
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.support.programs import free_port, gone, wait_for

PINS = (Path(__file__).parents[2] / "deploy/requirements.txt").read_text()
CONFIG = """
[streams.note]
subscribe = "note/+"
run = ["sh", "-c", "cd /var/lib/tarry && { id -u; cat; } >new && mv new ran"]
"""


def buildah(*arguments):
    return subprocess.check_output(["buildah", *arguments], text=True).strip()


@pytest.mark.timeout(300)
def test_the_daemon_starts_is_healthy_runs_a_program_and_stops_cleanly(tmp_path):
    image = json.loads(buildah("inspect", "--type=image", "tarry"))["Docker"]["config"]
    container = buildah("from", "--pull=never", "localhost/tarry")
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/tarry.toml").write_text(CONFIG)
    config = ["-c", "/etc/tarry/tarry.toml"]
    # The container shares this machine's network, so it needs free ports.
    inside = [
        *("buildah", "run", f"--volume={tmp_path}/etc:/etc/tarry:ro"),
        f"--env=TARRY_HTTP_LISTEN=127.0.0.1:{free_port()}",
        f"--env=TARRY_BROKER_LISTEN=127.0.0.1:{free_port()}",
        *(container, "--"),
    ]

    def run(*command):
        return subprocess.run([*inside, *command], capture_output=True, text=True, timeout=120)

    def health():
        return run(*image["Healthcheck"]["Test"][1:]).returncode

    installed = run("pip", "freeze", "--exclude", "tarry").stdout.lower().replace("_", "-").split()
    assert installed and set(installed) <= set(PINS.split())
    assert health() == 1

    log = tmp_path / "log"
    with log.open("w") as output:
        command = [*inside, *image["Entrypoint"], *image["Cmd"], *config]
        engine = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        wait_for(lambda: engine.poll() is not None or health() == 0, 120)
        assert engine.poll() is None, log.read_text()
        wait_for(lambda: run("tarry", "status", *config).returncode == 0, 60)
        sent = run("tarry", "send", *config, "note/hello")
        assert (sent.returncode, sent.stderr) == (0, "")
        user, command = wait_for(lambda: run("cat", "/var/lib/tarry/ran").stdout, 60).splitlines()
        assert user == "10001"
        assert json.loads(command)["requests"][0]["topic"] == "note/hello"

        processes = engine.children(recursive=True)
        next(it for it in processes if it.name() == "tarry").terminate()
        assert engine.wait(60) == 0, log.read_text()
        wait_for(lambda: gone(processes))
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*engine.children(recursive=True), engine]:
                process.kill()
    assert "Traceback" not in log.read_text()
    assert health() == 1
