"""Commands against the broker's limit on size, announced or not."""

import re

import pytest

from tests.support.daemon import stream
from tests.support.front import HANG_UP, Front, disconnect
from tests.support.programs import wait_for


def announcing(size):
    return b"\x27" + size.to_bytes(4)


def hang_up_above(size, last=HANG_UP):
    return lambda packet: last if len(packet.body) - len(packet.topic) - 5 > size else None


def test_commands_keep_below_the_size_that_the_broker_announces(rig):
    broker = rig.mosquitto("max_packet_size 2000")
    _, peer = rig.daemon(stream(setup="1h"), broker), rig.peer(broker)
    peer.publish_many([("in/s/eu", "x" * 400)] * 9)
    assert [(it["reason"], it["count"]) for it in peer.flush()] == [
        ("max_bytes", 3),
        ("max_bytes", 3),
        ("flush", 3),
    ]


@pytest.mark.parametrize(
    ("announced", "limit", "last", "splits"),
    [
        pytest.param(149_504, 131_072, HANG_UP, False, id="aws"),
        pytest.param(200_000, 131_072, HANG_UP, True, id="hangs-up"),
        pytest.param(200_000, 30_000, disconnect(0x95), True, id="says-so"),
    ],
)
def test_all_are_served_in_order_where_the_broker_takes_less_than_it_announces(
    rig, announced, limit, last, splits
):
    broker = rig.mosquitto()
    front = rig.enter(Front(broker, announcing(announced), hang_up_above(limit, last)))
    daemon, peer = rig.daemon(stream(setup="1h"), front), rig.peer(broker)
    payloads = [{"n": n, "pad": "x" * 900} for n in range(2_000)]
    for served in (1_000, 2_000):
        connections = front.seen.count("tarry-out")
        peer.publish_many(("in/s/eu", it) for it in payloads[served - 1_000 : served])
        peer.flush()
        assert peer.payloads(served) == payloads[:served]
    assert front.seen.count("tarry-out") == connections  # it had learned the limit
    assert sum(it["count"] for it in peer.commands()) == 2_000
    assert ("sent in parts" in daemon.log) == splits
    assert daemon.metric("tarry_failed_commands") == 0


def test_a_barred_topic_is_not_taken_for_a_limit_on_size(rig):
    broker = rig.mosquitto()
    front = rig.enter(Front(broker, None, lambda it: HANG_UP if it.topic == "out/s/eu" else None))
    daemon, peer = rig.daemon(stream(setup="1h"), front), rig.peer(broker)
    peer.publish_many([("in/s/eu", "x" * 200)] * 4)
    peer.flush()
    wait_for(lambda: daemon.metric("tarry_set_aside_commands") == 2)
    peer.publish_many([("in/s/us", "x" * 200)] * 50)
    assert [it["count"] for it in peer.flush()] == [50]


@pytest.mark.parametrize(
    ("protocol", "limit"), [("5", "message_size_limit"), ("3.1.1", "max_packet_size")]
)
def test_a_command_that_cannot_shrink_is_set_aside_for_tarry_failed(rig, protocol, limit):
    broker = rig.mosquitto(f"{limit} 2000")
    peer, config = rig.peer(broker), stream("s", "max_requests = 1")
    daemon = rig.daemon(config, broker, TARRY_MQTT_PROTOCOL=protocol)
    large = [letter * 1_900 for letter in "ab"]
    peer.publish_many(("in/s/eu", it) for it in [*large, "small"])
    assert peer.payloads(1) == ["small"]
    wait_for(lambda: daemon.metric("tarry_outbox_commands") == 2)
    assert daemon.metric("tarry_set_aside_commands") == 2
    assert daemon.get("/readyz")[0] == 200

    dropped, other = re.findall(r"\b[0-9A-Z]{26}\b", daemon.cli("failed").stdout)
    shown = daemon.cli("failed", "--show", other).stdout  # ids of one millisecond have no order
    [kept] = [it for it in large if it[:50] in shown]
    assert daemon.cli("failed", "--drop", dropped).returncode == 0
    broker.config.write_text(broker.config.read_text().replace(" 2000\n", " 9000\n"))
    broker.restart()
    if protocol == "5":
        daemon.until("/readyz")
        assert daemon.cli("failed", "--retry", "all").returncode == 0
    else:
        assert daemon.stop() == 0
        daemon.start()
    assert peer.payloads(2) == ["small", kept]
    wait_for(lambda: daemon.metric("tarry_outbox_commands") == 0)


def test_tarry_failed_keeps_its_replies_below_the_size_that_the_broker_announces(rig):
    broker = rig.mosquitto("max_packet_size 2000")
    config = """
        [streams.s]
        subscribe = "in/{site}"
        run = ["sh", "-c", "seq 5000; exit 3"]
        policy = "immediate"
        max_wait = "1s"
    """
    daemon, peer = rig.daemon(config, broker), rig.peer(broker)
    peer.publish_many((f"in/{n}", '"' * 900) for n in range(40))
    wait_for(lambda: daemon.metric("tarry_failed_commands") == 40)

    ids = re.findall(r"\b[0-9A-Z]{26}\b", daemon.cli("failed").stdout)
    assert len({*ids}) == len(ids) == 40
    shown = daemon.cli("failed", "--show", ids[0]).stdout
    assert "  4999\n  5000\n" in shown
    assert f'of which this is the start)\n{{"id":"{ids[0]}"' in shown
