"""Publishing: a command counts as sent only when the broker has really taken it."""

import aiomqtt
import anyio
import pytest

from tarry.mqtt import LinkError, Refusal, connect
from tests.support.brokers import Mosquitto, Nats
from tests.support.clients import Client
from tests.support.links import SECOND, Inbox, echo, reach, until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.parametrize("kind", [Mosquitto, Nats])
async def test_sends_arrive_and_are_answered_in_order(tmp_path, kind):
    answers = []
    with kind(tmp_path) as broker, Client(broker.port) as worker:
        worker.subscribe("out", qos=0)  # at 1, NATS repeats what a slow worker has not answered
        async with connect(reach(broker), client_id="writer") as link:
            for n in range(1500):
                link.send("out", b"%d" % n, lambda refusal, n=n: answers.append((n, refusal)))
            assert not answers
            await until(lambda: len(answers) == 1500)
        assert [each.json() for each in worker.wait(1500)] == list(range(1500))
    assert answers == [(n, None) for n in range(1500)]


async def test_packet_ids_wrap_around(tmp_path):
    answers = []
    with Mosquitto(tmp_path) as broker:
        async with connect(reach(broker), client_id="writer") as link:
            for _ in range(66_000):
                link.send("out", b"", answers.append)
            await link.publish("out", b"last")
    assert answers == [None] * 66_000


async def test_a_packet_id_in_use_is_skipped(tmp_path, monkeypatch):
    ids, answers = iter([1, 1, 2]), []
    monkeypatch.setattr("tarry.mqtt.client.Client.next_packet_id", lambda _: next(ids))
    with Mosquitto(tmp_path) as broker:
        async with connect(reach(broker), client_id="writer") as link:
            link.send("out", b"", answers.append)
            await link.publish("out", b"")
    assert answers == [None]


async def test_the_brokers_window_is_read_and_kept(tmp_path):
    with (
        Mosquitto(tmp_path, "max_inflight_messages 5") as broker,
        Proxy(broker.port) as proxy,
        Client(broker.port) as worker,
    ):
        worker.subscribe("out")
        async with connect(reach(proxy), client_id="writer") as link:
            assert link.window == 5
            proxy.stall(only="down")
            for _ in range(20):
                link.send("out", b"", lambda _: None)
            await until(lambda: len(worker.messages) >= 5)
            await anyio.sleep(0.1)
            assert len(worker.messages) == 5
            proxy.resume()
            await until(lambda: len(worker.messages) == 20)


async def test_a_refused_publish_is_reported_though_aiomqtt_calls_it_sent(tmp_path):
    answers = []
    with Mosquitto(tmp_path, acl="topic write allowed\n") as broker:
        v5 = aiomqtt.ProtocolVersion.V5
        async with aiomqtt.Client("127.0.0.1", broker.port, protocol=v5) as plain:
            await plain.publish("denied", b"", qos=1)
        async with connect(reach(broker), client_id="writer") as link:
            link.send("denied", b"", answers.append)
            link.send("allowed", b"", answers.append)
            with pytest.raises(LinkError, match="publish to denied refused: not authorized"):
                await link.publish("denied", b"")
    assert answers == [Refusal("not authorized", too_large=False), None]


async def test_on_3_1_1_mosquitto_hides_what_its_acl_denies(tmp_path):
    inbox = Inbox()
    with Mosquitto(
        tmp_path, acl="topic allowed\ntopic read dropped\ntopic write unread\n"
    ) as broker:
        async with connect(
            reach(broker, protocol="3.1.1"), client_id="a", on_message=inbox
        ) as link:
            await link.subscribe(topics := ["dropped", "unread", "allowed"])
            for topic in topics:
                await link.publish(topic, topic.encode())
            await inbox.holds(b"allowed")
    assert inbox.payloads == [b"allowed"]


@pytest.mark.parametrize("limit", [100, 200, 20_000])
async def test_the_announced_size_limit_is_kept_to_the_byte(tmp_path, limit):
    header = 1 + (1 if limit < 128 else 2 if limit < 16384 else 3) + 2 + len("out") + 2 + 1
    answers = []
    with Mosquitto(tmp_path, f"max_packet_size {limit}") as broker:
        async with connect(reach(broker), client_id="writer") as link:
            assert link.max_packet == limit
            link.send("out", bytes(limit - header + 1), answers.append)
            assert not answers
            await link.publish("out", bytes(limit - header))
    assert [each.too_large for each in answers] == [True]


async def test_a_payload_over_an_unannounced_limit_is_refused_as_too_large(tmp_path):
    answers = []
    with Mosquitto(tmp_path, "message_size_limit 100") as broker:
        async with connect(reach(broker), client_id="writer") as link:
            link.send("out", bytes(101), answers.append)
            await link.publish("out", bytes(100))
    assert answers == [Refusal("packet too large", too_large=True)]


async def test_on_3_1_1_an_oversized_publish_ends_one_connection_only(tmp_path):
    with Mosquitto(tmp_path, "max_packet_size 1000") as broker, Proxy(broker.port) as proxy:
        settings = reach(proxy, protocol="3.1.1")
        async with connect(settings, client_id="echo") as link:
            assert link.max_packet is None
            with pytest.raises(LinkError, match="closed the connection"):
                await link.publish("out", bytes(2000))
        await echo(settings)
    assert proxy.seen == ["echo", "echo"]


async def test_a_bad_topic_is_refused_and_the_connection_lives(tmp_path):
    topics = ["", "a/+", "#", "a\0", "a\nb", "\x85", "\ud800", "\uffff", "\U0001fffe", "é" * 32768]
    answers = []
    with Mosquitto(tmp_path) as broker:
        async with connect(reach(broker), client_id="writer") as link:
            for topic in topics:
                link.send(topic, b"", answers.append)
            await link.publish("a b/é/🚀", b"")
    assert [each.too_large for each in answers] == [False] * len(topics)


async def test_nothing_is_reported_sent_when_the_link_is_cut(tmp_path):
    answers = []
    with Mosquitto(tmp_path) as broker, Proxy(broker.port) as proxy:
        async with connect(reach(proxy), client_id="writer") as link:
            proxy.stall()
            link.send("out", b"", answers.append)
            proxy.cut()
            with pytest.raises(LinkError, match="closed the connection"):
                await link.publish("out", b"")
            link.send("out", b"", answers.append)
            link.send("#", b"", answers.append)
            await anyio.sleep(0.01)
    assert not answers


async def test_a_full_socket_delays_but_does_not_garble(tmp_path):
    payloads = [bytes([n]) * 2_000_000 for n in range(8)]
    inbox = Inbox()
    with Mosquitto(tmp_path, tls=True) as broker, Proxy(broker.port) as proxy:
        settings = reach(broker, address=reach(proxy).address)
        async with connect(settings, client_id="writer", on_message=inbox) as link:
            await link.subscribe(["out"])
            proxy.stall()
            for payload in payloads:
                link.send("out", payload, lambda _: None)
            proxy.resume()
            await until(lambda: len(inbox) == 8)
    assert inbox.payloads == payloads


async def test_one_connection_publishes_while_the_other_is_paused_or_stalled(tmp_path):
    with Mosquitto(tmp_path) as broker, Proxy(broker.port) as proxy:
        async with (
            connect(reach(proxy), client_id="tarry") as intake,
            connect(reach(proxy, protocol="3.1.1"), client_id="tarry-out") as output,
        ):
            intake.pause()
            proxy.stall("tarry")
            await output.publish("out", b"")
            proxy.resume()
            intake.resume()
            proxy.cut("tarry-out")
            await intake.publish("out", b"")
            with pytest.raises(LinkError):
                await output.closed()


async def test_a_broker_that_pings_but_never_answers_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr("tarry.mqtt.connection.ANSWER_TIMEOUT", 0.1)
    monkeypatch.setattr("tarry.mqtt.connection.Connection._on_answer", lambda *_: None)
    with Nats(tmp_path) as broker:
        async with connect(reach(broker, keepalive=SECOND), client_id="writer") as link:
            with pytest.raises(LinkError, match="left a request unanswered"):
                await link.publish("out", b"")
