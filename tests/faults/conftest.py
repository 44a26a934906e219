from contextlib import ExitStack

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon
from tests.support.programs import wait_for
from tests.support.proxy import Proxy


class Rig:
    """Starts what a test asks for, and ends it all afterwards."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.enter = stack.enter_context

    def mosquitto(self, *lines, **options):
        return self.enter(Mosquitto(self.folder, *lines, **options))

    def proxy(self, broker):
        return self.enter(Proxy(broker.port))

    def daemon(self, config, broker=None, **options):
        return self.enter(Daemon(self.folder, config, broker, **options))

    def daemon_on(self, kind, config):
        """On the "embedded" broker, or on Mosquitto with this version of MQTT."""
        if kind == "embedded":
            return self.daemon(config)
        return self.daemon(config, self.mosquitto(), TARRY_MQTT_PROTOCOL=kind)

    def peer(self, broker, **options):
        return self.enter(Peer(broker.port, persistent=True, **options))


class Peer(Client):
    """A device and a consumer in one."""

    def __enter__(self):
        return super().__enter__().subscribe("out/#").subscribe("tarry/tarry/#")

    def commands(self, count=0):
        """Wait for at least this many different commands, and give each once."""

        def distinct():
            return [*{it["id"]: it for it in (m.json() for m in self.received("out/#"))}.values()]

        wait_for(lambda: len(distinct()) >= count, 60)
        return distinct()

    def payloads(self, count):
        """Wait until the commands list this many requests, and give their payloads."""

        def listed():
            return [it["payload"] for command in self.commands() for it in command["requests"]]

        wait_for(lambda: len(listed()) >= count, 60)
        return listed()

    def rejections(self, count):
        return [message.json() for message in self.wait(count, "tarry/tarry/rejected")]

    def flush(self):
        """For Mosquitto, where the order follows the requests and the reply the commands."""
        replies = len(self.received("tarry/tarry/reply"))
        self.publish("tarry/tarry/control", {"op": "flush"})
        self.wait(replies + 1, "tarry/tarry/reply")
        return self.commands()


@pytest.fixture
def rig(tmp_path):
    with ExitStack() as stack:
        yield Rig(tmp_path, stack)
