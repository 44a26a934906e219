"""Brokers that offer less than Tarry asks for, or say something unusual."""

import socket
import time
from contextlib import suppress

import pytest

from tests.support.clients import Client
from tests.support.daemon import stream
from tests.support.front import PUBLISH, Front, Packet, disconnect, packets, text
from tests.support.programs import wait_for

AT_ONCE = "max_requests = 1"


def deliveries(daemon, name):
    outcomes = ("done", "unheard")
    return [daemon.metric("tarry_deliveries_total", stream=name, outcome=it) for it in outcomes]


def test_a_command_that_nobody_subscribes_to_is_counted_and_warned_of_once(rig):
    broker = rig.mosquitto()
    config = stream("plain", AT_ONCE) + stream("gated", AT_ONCE, 'rate = "99/1s"')
    daemon, client = rig.daemon(config, broker), rig.enter(Client(broker.port))
    client.subscribe("out/+/eu")
    for name in ("plain", "gated"):
        client.publish_many((f"in/{name}/{site}", 1) for site in ("us", "us", "eu"))
        wait_for(lambda name=name: deliveries(daemon, name) == [1, 2])
    assert daemon.log.count("nobody subscribes") == 2
    assert daemon.status()["streams"]["plain"]["deliveries"]["unheard"] == 2
    assert daemon.metric("tarry_outbox_commands") == 0


def test_commands_are_retained_where_the_stream_asks(rig):
    broker, retain = rig.mosquitto(), "retain_commands = true"
    config = stream("a", retain) + stream("b", retain, 'cooldown = "1s"') + stream("c")
    daemon, client = rig.daemon(config, broker), rig.enter(Client(broker.port))
    client.publish_many((f"in/{name}/eu", 1) for name in "abc")
    wait_for(lambda: daemon.metric("tarry_deliveries_total") == 3)
    client.subscribe("out/#").publish("out/last")
    assert [it.topic for it in client.wait(3)] == ["out/a/eu", "out/b/eu", "out/last"]
    assert daemon.metric("tarry_deliveries_total", outcome="done") == 2


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_a_broker_that_retains_nothing_gets_every_command_and_one_warning(rig, protocol):
    broker = rig.mosquitto("retain_available false")
    config = stream("s", "retain_commands = true")
    daemon, peer = rig.daemon(config, broker, TARRY_MQTT_PROTOCOL=protocol), rig.peer(broker)
    peer.publish("in/s/eu", 1)
    assert peer.payloads(1) == [1]
    broker.restart()
    peer.publish("in/s/eu", 2)
    assert peer.payloads(2) == [1, 2]
    assert daemon.log.count("retains nothing") == 1


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_a_broker_with_only_qos_0_is_named(rig, protocol):
    broker = rig.mosquitto("max_qos 0")
    daemon = rig.daemon(stream(), broker, ready=False, TARRY_MQTT_PROTOCOL=protocol)
    wait_for(lambda: "only QoS 0" in daemon.get("/readyz")[1])


def test_a_quota_counts_against_no_command_and_is_logged_in_the_brokers_words(rig):
    broker, tries = rig.mosquitto(), []

    def over_quota(packet):
        if packet.topic.startswith("out/") and len(tries) < 5:
            tries.append(time.monotonic())
            return disconnect(0x97, text(0x1F, "try later"))
        return None

    daemon = rig.daemon(stream("s", AT_ONCE), rig.enter(Front(broker, None, over_quota)))
    peer = rig.peer(broker)
    peer.publish("in/s/eu", 1)
    assert peer.payloads(1) == [1]
    assert tries[-1] - tries[-2] > 0.39  # the backoff has doubled three times
    assert "quota exceeded (try later)" in daemon.log
    assert daemon.metric("tarry_publish_refusals_total") == 0


@pytest.mark.parametrize("expiry", [0, 3600])
def test_a_shortened_session_is_logged(rig, expiry):
    front = rig.enter(Front(rig.mosquitto(), b"\x11" + expiry.to_bytes(4)))
    log = rig.daemon(stream(), front).log
    assert log.count(f'"session_expiry": {expiry},') == 1
    assert log.count("keeps no session") == (expiry == 0)


class Resender(Front):
    """Sends every request again, as if Tarry were late to acknowledge it.

    Without the DUP flag, a resend can be recognised only while it is unacknowledged. So that kind
    follows its original at once, and only flagged resends also come before each later request.
    """

    def __init__(self, broker, flag):
        super().__init__(broker)
        self.flag = flag

    def _pump(self, source, sink, client_id, way, data=b""):
        if (client_id, way) != ("tarry", "down"):
            super()._pump(source, sink, client_id, way, data)
            return
        earlier = []
        with suppress(OSError), source.makefile("rb") as incoming:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            for packet in packets(incoming):
                if packet.kind != PUBLISH:
                    sink.sendall(bytes(packet))
                    continue
                resend = bytes(Packet(packet.first | self.flag, packet.body))
                sink.sendall(b"".join([*earlier, bytes(packet), resend]))
                if self.flag:
                    earlier.append(resend)
        self._drop([source, sink])


@pytest.mark.parametrize("flag", [8, 0], ids=["DUP", "unmarked"])
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_request_that_the_broker_resends_before_its_commit_is_listed_once(rig, protocol, flag):
    """EMQX before 5.8 resends after 30 seconds, even on MQTT 5, which forbids it."""
    broker = rig.mosquitto()
    config = '[state]\ncommit_delay = "1m"\n' + stream("s", "max_requests = 3", setup="1h")
    daemon = rig.daemon(config, rig.enter(Resender(broker, flag)), TARRY_MQTT_PROTOCOL=protocol)
    peer = rig.peer(broker)
    peer.publish_many(("in/s/eu", payload) for payload in (1, 1, 2))
    assert peer.payloads(3) == [1, 1, 2]
    assert daemon.metric("tarry_requests_total") == 3
