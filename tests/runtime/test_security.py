"""Secure links, secrets and listeners, through the real daemon."""

import re
import socket
from urllib.parse import quote

import psutil
import pytest

from tarry.config.load import load
from tarry.errors import ConfigError
from tests.support.brokers import DEPLOY, Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.programs import gone, listening, wait_for

MARK = "hunter2"  # survives any quoting or escaping of the password
PASSWORD = f"{MARK} é/@#"
USERS = dict.fromkeys(["tarry", "device", "worker"], PASSWORD)
STREAM = stream(setup="1ms")


def login(port, username):
    return Client(port, username=username, password=PASSWORD)


def carries_a_request(client):
    client.subscribe("out/#").publish("in/s/eu/a", {"n": 1})
    [command] = client.wait()
    return (command.topic, command.json()["requests"][0]["payload"]) == ("out/s/eu", {"n": 1})


def shown(daemon):
    """All that the daemon tells anyone."""
    pages = [daemon.get(path) for path in ("/", "/metrics", "/api/status", "/healthz", "/readyz")]
    assert [status for status, _ in pages[:4]] == [200] * 4
    return daemon.log + "".join(text for _, text in pages)


def in_url(broker, password):
    return broker.url.replace("//", f"//tarry:{quote(password, safe='')}@")


def complains(daemon, cause):
    wait_for(lambda: cause in daemon.log)
    wait_for(lambda: cause in daemon.get("/readyz")[1])
    assert daemon.get("/readyz")[0] == 503
    assert MARK not in shown(daemon)


def refusal(daemon):
    """The exit status and the output of a daemon that must not start."""
    with daemon.spawn() as process:
        try:
            status = process.wait(60)
        finally:
            process.kill()
    assert "Traceback" not in daemon.log
    return status, daemon.log


@pytest.mark.parametrize(
    ("listener", "password_in"),
    [
        ({"tls": True}, "file"),
        ({"certified": True}, "config"),
        ({"websocket": True}, "environment"),
        ({"websocket": True, "certified": True}, "url"),
    ],
    ids=["tls", "client-certificate", "ws", "wss"],
)
def test_a_request_is_served_over_each_secure_link(tmp_path, listener, password_in):
    (file := tmp_path / "password").write_text(PASSWORD + "\n")
    with Mosquitto(tmp_path, users=USERS, **listener) as broker:
        keys = {name: getattr(broker, name) for name in ("ca_file", "cert_file", "key_file")}
        more, env = {
            "file": ({"username": "tarry", "password_file": file}, {}),
            "config": ({"username": "tarry", "password": PASSWORD}, {}),
            "environment": ({"username": "tarry"}, {"TARRY_MQTT_PASSWORD": PASSWORD}),
            "url": ({}, {"TARRY_MQTT_URL": in_url(broker, PASSWORD)}),
        }[password_in]
        table = "".join(f'mqtt.{key} = "{it}"\n' for key, it in (keys | more).items() if it)
        with (
            Daemon(tmp_path, table + STREAM, broker, **env) as daemon,
            login(broker.plain_port, "device") as client,
        ):
            assert carries_a_request(client)
            assert broker.url in daemon.log
            assert MARK not in shown(daemon)
            stored = [path.read_bytes() for path in daemon.state.iterdir()]
            assert MARK.encode() not in b"".join(stored)


def test_a_wrong_password_is_named_and_not_shown(tmp_path):
    with Mosquitto(tmp_path, users=USERS) as broker:
        url = in_url(broker, f"not {PASSWORD}")
        with Daemon(tmp_path, STREAM, broker, ready=False, TARRY_MQTT_URL=url) as daemon:
            complains(daemon, "bad username or password")


def test_an_untrusted_certificate_is_named_and_gets_no_login(tmp_path):
    with Mosquitto(tmp_path, users=USERS, tls=True) as broker:
        url = in_url(broker, PASSWORD)
        with Daemon(tmp_path, STREAM, broker, ready=False, TARRY_MQTT_URL=url) as daemon:
            complains(daemon, "untrusted certificate")
        assert "New client connected" not in broker.log


def test_a_refused_subscription_is_named_and_the_other_streams_go_on(tmp_path):
    with (
        Mosquitto(tmp_path, subscribable=["in/s/#", "out/#", "tarry/#"]) as broker,
        Daemon(tmp_path, stream("shut") + STREAM, broker, ready=False) as daemon,
        Client(broker.port) as client,
    ):
        complains(daemon, "subscription to in/shut/+/# refused: not authorized")
        assert carries_a_request(client)


def test_a_command_that_the_acl_denies_is_kept_until_it_is_allowed(tmp_path):
    config = stream("s", 'subscribe = "purge/{site}/#"', 'publish = "commands/{site}"', setup="1ms")
    shipped = (DEPLOY / "acl").read_text()
    narrow = shipped.replace("topic write commands/#", "topic write commands/eu")
    with (
        Mosquitto(tmp_path, users=USERS, acl=narrow) as broker,
        Daemon(tmp_path, config, broker, TARRY_MQTT_URL=in_url(broker, PASSWORD)) as daemon,
        login(broker.port, "device") as device,
        login(broker.port, "worker") as worker,
    ):
        worker.subscribe("commands/#")
        device.publish("purge/us/a")
        wait_for(lambda: "command refused" in daemon.log)
        assert "not authorized" in daemon.log
        device.publish("purge/eu/a")
        assert [each.topic for each in worker.wait()] == ["commands/eu"]
        broker.change_acl(shipped)
        assert [each.topic for each in worker.wait(2)] == ["commands/eu", "commands/us"]
        assert MARK not in shown(daemon)


@pytest.mark.parametrize(
    "line",
    [
        f"password = {MARK}",
        f'password = "{MARK}',
        f'password = "a\\{MARK}"',
        f'password = "a"{MARK}"',
        f"password = “{MARK}”",
        f'password: "{MARK}"',
        f'password = ["{MARK}"]',
        f'password = "{MARK}\\u0000"',
        f'pasword = "{MARK}"',
        f'url = "mqt://tarry:{MARK}@host"',
        f'url = "mqtt://tarry:{MARK}"',
        f'url = "mqtt://tarry:{MARK}@host:port"',
        f'url = "mqtt://tarry:[{MARK}]@host"',
        f'url = "mqtt://tarry:1#{MARK}@host"',
        f'url = "ws://tarry:1/{MARK}@host"',
    ],
)
def test_a_mistake_on_the_line_of_a_password_does_not_show_it(tmp_path, line):
    url = "" if line.startswith("url") else 'url = "mqtt://host"\n'
    (file := tmp_path / "tarry.toml").write_text(f'[mqtt]\nusername = "tarry"\n{url}{line}\n')
    with pytest.raises(ConfigError) as caught:
        load(file, {})
    assert MARK not in str(caught.value)


def test_such_a_mistake_is_not_shown_at_a_reload_or_a_start(tmp_path):
    broken = f'[broker]\nusername = "tarry"\npassword = {MARK}\n'
    with Daemon(tmp_path, STREAM) as daemon:
        daemon.reload(broken)
        assert "line 3" in daemon.log
        assert MARK not in shown(daemon)
    status, log = refusal(daemon)
    assert (status, log.count("line 3")) == (78, 2)
    assert MARK not in log


def test_the_configs_in_the_manual_are_valid(tmp_path):
    page = (DEPLOY.parents[1] / "docs/3-operate/security.md").read_text()
    loaded = []
    for config in re.findall("```toml\n(.*?)```", page, re.DOTALL):
        for name in re.findall('_file = "(.*?)"', config):
            (tmp_path / name).write_text(PASSWORD)
        (file := tmp_path / "tarry.toml").write_text(config)
        loaded.append(load(file, {}))
    remote, embedded = loaded
    assert remote.mqtt.password.text == embedded.broker.password.text == PASSWORD


def test_the_listeners_default_to_loopback():
    settings = load(None, {})
    assert (settings.broker.listen.host, settings.http.host) == ("127.0.0.1", "127.0.0.1")


def test_the_embedded_broker_is_private_and_ends_with_the_daemon(tmp_path):
    secured = {"TARRY_BROKER_USERNAME": "device", "TARRY_BROKER_PASSWORD": PASSWORD}
    with Daemon(tmp_path, STREAM, **secured) as daemon:
        with login(daemon.port, "device") as client:
            assert carries_a_request(client)
        for username, password in ((None, None), ("device", f"not {PASSWORD}")):
            stranger = Client(daemon.port, username=username, password=password, reconnect=False)
            with pytest.raises(AssertionError, match="login refused"), stranger:
                pass
        wait_for(lambda: "authentication error" in daemon.log)
        assert MARK not in shown(daemon)
        state = [daemon.state, *daemon.state.rglob("*")]
        assert not [path for path in state if path.stat().st_mode & 0o077]

        for end, status in ((daemon.process.kill, -9), (daemon.stop, 0)):
            family = [it := psutil.Process(daemon.process.pid), *it.children(recursive=True)]
            sockets = [each for member in family for each in member.net_connections()]
            assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
            assert "nats-server" in [member.name() for member in family]
            end()
            assert daemon.process.wait(30) == status
            wait_for(lambda family=family: gone(family))
            assert not listening(daemon.port)
            if status:
                daemon.start()


def test_in_a_folder_that_holds_other_files_its_own_are_private(tmp_path):
    daemon = Daemon(tmp_path, STREAM)
    daemon.state.mkdir()
    daemon.state.chmod(0o755)
    (other := daemon.state / "notes").touch()
    with daemon:
        modes = {it.stat().st_mode & 0o077 for it in daemon.state.iterdir() if it != other}
    assert (modes, daemon.state.stat().st_mode & 0o777) == ({0}, 0o755)


def test_the_embedded_broker_will_not_listen_elsewhere_without_a_password(tmp_path):
    daemon = Daemon(tmp_path, STREAM)
    daemon.env["TARRY_BROKER_LISTEN"] = f"0.0.0.0:{daemon.port}"
    with socket.create_server(("127.0.0.1", daemon.port)):  # so that a fault here opens nothing
        status, log = refusal(daemon)
    assert status == 78
    assert "set broker.username and broker.password_file" in log
    secured = {"TARRY_BROKER_USERNAME": "device", "TARRY_BROKER_PASSWORD": PASSWORD}
    assert load(daemon.file, daemon.env | secured).broker.listen.host == "0.0.0.0"


@pytest.mark.parametrize(
    ("port", "setting"), [("port", "broker.listen"), ("http_port", "http.listen")]
)
def test_a_port_in_use_names_the_setting(tmp_path, port, setting):
    daemon = Daemon(tmp_path, STREAM)
    with socket.create_server(("127.0.0.1", getattr(daemon, port))):
        status, log = refusal(daemon)
    assert status == 1
    assert f"address already in use. set {setting}" in log.lower()
    assert not listening(daemon.port)
