"""The real `tarry` program, as a child process with ports and a state folder of its own."""

import json
import os
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.support.programs import free_port, wait_for

TARRY = (sys.executable, "-m", "tarry")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def stream(name="s", *lines, setup="200ms", max_wait="1h"):
    """The config of a stream from in/<name>/{site}/# to out/<name>/{site}.

    Each line, such as 'fields.id = "id"' or 'cost.model = "line"', replaces the usual setting.
    """
    usual = {
        "subscribe": f"in/{name}/{{site}}/#",
        "publish": f"out/{name}/{{site}}",
        "max_wait": max_wait,
        "cost.model": "tree",
        "cost.setup": setup,
    }
    given = {line.partition("=")[0].strip() for line in lines}
    kept = [f'{key} = "{value}"' for key, value in usual.items() if key not in given]
    return "\n".join([f"[streams.{name}]", *kept, *lines, ""])


def tarry(*arguments, env=None, **options):
    """Run a subcommand to its end."""
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    return subprocess.run([*TARRY, *map(str, arguments)], env=os.environ | (env or {}), **options)


class Daemon:
    """`tarry run`. Entering starts it and waits until it is ready; leaving kills it.

    broker: anything with a `.url`, such as a test broker or a proxy. Without it the embedded
            broker runs, on `.port`.
    ready:  whether entering waits for /readyz, or only for /healthz
    env:    more of the environment, such as TARRY_MQTT_PROTOCOL="3.1.1"
    """

    def __init__(self, folder, config, broker=None, *, ready=True, command=TARRY, **env):
        self.http_port = free_port()
        self.folder = Path(folder) / f"tarry-{self.http_port}"
        self.folder.mkdir(parents=True)
        self.file, self.state = self.folder / "tarry.toml", self.folder / "state"
        self.file.write_text(config)
        self.port = broker.port if broker else free_port()
        self.url = f"http://127.0.0.1:{self.http_port}"
        self.env = {
            "TARRY_HTTP_LISTEN": f"127.0.0.1:{self.http_port}",
            "TARRY_STATE_DIR": str(self.state),
            **(
                {"TARRY_MQTT_URL": broker.url}
                if broker
                else {"TARRY_BROKER_LISTEN": f"127.0.0.1:{self.port}"}
            ),
            **{name: str(value) for name, value in env.items()},
        }
        self.process = None
        self._command = command
        self._ready = ready

    def __enter__(self):
        try:
            return self.start(self._ready)
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()
        assert "Traceback" not in self.log, self.log

    def spawn(self):
        """Start it, and wait for nothing."""
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*self._command, "run", "-c", self.file],
                env=os.environ | self.env,
                stdout=log,
                stderr=log,
            )
        return self.process

    def start(self, ready=True):
        self.spawn()
        return self.until("/readyz" if ready else "/healthz")

    def until(self, path="/readyz", status=200):
        def reached():
            assert self.process.poll() is None, self.log
            return self.get(path)[0] == status

        wait_for(reached, 60)
        return self

    def stop(self):
        """Send SIGTERM, and give the exit status."""
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(30)

    def reload(self, config):
        """Send SIGHUP on a new config, and wait for the verdict."""
        before = self.log.count('"event": "reload')
        self.file.write_text(config)
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log.count('"event": "reload') > before)

    def cli(self, subcommand, *arguments, **options):
        """Run another subcommand on this daemon's config."""
        return tarry(subcommand, "-c", self.file, *arguments, env=self.env, **options)

    @property
    def log(self):
        """All that it has logged, over all its runs."""
        return (self.folder / "log").read_text(errors="replace")

    def get(self, path):
        """The status and the text. The status is None if nothing answers."""
        with suppress(OSError):
            try:
                with _DIRECT.open(self.url + path, timeout=20) as response:
                    return response.status, response.read().decode()
            except urllib.error.HTTPError as error:
                with error:
                    return error.code, error.read().decode()
        return None, ""

    def status(self):
        return json.loads(self.get("/api/status")[1])

    def metric(self, name, **labels):
        """The sum of the samples with this name and these labels. There must be one."""
        lines = [it for it in self.get("/metrics")[1].split("\n") if it.startswith(name)]
        values = [
            sample.value
            for family in text_string_to_metric_families("\n".join(lines))  # tests poll this
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        assert values, f"no sample of {name} has {labels}"
        return sum(values)

    def accepted(self, count):
        """Wait until this run has accepted `count` requests. Their commit may still wait."""
        wait_for(lambda: self.metric("tarry_requests_total", outcome="accepted") >= count, 60)
