"""TLS, WebSockets, passwords and access control, against Mosquitto."""

import socket

import anyio
import psutil
import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from tarry.config.settings import Address, Secret
from tarry.mqtt import LinkError, connect
from tests.support.brokers import DEPLOY, Mosquitto
from tests.support.clients import Client
from tests.support.links import Inbox, echo, failure, reach
from tests.support.programs import require
from tests.support.proxy import Proxy

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.parametrize("websocket", [False, True])
@pytest.mark.parametrize("security", [{}, {"tls": True}, {"certified": True}], ids=str)
async def test_each_transport_carries_messages_without_delay(tmp_path, websocket, security):
    with Mosquitto(tmp_path, websocket=websocket, **security) as broker:
        await echo(reach(broker), bytes(range(256)) * 10)
        async with connect(reach(broker), client_id="a"):
            ours = psutil.Process().net_connections()
            [fd] = [c.fd for c in ours if c.raddr and c.raddr.port == broker.port]
            with socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM) as tcp:
                assert tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_a_large_command_crosses_a_secure_websocket(tmp_path):
    payload = bytes(range(256)) * 1000
    with (
        Mosquitto(tmp_path, tls=True, websocket=True) as broker,
        Client(broker.plain_port) as worker,
    ):
        worker.subscribe("out")
        async with connect(reach(broker), client_id="a") as link:
            await link.publish("out", payload)
        assert worker.wait()[0].payload == payload


@pytest.mark.parametrize("websocket", [False, True])
async def test_the_certificate_is_verified_by_default(tmp_path, websocket):
    with Mosquitto(tmp_path, tls=True, websocket=websocket) as broker:
        assert "untrusted certificate" in await failure(reach(broker, ca_file=None))
        misnamed = reach(broker, address=Address("localhost", broker.port))
        assert "untrusted certificate: Hostname mismatch" in await failure(misnamed)


async def test_a_self_signed_certificate_is_trusted_by_naming_it(tmp_path):
    with Mosquitto(tmp_path, tls=True) as broker:
        server = broker.folder / "server.pem"
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
        request += " -addext subjectAltName=IP:127.0.0.1 -keyout -"
        made = await anyio.run_process([require("openssl"), *request.split()])
        server.write_bytes(made.stdout)
        broker.restart()
        assert "untrusted certificate" in await failure(reach(broker))
        await echo(reach(broker, ca_file=server))


async def test_a_missing_or_foreign_client_certificate_is_named(tmp_path):
    foreign = tmp_path / "foreign.pem"
    trustme.CA().issue_cert("client.example").private_key_and_cert_chain_pem.write_to_path(foreign)
    with Mosquitto(tmp_path, certified=True) as broker:
        for cert_file in (None, foreign):
            assert "certificate" in await failure(reach(broker, cert_file=cert_file, key_file=None))


async def test_unusable_files_are_named(tmp_path):
    with Mosquitto(tmp_path, certified=True) as broker:
        key = serialization.load_pem_private_key(broker.key_file.read_bytes(), None)
        (locked := tmp_path / "locked.key").write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.BestAvailableEncryption(b"phrase"),
            )
        )
        for setting in ("ca_file", "cert_file", "key_file"):
            for path in (tmp_path / "missing", broker.config, locked):
                assert f"mqtt.{setting}" in await failure(reach(broker, **{setting: path}))


async def test_the_wrong_scheme_is_pointed_out(tmp_path):
    with Mosquitto(tmp_path, tls=True) as broker:
        plain = Address("127.0.0.1", broker.plain_port)
        assert "scheme" in await failure(reach(broker, scheme="mqtt"))
        assert "scheme" in await failure(reach(broker, address=plain))
        assert "WebSocket handshake" in await failure(reach(broker, scheme="ws", address=plain))


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
async def test_a_wrong_password_is_named_not_shown_and_not_retried(tmp_path, protocol):
    with Mosquitto(tmp_path, users={"tarry": "sésame"}) as broker, Proxy(broker.port) as proxy:
        login = {"username": "tarry", "protocol": protocol}
        message = await failure(reach(proxy, password=Secret("guess"), **login))
        assert message == "not authorized: bad username or password"
        assert len(proxy.seen) == 1
        await echo(reach(broker, password=Secret("sésame"), **login))


async def test_the_example_acl_gives_each_user_its_part_and_no_more(tmp_path):
    users = dict.fromkeys(["tarry", "device", "worker", "operator"], "secret")
    with Mosquitto(tmp_path, users=users, acl=DEPLOY / "acl") as broker:

        def login(user, on_message=None):
            settings = reach(broker, username=user, password=Secret("secret"))
            return connect(settings, client_id=user, on_message=on_message)

        requests, commands = Inbox(), Inbox()
        async with (
            login("tarry", requests) as tarry,
            login("worker", commands) as worker,
            login("device") as device,
            login("operator") as operator,
        ):
            await tarry.subscribe(["purge/#", "tarry/tarry/control"])
            await worker.subscribe(["#"])
            await device.publish("purge/a", b"request")
            await operator.publish("tarry/tarry/control", b"flush")
            await tarry.publish("tarry/tarry/status", b"online")
            for topic in ("commands/purge", "tarry/tarry/control"):
                with pytest.raises(LinkError, match="not authorized"):
                    await device.publish(topic, b"forged")
            await tarry.publish("commands/purge", b"command")
            await requests.holds(b"flush")
            await commands.holds(b"command")
        assert "not authorized" in await failure(reach(broker))
    assert (requests.payloads, commands.payloads) == ([b"request", b"flush"], [b"command"])


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_a_refused_subscription_is_named(tmp_path, protocol):
    with Mosquitto(tmp_path, subscribable=["open/#"]) as broker:
        async with connect(reach(broker, protocol=protocol), client_id="a") as link:
            with pytest.raises(LinkError, match="subscription to shut/# refused"):
                await link.subscribe(["open/#", "shut/#"])
