"""Receiving: acknowledgement, sessions and backpressure, on each broker and protocol."""

import asyncio
import time

import aiomqtt
import anyio
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tarry.mqtt import LinkError, connect
from tarry.mqtt.client import MEMORY, Repeats
from tests.support.brokers import Mosquitto, Nats
from tests.support.clients import Client
from tests.support.links import SECOND, Inbox, reach, until

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(
    params=[(Mosquitto, "5"), (Mosquitto, "3.1.1"), (Nats, "3.1.1")], ids=["5", "3.1.1", "nats"]
)
def settings(request, tmp_path):
    kind, protocol = request.param
    with kind(tmp_path) as broker:
        yield reach(broker, protocol=protocol)


def numbers(count):
    return [b"%d" % n for n in range(count)]


def session(settings, on_message=None):
    return connect(settings, client_id="reader", persistent=True, on_message=on_message)


async def queue_up(settings, payloads):
    """Leave these waiting in the session."""
    async with session(settings) as link:
        assert not link.session_present
        await link.subscribe(["in/#"])
    with Client(settings.address.port) as device:
        device.publish_many(("in/é", payload) for payload in payloads)


async def test_only_what_was_not_acknowledged_comes_again(settings):
    await queue_up(settings, numbers(4))
    first, second = Inbox(), Inbox()
    async with session(settings, first) as old:
        assert old.session_present
        await first.holds(b"3")
        old.ack([0, first[0].ticket, first[2].ticket])
    assert first[0][:3] == ("in/é", b"0", False)

    async with session(settings, second):
        old.ack(each.ticket for each in first)  # must not reach the new connection
        await second.holds(b"3")
        await second.holds(b"1")
    assert sorted(second.payloads) == [b"1", b"3"]


async def test_the_window_is_not_twenty(settings):
    await queue_up(settings, numbers(500))
    inbox = Inbox()
    async with session(settings, inbox):
        await until(lambda: len(inbox) >= 500)
    assert inbox.payloads == numbers(500)


async def test_a_pause_stops_at_once_and_a_long_queue_loses_nothing(settings):
    await queue_up(settings, numbers(5000))
    inbox = Inbox()

    def take(*delivery):
        inbox(*delivery)
        link.ack([delivery[-1]])
        if len(inbox) % 1000 == 1:
            link.pause()
            link.pause()

    async with session(settings, take) as link:
        for stop in range(1, 5000, 1000):
            await until(lambda stop=stop: len(inbox) >= stop)
            await anyio.sleep(0.01)
            assert len(inbox) == stop
            link.resume()
            link.resume()
        await until(lambda: len(inbox) >= 5000)
    assert sorted(inbox.payloads) == sorted(numbers(5000))


async def test_the_bounded_queue_of_aiomqtt_would_lose_messages(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with aiomqtt.Client(
            "127.0.0.1", broker.port, max_queued_incoming_messages=1
        ) as plain:
            await plain.subscribe("in", qos=1)
            for payload in numbers(3):
                await plain.publish("in", payload, qos=1)
            await plain.unsubscribe("in")
            assert len(plain.messages) == 1


async def test_the_usual_queue_of_mosquitto_would_lose_messages(tmp_path):
    with Mosquitto(tmp_path, "max_queued_messages 1000") as broker:
        await queue_up(reach(broker), numbers(1001))
        async with session(reach(broker), inbox := Inbox()) as link:
            await until(lambda: len(inbox) >= 1000)
            link.ack(each.ticket for each in inbox)
            await link.publish("in/last", b"last")
            await inbox.holds(b"last")
    assert inbox.payloads == [*numbers(1000), b"last"]


async def test_on_the_shipped_config_mosquitto_soon_saves_its_queue(tmp_path):
    with Mosquitto(tmp_path) as broker:
        await queue_up(reach(broker), [b"saved"])
        saved = broker.state / "mosquitto.db"
        await until(lambda: saved.exists() and b"saved" in saved.read_bytes())
        broker.kill()
        broker.start()
        async with session(reach(broker), inbox := Inbox()):
            await inbox.holds(b"saved")


async def test_a_long_pause_costs_neither_the_connection_nor_duplicates(tmp_path):
    async def sit_out(broker):
        settings, inbox = reach(broker, keepalive=2 * SECOND), Inbox()
        await queue_up(settings, numbers(3))
        async with session(settings, inbox) as link:
            link.pause()
            await anyio.sleep(4.5)  # past either side's keepalive, and NATS's wait to resend
            assert not inbox
            link.resume()
            await link.publish("in/last", b"3")
            await inbox.holds(b"3")
        assert inbox.payloads == numbers(4)

    with Mosquitto(tmp_path) as mosquitto, Nats(tmp_path) as nats:
        await asyncio.gather(sit_out(mosquitto), sit_out(nats))


def test_a_repeat_is_recent_the_same_and_either_flagged_or_unacknowledged():
    seen = Repeats()
    assert not seen.is_repeat(1, True, "t", b"a")  # left over from an earlier connection
    assert seen.is_repeat(1, True, "t", b"a")
    assert seen.is_repeat(1, False, "t", b"a")  # an unacknowledged id cannot be reused
    seen.acknowledged([1])
    assert seen.is_repeat(1, True, "t", b"a")  # it crossed the acknowledgement
    assert not seen.is_repeat(1, False, "t", b"a")
    assert not seen.is_repeat(1, True, "t", b"b")
    for ticket in range(2, 2 * MEMORY + 2):
        seen.is_repeat(ticket, False, "t", b"b")
    assert not seen.is_repeat(1, True, "t", b"b")


async def test_a_flood_leaves_turns_for_the_rest_of_the_loop(settings):
    await queue_up(settings, numbers(100))
    taken = []

    def slowly(*_):
        time.sleep(0.0005)
        taken.append(turn)

    async with session(settings, slowly):
        turn = 0
        while len(taken) < 100:
            turn += 1
            await anyio.lowlevel.checkpoint()
    assert max(map(taken.count, taken)) <= 2


async def test_a_temporary_connection_acknowledges_by_itself(settings):
    inbox = Inbox()
    async with connect(settings, client_id="watcher", on_message=inbox) as link:
        await link.subscribe(["in/#"])
        for payload in numbers(4200):  # more than either broker's window
            link.send("in/a", payload, lambda _: None)
        await until(lambda: len(inbox) >= 4200)
    assert sorted(inbox.payloads) == sorted(numbers(4200))


async def test_flags_and_tickets_and_unsubscribing(settings):
    inbox = Inbox()
    with Client(settings.address.port) as device:
        device.publish("in/old", b"old", retain=True)
        async with session(settings, inbox) as link:
            await link.subscribe(["in/#", "gone"])
            await inbox.holds(b"old")
            await link.unsubscribe(["gone"])
            device.publish("gone", b"unwanted")
            for topic, payload, qos in [("in/a", b"0", 0), ("in/a", b"2", 2), ("in", b"", 1)]:
                device.publish(topic, payload, qos, retain=qos == 2)
                await inbox.holds(payload)
    assert [(each.payload, each.retained, each.ticket > 0) for each in inbox] == [
        (b"old", True, True),
        (b"0", False, False),
        (b"2", False, True),
        (b"", False, True),
    ]


async def test_on_mqtt_5_subscribing_again_brings_no_retained_message(tmp_path):
    inbox = Inbox()
    with Mosquitto(tmp_path) as broker:
        async with connect(reach(broker), client_id="reader", on_message=inbox) as link:
            await link.publish("in", b"old", retain=True)
            await link.subscribe(["in"])
            await link.subscribe(["in"])
            await link.publish("in", b"new")
            await inbox.holds(b"new")
    assert inbox.payloads == [b"old", b"new"]


@pytest.mark.parametrize("size", [1, 200, 20_000])
async def test_properties_stay_out_of_the_payload(tmp_path, size):
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("note", "x" * size)
    inbox = Inbox()
    with Mosquitto(tmp_path) as broker:
        async with session(reach(broker), inbox) as link:
            await link.subscribe(["in"])
            v5 = aiomqtt.ProtocolVersion.V5
            async with aiomqtt.Client("127.0.0.1", broker.port, protocol=v5) as device:
                await device.publish("in", b"payload", qos=1, properties=properties)
            await until(lambda: inbox)
    assert inbox.payloads == [b"payload"]


async def test_an_inherited_qos_2_subscription_is_still_read(tmp_path):
    inbox = Inbox()
    with Mosquitto(tmp_path) as broker, Client(broker.port) as device:
        with Client(broker.port, client_id="reader", persistent=True) as earlier:
            earlier.subscribe("in", qos=2)
        async with session(reach(broker), inbox):
            device.publish("in", b"once", qos=2)
            await until(lambda: inbox)
    assert inbox == [("in", b"once", False, 0)]


async def test_a_subscription_at_qos_0_is_an_error(tmp_path):
    with Mosquitto(tmp_path, "max_qos 0") as broker:
        async with session(reach(broker, protocol="3.1.1")) as link:
            with pytest.raises(LinkError, match="in/# granted only QoS 0"):
                await link.subscribe(["in/#"])


async def test_a_bug_in_the_callback_surfaces_and_loses_nothing(settings):
    await queue_up(settings, [b"kept"])
    with pytest.raises(ZeroDivisionError):
        async with session(settings, lambda *_: 1 / 0) as link:
            await link.closed()
    async with session(settings, inbox := Inbox()):
        await inbox.holds(b"kept")
