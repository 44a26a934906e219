"""One script on every broker that installs here. The manual's table of brokers is its result."""

import re
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tarry.mqtt.ack_wait import WINDOW
from tests.conformance.others import Aedes, Amqtt, RabbitMq
from tests.support.brokers import Mosquitto, Nats
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.programs import wait_for

MANUAL = Path(__file__).parents[2] / "docs/3-operate/brokers.md"
BROKERS = {
    "Mosquitto": Mosquitto,
    "NATS": Nats,
    "RabbitMQ": RabbitMq,
    "aedes": Aedes,
    "amqtt": Amqtt,
}
STATUS = "tarry/tarry/status"
ODD_KEYS = ["12.5", "a b", "*", "é🚀", "$x", "a%2Fb", 'a"b', "a:b@c"]
CONFIG = stream("s", 'fields.id = "id"', "max_requests = 50") + stream(
    "odd", 'subscribe = "odd/{site}"', "max_requests = 1"
)


class Script:
    def __init__(self, daemon, peer):
        self.daemon, self.peer = daemon, peer
        self.sent = 0

    def send(self, count):
        numbers = range(self.sent, self.sent + count)
        self.peer.publish_many((f"in/s/{n % 3}/a", {"id": n}) for n in numbers)
        self.sent += count
        return {*numbers}

    def served(self):
        commands = {it["id"]: it for it in (m.json() for m in self.peer.received("out/s/+"))}
        ids = [request["id"] for it in commands.values() for request in it["requests"]]
        assert len(ids) == len({*ids})
        return {*ids}

    def wait(self, ids):
        wait_for(lambda: ids <= self.served(), 60)

    def kill(self):
        """Amid traffic, and with requests that it cannot have acknowledged."""
        sent = self.send(200)
        self.daemon.process.send_signal(signal.SIGSTOP)
        sent |= self.send(20)
        self.daemon.kill()
        wait_for(lambda: self.peer.received(STATUS)[-1].json() == {"state": "offline"})
        return sent

    def odd_keys(self, username):
        """Those that do not come back as they were sent."""
        for key in ODD_KEYS:
            with Client(self.daemon.port, reconnect=False, username=username) as device:
                sent = device._paho.publish(f"odd/{key}", key, qos=1)
                with suppress(RuntimeError):
                    wait_for(lambda it=sent: it.is_published() or not device.connected)
        self.peer.publish("odd/last", "last")
        self.peer.wait(1, "out/odd/last")
        back = {(it.topic, it.json()["key"]["site"]) for it in self.peer.received("out/odd/#")}
        return [key for key in ODD_KEYS if (f"out/odd/{key}", key) not in back]


@pytest.mark.timeout(300)
@pytest.mark.parametrize("name", BROKERS)
def test_the_broker_does_what_the_manual_says(tmp_path, name):
    row = re.search(rf"(?m)^\| \[?{name}.*", MANUAL.read_text())[0]
    _, version, after_a_kill, lost_keys = row.strip("| ").split(" | ")
    username = getattr(BROKERS[name], "username", None)
    login = {"TARRY_MQTT_USERNAME": username} if username else {}
    with ExitStack() as stack:
        broker = stack.enter_context(BROKERS[name](tmp_path))
        peer = stack.enter_context(Client(broker.port, username=username))
        peer.subscribe("out/#").subscribe(STATUS)
        peer.publish("in/s/0/a", {"id": -1}, retain=True)
        daemon = stack.enter_context(Daemon(tmp_path, CONFIG, broker, **login))
        script = Script(daemon, peer)

        script.wait(script.send(500))
        at_risk = script.kill()
        backlog = script.send(1_100)  # above the usual 1,000
        daemon.start()
        script.wait(backlog | at_risk if after_a_kill == "kept" else backlog)

        assert lost_keys == (", ".join(f"`{key}`" for key in script.odd_keys(username)) or "none")
        assert (at_risk <= script.served()) == (after_a_kill == "kept")
        assert -1 not in script.served()
        assert {*re.findall(r'"protocol": "(.+?)"', daemon.log)} == {version}


def test_nats_keeps_the_order_within_a_filter_and_not_between_two(tmp_path):
    with Daemon(tmp_path, stream()) as daemon, Client(daemon.port) as device:
        with Client(daemon.port, client_id="reader", persistent=True) as reader:
            reader.subscribe("early/+").subscribe("late")
        device.publish_many((f"early/{n % 3}", n) for n in range(4 * WINDOW))
        device.publish("late")
        with Client(daemon.port, client_id="reader", persistent=True) as reader:
            assert reader.wait(4 * WINDOW + 1)[-1].topic != "late"
            assert [it.json() for it in reader.received("early/+")] == [*range(4 * WINDOW)]


@pytest.mark.parametrize("name", ["aedes", "amqtt", "Mosquitto"])
def test_requests_published_with_retain_while_tarry_is_down_are_served_once(tmp_path, name):
    """aedes and amqtt leave the RETAIN flag on them, and aedes answers a SUBSCRIBE in the middle
    of a backlog, so they look like the old messages that a subscription replays."""
    username = getattr(BROKERS[name], "username", None)
    login = {"TARRY_MQTT_USERNAME": username} if username else {"TARRY_MQTT_PROTOCOL": "3.1.1"}
    with ExitStack() as stack:
        broker = stack.enter_context(BROKERS[name](tmp_path))
        peer = stack.enter_context(Client(broker.port, username=username))
        peer.subscribe("out/#").subscribe(STATUS)
        peer.publish("in/s/old/a", {"id": -1}, retain=True)
        daemon = stack.enter_context(Daemon(tmp_path, stream(), broker, **login))
        script = Script(daemon, peer)
        assert daemon.stop() == 0
        backlog = set()
        for _ in range(3):
            backlog |= script.send(300)
            backlog.add(script.sent)
            peer.publish(f"in/s/{script.sent}/a", {"id": script.sent}, retain=True)
            script.sent += 1
        daemon.start()
        wait_for(lambda: daemon.metric("tarry_requests_total", outcome="retained") >= 4)
        assert daemon.metric("tarry_requests_total", outcome="accepted") == len(backlog)

        def served():
            commands = [it.json() for it in peer.received("out/s/+")]
            return sorted(it["payload"]["id"] for each in commands for it in each["requests"])

        wait_for(lambda: len(served()) >= len(backlog))
        assert served() == sorted(backlog)
