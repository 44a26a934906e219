"""Requests that are many, odd or hostile."""

import json
import time

import psutil
import pytest

from tests.support.bulk import Drain, pour
from tests.support.daemon import stream
from tests.support.engine import microseconds
from tests.support.programs import wait_for

MEMORY = 300 * 10**6  # the outbox at its limit, and an account of the optimum for every key


def test_requests_that_never_stop_wait_no_longer_than_max_wait(rig):
    """benchmarks/soak.py shows over a long run that memory and the journal stay flat."""
    broker = rig.mosquitto()
    daemon, peer = rig.daemon(stream(setup="1h", max_wait="100ms"), broker), rig.peer(broker)
    sent = 0
    while len(peer.received("out/#")) < 8:
        peer.publish("in/s/eu", sent := sent + 1)
        time.sleep(0.005)
    assert peer.payloads(sent) == [*range(1, sent + 1)]
    for command in peer.commands():
        oldest = min(microseconds(it["received_at"]) for it in command["requests"])
        assert (command["reason"], microseconds(command["due_at"]) - oldest) == ("max_wait", 10**5)
    assert daemon.metric("tarry_pending_requests") == 0


def test_a_burst_after_a_long_idle_is_one_batch(rig):
    broker = rig.mosquitto()
    daemon, peer = rig.daemon(stream(setup="1s"), broker), rig.peer(broker)
    peer.publish("in/s/eu")
    peer.commands(1)
    time.sleep(1.5)  # the idle time itself: longer than the deadline, and than the loop's sleep
    pour(daemon.port, [("in/s/eu", b"")] * 50)
    assert [command["count"] for command in peer.commands(2)] == [1, 50]


@pytest.mark.parametrize("kind", ["5", "embedded"])  # the second speaks 3.1.1
def test_a_retained_message_makes_no_command_in_three_restarts(rig, kind):
    daemon = rig.daemon_on(kind, stream("other"))
    peer = rig.peer(daemon)
    peer.publish("in/s/eu", "old", retain=True)
    peer.publish("tarry/tarry/control", {"op": "flush"}, retain=True)
    peer.wait(1, "tarry/tarry/reply")  # to one who is already subscribed it comes as live
    daemon.file.write_text(stream("s", "max_requests = 1"))
    for restart in range(3):
        daemon.stop()
        daemon.start()
        if restart == 0 or kind != "5":
            wait_for(lambda: daemon.metric("tarry_requests_total", outcome="retained"))
    peer.publish("in/s/eu", "new")
    assert peer.payloads(1) == ["new"]
    assert len(peer.received("tarry/tarry/reply")) == 1


@pytest.mark.parametrize(("protocol", "times"), [("5", 1), ("3.1.1", 2)])
def test_an_accepted_retained_message_comes_again_only_on_3_1_1(rig, protocol, times):
    broker = rig.mosquitto()
    peer = rig.peer(broker)
    peer.publish("in/s/eu", "old", retain=True)
    config = stream("s", 'retained = "accept"', setup="1h")
    daemon = rig.daemon(config, broker, TARRY_MQTT_PROTOCOL=protocol)
    daemon.accepted(1)
    daemon.stop()
    daemon.start()
    assert [command["count"] for command in peer.flush()] == [times]


@pytest.mark.parametrize("kind", ["5", "embedded"])
def test_a_key_from_a_payload_never_steers_the_output_topic(rig, kind):
    config = stream("s", 'fields.key = "who"', 'publish = "out/{key}"', "max_requests = 1")
    peer = rig.peer(rig.daemon_on(kind, config))
    bad = ["a/b", "+", "#", "a\0", "\n", "$SYS", "", "k" * 100_000, ["a"], None]
    odd = ["*", "a.b", ".", "{site}", "%s", "é" * 256, "\u00a0"]
    (bad if kind == "embedded" else odd).extend([">", "a b"])
    peer.publish_many(("in/s/eu", {"who": who}) for who in bad + odd)
    assert all("key" in it["reason"] or "who" in it["reason"] for it in peer.rejections(len(bad)))
    assert [it.topic for it in peer.wait(len(odd), "out/#")] == [f"out/{who}" for who in odd]


def test_an_odd_payload_is_served_if_nothing_is_needed_from_it_and_else_rejected(rig):
    fixed, line = 'cost.model = "fixed"', ['cost.model = "line"', 'cost.per_unit = "1s"']
    config = stream("any", fixed, "max_bytes = 8000000", setup="1h")
    config += stream("line", *line, 'fields.location = "at"', setup="1h") + stream("tree")
    broker = rig.mosquitto()
    daemon, peer = rig.daemon(config, broker), rig.peer(broker)
    odd = [b"", b"\xff\xfe\0", b"x" * 5_000_000, b"[" * 100_000 + b"]" * 100_000]
    odd += [b'{"at": NaN}', b'{"at": "NaN"}', b'{"at": -1}', b'{"at": 1e999}', b"{}"]
    peer.publish_many((f"in/{name}/eu", payload) for payload in odd for name in ("any", "line"))
    peer.publish("in/line/eu", {"at": 2})
    assert {it["stream"]: it["count"] for it in peer.flush()} == {"any": len(odd), "line": 1}
    assert [it["payload_bytes"] for it in peer.rejections(len(odd))] == [*map(len, odd)]

    daemon.kill()
    daemon.start()
    assert len(peer.flush()) == 2
    assert daemon.metric("tarry_requests_total") == 0  # all were acknowledged


def test_a_topic_of_1000_levels_is_served_unless_it_is_a_tree_node(rig):
    """Mosquitto hangs up on whoever publishes past 200 levels; the embedded broker does not."""
    peer = rig.peer(rig.daemon(stream("any", 'cost.model = "fixed"') + stream("tree")))
    peer.publish_many((f"in/{name}/eu" + "/a" * 1_000, name) for name in ("any", "tree"))
    peer.publish("in/tree/eu/a", "next")
    assert sorted(peer.payloads(2)) == ["any", "next"]
    assert "deeper than 64" in peer.rejections(1)[0]["reason"]


@pytest.mark.parametrize("kind", ["5", "embedded"])
def test_marks_newlines_quoted_numbers_and_any_qos_count_as_the_clean_request(rig, kind):
    lines = ['cost.model = "line"', 'cost.per_unit = "1s"', 'fields.location = "at"']
    peer = rig.peer(rig.daemon_on(kind, stream("s", *lines, "max_requests = 1")))
    clean = b'{"at": 4}'
    for payload in (clean, b"\xef\xbb\xbf" + clean, clean + b"\r\n", b'{"at": "4"}'):
        peer.publish("in/s/eu", payload)
    for qos in (0, 2):
        peer.publish("in/s/eu", clean, qos)
    assert [command["service"] for command in peer.commands(6)] == [{"reach": 4}] * 6
    assert [int(payload["at"]) for payload in peer.payloads(6)] == [4] * 6


def test_100000_keys_and_locations_during_an_outage_all_arrive_in_bounded_memory(rig):
    """That is also more commands than MQTT has packet ids."""
    broker, keys, arrived = rig.mosquitto(), 100_000, {}
    proxy = rig.proxy(broker)
    daemon = rig.daemon(stream("s", "max_keys = 100", 'keep = "none"', setup="1h"), proxy)
    rig.enter(Drain(broker.port, "out/#", arrived.__setitem__))
    proxy.refuse("tarry-out")
    proxy.cut("tarry-out")
    pour(broker.port, ((f"in/s/{n}/place{n}", b"") for n in range(keys)))
    wait_for(lambda: daemon.status()["outbox"] == keys - 100 or time.sleep(0.2), 120)
    assert daemon.metric("tarry_open_batches") == 100
    assert len(daemon.get("/metrics")[1].splitlines()) < 400
    memory = psutil.Process(daemon.process.pid).memory_info().rss
    proxy.resume()
    wait_for(lambda: len(arrived) == keys - 100, 120)
    assert [*arrived] == [f"out/s/{n}" for n in range(keys - 100)]
    assert json.loads(arrived["out/s/0"])["reason"] == "max_keys"
    assert memory < MEMORY


def test_with_publishing_blocked_it_stops_reading_and_the_broker_holds_the_rest(rig):
    broker, arrived = rig.mosquitto("persistence false"), []
    proxy = rig.proxy(broker)
    daemon = rig.daemon(stream("s", "max_requests = 1"), proxy)
    rig.enter(Drain(broker.port, "out/#", lambda topic, _: arrived.append(topic)))
    proxy.stall("tarry-out")
    pour(broker.port, ((f"in/s/{n}", b"x" * 900_000) for n in range(130)))
    wait_for(lambda: "the outbox is full" in daemon.get("/readyz")[1])
    assert daemon.status()["outbox"] < 125
    proxy.resume()
    wait_for(lambda: len({*arrived}) == 130, 120)
    daemon.until("/readyz")
