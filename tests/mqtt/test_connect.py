"""Making, losing and leaving a connection."""

import asyncio
import gc
import socket
import subprocess
import sys
import threading

import anyio
import psutil
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from tarry.config.settings import Address, Mqtt
from tarry.mqtt import LinkError, connect
from tests.support.brokers import Mosquitto, Nats
from tests.support.clients import Client
from tests.support.links import SECOND, Inbox, echo, failure, reach, until
from tests.support.programs import free_port
from tests.support.proxy import Proxy

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(autouse=True)
def _no_noise(caplog):
    yield
    gc.collect()
    assert not caplog.get_records("call") + caplog.records


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def proxy(mosquitto):
    with Proxy(mosquitto.port) as proxy:
        yield proxy


def sockets_to(port):
    return [c for c in psutil.Process().net_connections() if c.raddr and c.raddr.port == port]


async def impostor(answer):
    """A server that gives each CONNECT `answer(version)`, or hangs up on None."""

    async def serve(reader, writer):
        if reply := answer((await reader.read(1000))[8]):
            writer.write(reply)
            await reader.read(1000)
        writer.close()

    port = free_port()
    return await asyncio.start_server(serve, "127.0.0.1", port), Address("127.0.0.1", port)


async def test_auto_takes_5_where_it_can(tmp_path, mosquitto):
    assert (await echo(reach(mosquitto))).protocol == "5"
    assert (await echo(reach(mosquitto, protocol="3.1.1"))).protocol == "3.1.1"
    with Nats(tmp_path) as nats:
        assert (await echo(reach(nats))).protocol == "3.1.1"
        assert "mqtt.protocol" in await failure(reach(nats, protocol="5"))


async def test_the_login_asks_for_the_widest_window_and_a_session_that_never_expires():
    with socket.create_server(("127.0.0.1", port := free_port())) as server:

        def read_login():
            with server.accept()[0] as peer:
                login = peer.recv(1000)
                peer.sendall(b"\x20\3\0\0\0")
                return Properties(PacketTypes.CONNECT).unpack(login[12:])[0]

        reading = asyncio.create_task(asyncio.to_thread(read_login))
        async with connect(
            Mqtt(address=Address("127.0.0.1", port)), client_id="a", persistent=True
        ):
            wishes = await reading
    assert (wishes.ReceiveMaximum, wishes.SessionExpiryInterval) == (2**16 - 1, 2**32 - 1)


async def test_a_port_that_is_not_mqtt_is_named():
    server, address = await impostor(lambda _: b"HTTP/1.1 400 Bad Request\r\n" + b"x" * 200)
    async with server:
        assert "not valid MQTT" in await failure(Mqtt(address=address))


async def test_a_closed_port_is_named():
    assert await failure(Mqtt(address=Address("127.0.0.1", free_port()))) == "connection refused"


async def test_an_unknown_host_is_named(monkeypatch):
    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert "cannot find the broker's host" in await failure(Mqtt(address=Address("broker", 1)))


async def test_each_address_of_a_host_is_tried(mosquitto, monkeypatch):
    ports = [free_port(), mosquitto.port]
    routes = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", port)) for port in ports]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: routes)
    await echo(Mqtt(address=Address("broker", 1)))


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts", "ws"])
async def test_a_broker_that_never_answers_times_out(scheme, monkeypatch):
    monkeypatch.setattr("tarry.mqtt.connection.CONNECT_TIMEOUT", 0.2)
    with socket.create_server(("127.0.0.1", port := free_port())):
        assert "timed out" in await failure(Mqtt(address=Address("127.0.0.1", port), scheme=scheme))
        await until(lambda: not sockets_to(port))


async def test_a_silent_link_is_noticed_and_an_idle_one_is_not(proxy):
    settings = reach(proxy, keepalive=2 * SECOND)
    async with (
        connect(settings, client_id="idle") as idle,
        connect(settings, client_id="a") as link,
    ):
        proxy.stall("a")
        with pytest.raises(LinkError, match="the broker was silent"):
            await link.subscribe(["in"])
        await idle.publish("out", b"")


async def test_the_brokers_reason_for_ending_is_given():
    server, address = await impostor(lambda _: b"\x20\3\0\0\0" + b"\xe0\1\x8e")
    async with server, connect(Mqtt(address=address), client_id="a") as link:
        with pytest.raises(LinkError, match="ended the connection: session taken over"):
            await link.closed()


@pytest.mark.parametrize(
    "packet",
    [
        *(b"\xf0\0", b"\x90\0", b"\x32\1\0", b"\x32\4\0\11ab", b"\x30\4\0\1a\x7f"),
        *(b"\x30\4\0\1a\x80", b"\x30\3\0\0\0", b"\x30\x80\x80\x80\x80", b"\x36\6\0\1a\0\1\0"),
    ],
)
async def test_a_malformed_message_ends_the_connection(packet):
    server, address = await impostor(lambda _: b"\x20\3\0\0\0" + packet)
    async with server, connect(Mqtt(address=address), client_id="a") as link:
        with pytest.raises(LinkError, match="not valid MQTT"):
            await link.closed()


@pytest.mark.parametrize("chunk", [1, 7, 16_384])
async def test_messages_are_whole_however_the_stream_is_cut(monkeypatch, chunk):
    """Their lengths take one, two and three bytes."""
    sizes, packets = [0, 121, 122, 16_400], b""
    for ticket, size in enumerate(sizes, 1):
        properties = Properties(PacketTypes.PUBLISH)
        if size > 121:
            properties.CorrelationData = bytes(size)
        body = b"\0\1a" + ticket.to_bytes(2) + properties.pack() + b"x" * size
        packets += b"\x32" + VariableByteIntegers.encode(len(body)) + body
    monkeypatch.setattr("tarry.mqtt.transport.CHUNK", chunk)
    server, address = await impostor(lambda _: b"\x20\3\0\0\0" + packets)
    inbox = Inbox()
    async with server, connect(Mqtt(address=address), client_id="a", on_message=inbox):
        await until(lambda: len(inbox) == len(sizes))
    assert inbox == [("a", b"x" * size, False, n) for n, size in enumerate(sizes, 1)]


async def test_a_session_outlives_a_restart_of_the_broker(mosquitto):
    for keep_state in (True, False):
        async with connect(reach(mosquitto), client_id="a", persistent=True) as link:
            await link.subscribe(["in"])
            mosquitto.restart(keep_state)
            with pytest.raises(LinkError):
                await link.closed()
        async with connect(reach(mosquitto), client_id="a", persistent=True) as link:
            assert link.session_present == keep_state


async def test_the_will_is_for_a_lost_link_only(mosquitto, proxy):
    with Client(mosquitto.port) as watcher:
        watcher.subscribe("status")
        async with connect(reach(proxy), client_id="a", will=("status", b"left")):
            pass
        async with connect(reach(proxy), client_id="b", will=("status", b"lost")):
            proxy.cut()
        assert [each.payload for each in watcher.wait()] == [b"lost"]
    with Client(mosquitto.port) as late:
        assert late.subscribe("status").wait()[0].retain


async def test_leaving_with_unread_input_still_delivers_the_last_acknowledgement(mosquitto):
    def session(inbox):
        return connect(reach(mosquitto), client_id="a", persistent=True, on_message=inbox)

    with Client(mosquitto.port) as device:
        async with session(first := Inbox()) as link:
            await link.subscribe(["in"])
            device.publish("in", b"done")
            await first.holds(b"done")
            link.pause()
            device.publish("in", b"unread")
            link.ack([first[0].ticket])
        async with session(second := Inbox()):
            await second.holds(b"unread")
    assert (first.payloads, second.payloads) == ([b"done"], [b"unread"])


@pytest.mark.parametrize("hung", [False, True])
async def test_leaving_closes_everything_and_passes_the_error_on(proxy, hung):
    tasks = asyncio.all_tasks()
    with pytest.raises(KeyError):
        async with connect(reach(proxy), client_id="a") as link:
            if hung:
                proxy.stall()
            link.send("out", bytes(10_000_000), lambda _: None)
            raise KeyError
    assert not sockets_to(proxy.port)
    assert asyncio.all_tasks() == tasks


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts", "ws"])
async def test_cancelling_a_connect_leaves_no_socket_or_thread(scheme):
    with socket.create_server(("127.0.0.1", port := free_port())):
        threads = set(threading.enumerate())
        async with anyio.create_task_group() as group:
            group.start_soon(failure, Mqtt(address=Address("127.0.0.1", port), scheme=scheme))
            await until(lambda: sockets_to(port))
            await anyio.sleep(0.05)
            group.cancel_scope.cancel()
        await until(lambda: not sockets_to(port))
        await until(lambda: threads.issuperset(threading.enumerate()))


async def test_cancelling_the_body_says_goodbye(mosquitto):
    with anyio.CancelScope() as scope:
        async with connect(reach(mosquitto), client_id="polite") as link:
            scope.cancel()
            await link.closed()
    await until(lambda: "Client polite disconnected." in mosquitto.log)


def test_a_hung_name_server_does_not_hold_up_exit():
    program = """
import anyio, socket, threading
from tarry.config.settings import Address, Mqtt
from tarry.mqtt import connect
socket.getaddrinfo = lambda *_, **__: threading.Event().wait()
async def main():
    with anyio.move_on_after(0.05):
        async with connect(Mqtt(address=Address("broker", 1)), client_id="a"): pass
anyio.run(main)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, b"")
