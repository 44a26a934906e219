"""The brokers that only the conformance test runs."""

import importlib.util
import subprocess
import sys
from pathlib import Path

from tests.support.brokers import ChildBroker
from tests.support.programs import absent, free_port, listening, require, wait_for

HERE = Path(__file__).parent
RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")  # the one on PATH changes user

_AMQTT = """
import asyncio, sys
from amqtt.broker import Broker
async def main():
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": False}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    print("ready", flush=True)
    await asyncio.Event().wait()
asyncio.run(main())
"""


class Aedes(ChildBroker):
    _READY = "ready"

    def __init__(self, folder):
        if not (HERE / "node_modules" / "aedes").exists():
            absent("aedes (npm install --prefix tests/conformance)")
        super().__init__(folder, "aedes")

    def _command(self):
        return [require("node"), HERE / "aedes.js", str(self.port)]


class Amqtt(ChildBroker):
    """It takes any username. If it allowed anonymous clients, it would keep no session."""

    username = "anyone"
    _READY = "ready"

    def __init__(self, folder):
        if not importlib.util.find_spec("amqtt"):
            absent("amqtt")
        super().__init__(folder, "amqtt")

    def _command(self):
        return [sys.executable, "-c", _AMQTT, str(self.port)]


class RabbitMq(ChildBroker):
    """With a port mapper of its own, since Erlang would leave one running."""

    _READY = "Server startup complete"
    _PATIENCE = 120

    def __init__(self, folder):
        if not RABBITMQ.exists():
            absent("rabbitmq-server")
        super().__init__(folder, "rabbitmq")
        self._mapper_port = free_port()

    def __enter__(self):
        port = str(self._mapper_port)
        self._mapper = subprocess.Popen([require("epmd"), "-address", "127.0.0.1", "-port", port])
        try:
            wait_for(lambda: listening(self._mapper_port))
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        self.kill()
        self._mapper.kill()
        self._mapper.wait()

    def _command(self):
        (self.folder / "plugins").write_text("[rabbitmq_mqtt].")
        (self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
        )
        settings = {
            "ALLOW_INPUT": 1,  # so that the script becomes the server, which a kill then reaches
            "CONF_ENV_FILE": self.folder / "none",
            "CONFIG_FILE": self.folder / "rabbitmq.conf",
            "DIST_PORT": free_port(),
            "ENABLED_PLUGINS_FILE": self.folder / "plugins",
            "LOG_BASE": self.state,
            "LOGS": "-",
            "MNESIA_BASE": self.state,
            "NODENAME": f"test{self.port}@localhost",
            "SERVER_ADDITIONAL_ERL_ARGS": "-noinput +S 1 +sbwt none +sbwtdcpu none +sbwtdio none "
            "-kernel inet_dist_use_interface {127,0,0,1}",
        }
        erlang = f"HOME={self.state}", f"ERL_EPMD_PORT={self._mapper_port}"
        variables = (f"RABBITMQ_{name}={value}" for name, value in settings.items())
        return ["env", "ERL_EPMD_ADDRESS=127.0.0.1", *erlang, *variables, RABBITMQ]
