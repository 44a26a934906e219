"""The embedded broker: it starts and ends with its owner, and keeps what it was given."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from itertools import product

import psutil
import pytest
from structlog.testing import capture_logs

from tarry.config.settings import Address, Broker, Mqtt, Secret
from tarry.config.stream.wiring import EMBEDDED_FILTERS
from tarry.errors import TarryError
from tarry.mqtt import LinkError, connect
from tarry.mqtt.embedded import MAX_PAYLOAD, embedded_broker
from tests.support.links import Inbox, echo, failure, until
from tests.support.programs import free_port, gone, listening

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


OWNER = """
import anyio, pathlib, signal, sys
from tarry.config.settings import Address, Broker
from tarry.mqtt.embedded import embedded_broker
async def main():
    settings = Broker(listen=Address("127.0.0.1", int(sys.argv[1])))
    async with embedded_broker(settings, pathlib.Path(sys.argv[2])):
        signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
        print("ready", flush=True)
        await anyio.sleep_forever()
anyio.run(main)
"""


@pytest.fixture
def address():
    return Address("127.0.0.1", free_port())


@contextmanager
def owner(address, folder):
    """Another process that runs the broker."""
    command = [sys.executable, "-c", OWNER, str(address.port), folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield process
        finally:
            process.kill()


def server_of(folder):
    [server] = [
        child
        for child in psutil.Process().children()
        if child.name() == "nats-server" and str(folder) in child.cmdline()[-1]
    ]
    return server


def session(address, inbox=None):
    settings = Mqtt(address=address, protocol="3.1.1")
    return connect(settings, client_id="reader", persistent=True, on_message=inbox)


async def leave_a_message(address):
    async with session(address) as link:
        await link.subscribe(["in/#"])
    async with connect(Mqtt(address=address), client_id="device") as device:
        await device.publish("in/a", b"kept")


async def find_the_message(address):
    async with session(address, inbox := Inbox()) as link:
        assert link.session_present
        await inbox.holds(b"kept")


async def test_it_serves_for_the_length_of_the_context(address, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    folder = tmp_path / 'a "b" $c é'
    with pytest.raises(KeyError), capture_logs() as logs:
        async with embedded_broker(Broker(listen=address), folder):
            await echo(Mqtt(address=address, protocol="3.1.1"))
            family = [server := server_of(folder), *server.children()]
            raise KeyError
    assert not listening(address.port)
    assert not logs
    await until(lambda: gone(family))
    assert (folder / "jetstream").is_dir()
    assert not [path for path in [folder, *folder.rglob("*")] if path.stat().st_mode & 0o077]


async def test_it_ends_with_a_killed_owner_and_can_start_again_at_once(address, tmp_path):
    with owner(address, tmp_path) as process:
        await leave_a_message(address)
        family = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        async with embedded_broker(Broker(listen=address), tmp_path):
            await find_the_message(address)
    assert family
    await until(lambda: gone(family))


async def test_ctrl_c_reaches_the_owner_alone(address, tmp_path):
    with owner(address, tmp_path) as process:
        async with session(address) as link:
            os.killpg(process.pid, signal.SIGINT)
            assert process.stdout.readline() == b"interrupted\n"
            await link.subscribe(["still/here"])


async def test_a_killed_server_is_started_again_and_has_lost_nothing(address, tmp_path):
    async with embedded_broker(Broker(listen=address), tmp_path):
        pass  # A clean stop leaves an index, which the kill below makes out of date.
    with capture_logs() as logs:
        async with embedded_broker(Broker(listen=address), tmp_path):
            await leave_a_message(address)
            server_of(tmp_path).kill()
            await until(lambda: any(each["event"] == "embedded broker restarted" for each in logs))
            await find_the_message(address)
    assert {"event": "embedded broker stopped", "status": -9, "log_level": "error"} in logs
    assert "errored" not in str(logs)


async def test_a_hung_server_is_killed(address, tmp_path, monkeypatch):
    monkeypatch.setattr("tarry.mqtt.embedded.STOP_TIMEOUT", 0.1)
    async with embedded_broker(Broker(listen=address), tmp_path):
        (server := server_of(tmp_path)).suspend()
    await until(lambda: gone([server]))


async def test_two_brokers_cannot_share_a_folder(address, tmp_path, monkeypatch):
    monkeypatch.setattr("tarry.mqtt.embedded.LOCK_TIMEOUT", 0.1)
    async with embedded_broker(Broker(listen=address), tmp_path):
        with pytest.raises(TarryError, match="another embedded broker"):
            async with embedded_broker(Broker(listen=address._replace(port=free_port())), tmp_path):
                pass
        await echo(Mqtt(address=address))


async def test_an_unusable_folder_is_named(address, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(TarryError, match=r"cannot start in .*file"):
        async with embedded_broker(Broker(listen=address), tmp_path / "file"):
            pass


@pytest.mark.parametrize("password", ['"}\n\\x41 $HOME # é🚀', "12345"])
async def test_a_password_is_demanded_and_never_shown(address, tmp_path, password):
    login = {"username": "o'neil $x", "password": Secret(password)}
    with capture_logs() as logs:
        async with embedded_broker(Broker(listen=address, **login), tmp_path):
            await echo(Mqtt(address=address, **login))
            for wrong in ({}, login | {"password": Secret(password + "!")}):
                assert "bad username or password" in await failure(Mqtt(address=address, **wrong))
            assert password not in " ".join(server_of(tmp_path).cmdline())
            await until(lambda: "authentication error" in str(logs))
    assert not [each for each in logs if password in each["text"].partition(" - ")[2]]


async def test_failing_clients_cannot_flood_the_log(address, tmp_path, monkeypatch):
    monkeypatch.setattr("tarry.logs.monotonic", lambda: 0)
    with capture_logs() as logs:
        async with embedded_broker(Broker(listen=address), tmp_path):
            for _ in range(20):
                await failure(Mqtt(address=address, protocol="5"))
            await echo(Mqtt(address=address, protocol="3.1.1"))
    assert len(logs) == 5


@pytest.mark.parametrize("login", [{}, {"user": "a", "pass": "b"}])
async def test_the_nats_port_is_on_loopback_and_admits_no_other_user(address, tmp_path, login):
    settings = Broker(listen=address, username=login.get("user"), password=Secret("b"))
    async with embedded_broker(settings, tmp_path):

        def others():
            open_ = server_of(tmp_path).net_connections()
            return [c.laddr for c in open_ if c.status == "LISTEN" and c.laddr != address]

        await until(others)
        [other] = others()
        assert other.ip == "127.0.0.1"
        with socket.create_connection(other, 30) as nats, nats.makefile("rb") as lines:
            lines.readline()
            nats.sendall(f"CONNECT {json.dumps(login)}\r\nPING\r\n".encode())
            assert b"Authorization Violation" in lines.readline()


async def test_it_takes_the_largest_payload_under_the_longest_topic(address, tmp_path):
    settings = Mqtt(address=address, protocol="3.1.1")
    async with embedded_broker(Broker(listen=address), tmp_path):
        await echo(settings, bytes(MAX_PAYLOAD))
        async with connect(settings, client_id="a") as link:
            await link.publish("." * 65535, bytes(MAX_PAYLOAD))
            with pytest.raises(LinkError, match="closed the connection"):
                await link.publish("a", bytes(2 * MAX_PAYLOAD))


async def test_dots_empty_levels_and_its_own_wildcards_are_published_unchanged(address, tmp_path):
    topics = ["in/" + "".join(rest) for n in range(4) for rest in product("a./*>", repeat=n)]
    async with (
        embedded_broker(Broker(listen=address), tmp_path),
        session(address, inbox := Inbox()) as link,
    ):
        await link.subscribe(["in/#"])
        for topic in topics:
            link.send(topic, topic.encode(), lambda _: None)
        await until(lambda: len(inbox) >= len(topics))
    assert {each.payload.decode(): each.topic for each in inbox} == {it: it for it in topics}


async def test_what_the_config_refuses_for_it_is_what_it_cannot_do(address, tmp_path):
    settings = Mqtt(address=address, protocol="3.1.1")
    async with embedded_broker(Broker(listen=address), tmp_path):
        for refused in ("a.b", "a b", "a*", "a>"):
            with pytest.raises(LinkError, match="client identifier not valid"):
                async with connect(settings, client_id=refused):
                    pass
        async with connect(settings, client_id="é:@-_", on_message=(inbox := Inbox())) as link:
            for refused in ("a b", "a/>/b", "$MQTT/a"):
                with pytest.raises(LinkError, match="refused"):
                    await link.subscribe([refused])
            await link.subscribe(["a/*"])
            await link.publish("a/b", b"not asked for")
            await inbox.holds(b"not asked for")
            with pytest.raises(LinkError, match="closed the connection"):
                await link.publish("a space", b"")


async def test_it_holds_as_many_filters_as_the_config_allows_and_no_more(address, tmp_path):
    async with embedded_broker(Broker(listen=address), tmp_path), session(address) as link:
        await link.subscribe(["control", *(f"{n}/#" for n in range(20))])
        await link.subscribe([f"{n}/+" for n in range(2 * 20, EMBEDDED_FILTERS)])
        with pytest.raises(LinkError, match="subscription to more refused"):
            await link.subscribe(["more"])
