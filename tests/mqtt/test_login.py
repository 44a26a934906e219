"""The MQTT version that a login negotiates, and the handling of each answer from a broker."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from tarry.config.settings import Address, Mqtt
from tarry.mqtt import LinkError, connect
from tarry.mqtt.failures import BadPacketError
from tarry.mqtt.verdicts import Welcome, read_connack, read_disconnect
from tests.support.brokers import Mosquitto
from tests.support.front import HANG_UP, PINGREQ, SUBSCRIBE, Packet, connack, disconnect, text
from tests.support.links import Inbox, echo, failure, reach, until
from tests.support.programs import free_port

pytestmark = pytest.mark.anyio

WELCOME_3, RESUMED_3 = b"\x20\2\0\0", b"\x20\2\1\0"
SILENCE = None


@pytest.fixture
def anyio_backend():
    return "asyncio"


@asynccontextmanager
async def scripted(answer, then=lambda _: b""):
    """A server that gives a CONNECT `answer(version)`, and each later read `then(data)`."""

    async def serve(reader, writer):
        with suppress(OSError):
            reply = answer((await reader.read(1000))[8])
            if reply != HANG_UP:
                writer.write(reply or b"")
                while (data := await reader.read(1000)) and data[0] != 0xE0:
                    writer.write(then(data))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", port := free_port()):
        yield Mqtt(address=Address("127.0.0.1", port))


def message(payload, *, packet_id=1, dup=False, retain=False):
    """Of MQTT 3.1.1, at QoS 1."""
    return bytes(Packet(0x32 | dup << 3 | retain, b"\0\2in" + packet_id.to_bytes(2) + payload))


async def protocol(settings):
    async with connect(settings, client_id="a") as link:
        return link.protocol


@pytest.mark.parametrize("on_5", [HANG_UP, SILENCE, b"\x20\2\0\1"])
async def test_auto_falls_back_however_an_older_broker_meets_version_5(on_5, monkeypatch):
    monkeypatch.setattr("tarry.mqtt.login.FIRST_PATIENCE", 0.1)
    monkeypatch.setattr("tarry.mqtt.login.LEAST_PATIENCE", 0.1)
    async with scripted(lambda version: on_5 if version == 5 else WELCOME_3) as settings:
        assert await protocol(settings) == "3.1.1"


async def test_a_mishap_does_not_cost_version_5():
    on_5 = iter([HANG_UP, connack(), HANG_UP, b"\x20\4\0\0\1\x7f", connack()])
    async with scripted(lambda version: next(on_5) if version == 5 else WELCOME_3) as settings:
        assert await protocol(settings) == "5"
        assert "closed the connection" in await failure(settings)
        assert "not valid MQTT" in await failure(settings)
        assert await protocol(settings) == "5"


async def test_a_login_that_is_too_soon_after_the_trial_is_made_again(monkeypatch):
    monkeypatch.setattr("tarry.mqtt.login.LOGIN_INTERVAL", 0.01)
    answers = iter([connack(), connack(code=0x9F), connack()])
    async with scripted(lambda _: next(answers)) as settings:
        assert await protocol(Mqtt(address=settings.address, username="u")) == "5"


async def test_the_largest_packet_size_is_understood(tmp_path):
    with Mosquitto(tmp_path, "max_packet_size 268435456") as broker:
        assert (await echo(reach(broker))).protocol == "5"


def test_every_property_of_a_connack_is_read_or_passed_over():
    given = Properties(PacketTypes.CONNACK)
    for name, identifier in given.names.items():
        kind, packets = given.properties[identifier]
        if PacketTypes.CONNACK in packets:
            values = {"Byte": 1, "Binary Data": b"x", "UTF-8 String Pair": ("a", "b")}
            values["UTF-8 Encoded String"] = "x" * 200
            setattr(given, name.replace(" ", ""), values.get(given.types[kind], identifier))
    assert read_connack(b"\1\0" + given.pack(), v5=True) == Welcome(
        True, 0x11, 0x27, 0x21, 0x13, retains=True, wildcards=True
    )


def test_every_reason_for_a_disconnect_is_named_and_few_blame_what_was_sent():
    blamed = set()
    for code, names in ReasonCode.names.items():
        for name in (it for it, packets in names.items() if PacketTypes.DISCONNECT in packets):
            error = read_disconnect(bytes([code]))
            assert name.lower() in str(error)
            blamed |= {code} if isinstance(error, BadPacketError) else set()
    assert blamed == {0x80, 0x81, 0x82, 0x83, 0x87, 0x90, 0x95, 0x99, 0x9A, 0x9B}


async def test_the_brokers_own_words_are_quoted():
    moved = text(0x1F, "upgrading") + text(0x1C, "other")
    async with scripted(lambda _: connack(moved, 0x9D)) as settings:
        assert "server moved (upgrading; it points to other)" in await failure(settings)
    async with scripted(lambda _: connack() + disconnect(0xEE)) as settings:
        with pytest.raises(LinkError, match="reason code 238"):
            async with connect(settings, client_id="a") as link:
                await link.closed()


async def test_a_wildcard_is_not_sent_to_a_broker_that_allows_none():
    async with scripted(lambda _: connack(b"\x28\0")) as at, connect(at, client_id="a") as link:
        with pytest.raises(LinkError, match="allows no wildcards"):
            await link.subscribe(["in/+"])


def only_3(greeting):
    return lambda version: b"\x20\2\0\1" if version == 5 else greeting


async def test_a_backlog_flagged_as_retained_is_not_a_subscriptions_replay():
    def grant(data):
        if data == b"\xc0\0":
            return b"\xd0\0"
        replay = message(b"replay", packet_id=2, retain=True) * (b"in" in data)
        return replay + b"\x90\3" + data[2:4] + b"\1"

    async with (
        scripted(only_3(RESUMED_3 + message(b"backlog", retain=True)), grant) as settings,
        connect(settings, client_id="a", persistent=True, on_message=(inbox := Inbox())) as link,
    ):
        await link.subscribe(["control"])
        await link.subscribe(["in"])
        await inbox.holds(b"replay")
    assert [(it.payload, it.retained) for it in inbox] == [(b"backlog", False), (b"replay", True)]


@pytest.mark.parametrize(("embedded", "pings"), [(False, 3), (True, 0)])
async def test_only_another_brokers_backlog_is_awaited_before_subscribing(embedded, pings):
    sent = []

    def answer(data):
        sent.append(data[0] >> 4)
        return b"\xd0\0" if data == b"\xc0\0" else b"\x90\3" + data[2:4] + b"\1"

    async with scripted(only_3(RESUMED_3), answer) as settings:
        settings = replace(settings, embedded=embedded)
        async with connect(settings, client_id="a", persistent=True, on_message=Inbox()) as link:
            await link.subscribe(["in"])
    assert sent == [PINGREQ] * pings + [SUBSCRIBE]


async def test_equal_messages_under_a_reused_packet_id_all_arrive():
    """As from NATS 2.9 after a restart, where each is flagged as sent before, and is sent again
    until it is acknowledged."""
    left, equal = [4], message(b"same", dup=True)

    def then(data):
        left[0] -= data.count(b"\x40\2\0\1")
        pings = data.count(b"\xc0\0")
        return b"\xd0\0" * pings + equal * (left[0] > 0)

    async with (
        scripted(only_3(RESUMED_3 + equal), then) as settings,
        connect(settings, client_id="a", persistent=True, on_message=(inbox := Inbox())) as link,
    ):
        for count in range(1, 5):
            await until(lambda count=count: len(inbox) == count)
            link.ack([1])
        await until(lambda: left == [0])
    assert len(inbox) == 4
