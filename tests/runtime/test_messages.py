"""Messages in any input and output format, through a daemon and through a worker."""

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.cluster import Cluster, eventually
from tests.support.daemon import Daemon, stream

ALERTS = """
[streams.alerts]
subscribe = ["zigbee/{room}/+", "shelly/+/{room}"]
when = "payload.battery < `20`"
fields.id = ["seq.no"]
dedupe_by = "key"
body = "{room: key.room, levels: requests[].payload.battery, serials: requests[].id}"
publish = "out/alerts/{room}"
max_wait = "1h"
cost = { model = "fixed", setup = "1h" }
"""
SHARDED = 'shard_by = "room"\nshards = ["hall", "attic"]\n'
RELAY = stream(
    "relay", 'payloads = "text"', 'body = "requests[-1].payload"', "retain_commands = true"
)
FRAGILE = stream("fragile", 'body = "requests[0].payload.name"', setup="1ms")


def flush(client):
    client.publish("tarry/tarry/control", {"op": "flush"})


@pytest.fixture(scope="module", params=["embedded", "cluster"])
def running(request, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("messages")) as parts:
        if request.param == "embedded":
            daemon = parts.enter_context(Daemon(parts.folder, ALERTS + RELAY + FRAGILE))
        else:
            broker = parts.enter_context(Mosquitto(parts.folder))
            [daemon] = parts.start(ALERTS + SHARDED + RELAY + FRAGILE, broker)
        yield daemon, parts.client(daemon, "out/#")


def test_when_picks_from_several_filters_and_body_keeps_the_numbers(running):
    daemon, client = running

    def outcomes():
        names = ("accepted", "duplicate", "filtered", "rejected")
        return [daemon.metric("tarry_requests_total", stream="alerts", outcome=it) for it in names]

    exact = b'{"seq.no": 123456789012345678901234567890, "battery": 0.12345678901234567890}'
    client.publish_many(
        [
            ("zigbee/hall/door", {"seq.no": 1, "battery": 19}),
            ("zigbee/hall/door", {"seq.no": 1, "battery": 19}),
            ("zigbee/hall/lamp", {"battery": 90}),
            *[("zigbee/hall/availability", "online")] * 100,
        ]
    )
    # The embedded broker keeps the order within a filter, and not between two.
    eventually(lambda: outcomes() == [1, 1, 101, 0])
    client.publish("shelly/plug/attic", {"seq.no": 1, "battery": 5})
    client.publish("shelly/plug/hall", exact)
    eventually(lambda: outcomes() == [3, 1, 101, 0])
    assert (
        "alerts: skipped 101 messages for which `when` was false\n"
        "alerts: skipped 1 message with a repeated id\n"
    ) in daemon.cli("status").stdout
    flush(client)
    assert sorted(it.payload for it in client.wait(2, "out/alerts/+")) == [
        b'{"room":"attic","levels":[5],"serials":[1]}',
        b'{"room":"hall","levels":[19,0.12345678901234567890],'
        b'"serials":[1,123456789012345678901234567890]}',
    ]
    assert 1 <= daemon.log.count("when counts as false, since the payload is not JSON") < 20


def test_the_latest_text_is_relayed_bare_and_retained(running):
    daemon, client = running
    client.publish_many(("in/relay/eu", it) for it in ("12", "1234E567"))
    eventually(lambda: b"1234E567" in [it.payload for it in client.received("out/relay/eu")])
    with Client(daemon.port) as newcomer:
        [kept] = newcomer.subscribe("out/relay/eu").wait()
    assert (kept.payload, kept.retain) == (b"1234E567", True)


def test_a_body_that_cannot_be_made_is_kept_until_the_config_is_fixed(running):
    daemon, client = running
    client.publish("in/fragile/eu", '{"nmae": "first", "n": 0.12345678901234567890}')
    eventually(lambda: daemon.metric("tarry_failed_commands") == 1)
    client.publish("in/fragile/eu", {"name": "second"})
    client.wait(1, "out/fragile/eu")
    _, listed = daemon.cli("failed").stdout.splitlines()
    assert "body: it gives nothing" in listed
    assert "0.12345678901234567890" in daemon.cli("failed", "--show", listed.split()[0]).stdout
    daemon.reload(daemon.file.read_text().replace("payload.name", "payload.nmae"))
    assert daemon.cli("failed", "--retry", "all").stdout == "Retrying 1 command.\n"
    assert [it.payload for it in client.wait(2, "out/fragile/eu")] == [b"second", b"first"]


def test_a_body_too_large_for_the_broker_is_kept_and_the_next_is_sent(tmp_path):
    tripled = stream("s", 'body = "[requests, requests, requests]"', "max_requests = 1")
    with (
        Mosquitto(tmp_path, "max_packet_size 2000") as broker,
        Daemon(tmp_path, tripled, broker) as daemon,
        Client(broker.port) as client,
    ):
        client.subscribe("out/#").publish_many(("in/s/eu", it) for it in ("x" * 900, "small"))
        assert client.wait()[0].json()[0][0]["payload"] == "small"
        eventually(lambda: daemon.metric("tarry_failed_commands") == 1)


def test_all_requests_come_out_of_a_chain_of_streams_on_default_limits(tmp_path):
    first = stream("a", 'publish = "in/b/{site}"', setup="1h")
    with (
        Daemon(tmp_path, first + stream("b", setup="1ms")) as daemon,
        Client(daemon.port) as client,
    ):
        client.subscribe("out/#")
        client.publish_many(("in/a/eu", {"n": n, "text": "x" * 250}) for n in range(8_000))
        daemon.accepted(8_000)

        def numbers():
            flush(client)
            listed = (it["payload"] for m in client.messages for it in m.json()["requests"])
            return [it["payload"]["n"] for command in listed for it in command["requests"]]

        eventually(lambda: len(numbers()) >= 8_000)
        assert sorted(numbers()) == [*range(8_000)]
        assert max(len(it.payload) for it in client.messages) > 900_000
