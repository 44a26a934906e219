"""The webhook behind a real Caddy, and as the receiver of a real Alertmanager."""

import http.client
import json
import os
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import quote

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import stream
from tests.support.programs import free_port, listening, require, wait_for
from tests.support.webhook import BEARER, TOKEN, Hooked

TIMEOUT = 1.0
SHORT_TIMEOUT = f"""
from tarry.runtime.webhook import listener
listener.TIMEOUT = {TIMEOUT}
import tarry.__main__
"""
CONFIG = '[webhook]\ntoken_file = "webhook-token"\n' + stream("s", 'policy = "immediate"')


@pytest.fixture(scope="module")
def hook(tmp_path_factory):
    folder = tmp_path_factory.mktemp("senders")
    command = (sys.executable, "-c", SHORT_TIMEOUT)
    with Mosquitto(folder) as broker, Hooked(folder, CONFIG, broker, command=command) as daemon:
        yield daemon
    assert "Everybody" not in daemon.log


@contextmanager
def running(command, folder, ports):
    """Run a server whose files all stay in `folder`, and wait until it listens."""
    environment = {"HOME": str(folder), "PATH": os.environ["PATH"]}
    with (folder / "server.log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        wait_for(lambda: process.poll() is not None or all(map(listening, ports)), 60)
        assert process.poll() is None, (folder / "server.log").read_text()
        yield
    finally:
        process.kill()
        process.wait()


def test_every_request_through_caddy_gets_202(hook, tmp_path):
    """Each sender has its own site, and so its own kept connection from Caddy to Tarry.

    After an idle gap near the timeout, a sender starts a request, and finishes its body a moment
    later. So both a request that begins as the timeout ends and one that spans its end are tried.
    """
    senders, gaps, requests_per_gap = 50, 5, 4
    ports = [free_port() for _ in range(senders)]
    sites = [
        f"http://127.0.0.1:{port} {{\nbind 127.0.0.1\nreverse_proxy {hook.hook}\n}}\n"
        for port in ports
    ]
    (tmp_path / "Caddyfile").write_text("{\nadmin off\nauto_https off\n}\n" + "".join(sites))

    def in_two_parts(pause):
        yield b"x" * 8_000  # This is more than Caddy buffers.
        time.sleep(pause)
        yield b"x"

    def send(sender):
        statuses = []
        with closing(http.client.HTTPConnection("127.0.0.1", ports[sender], 30)) as connection:
            for gap in range(gaps):
                if gap:
                    time.sleep(TIMEOUT * (0.85 + 0.3 * sender / senders))
                for number in range(requests_per_gap):
                    body = in_two_parts(0.1) if number == 0 and gap % 2 else b"x"
                    connection.request("POST", "/in/s/caddy", body, BEARER)
                    response = connection.getresponse()
                    response.read()
                    statuses.append(response.status)
        return statuses

    with Client(hook.port) as client, running([require("caddy"), "run"], tmp_path, ports):
        client.subscribe("out/s/caddy")
        with ThreadPoolExecutor(senders) as pool:
            statuses = Counter(status for sent in pool.map(send, range(senders)) for status in sent)
        assert statuses == {202: 1_000}
        wait_for(lambda: sum(command.json()["count"] for command in client.messages) == 1_000)


def test_only_a_request_is_timed_and_not_an_idle_connection(hook):
    request = f"GET /?token={quote(TOKEN)} HTTP/1.1\r\nHost: h\r\n\r\n".encode()
    with hook.dial() as unused, hook.dial(request) as used, hook.dial(request) as slow:
        for connection in (used, slow):
            assert connection.recv(999).startswith(b"HTTP/1.1 200")
        used.sendall(b"\r\n")
        time.sleep(0.2)
        slow.sendall(request[:9])
        assert slow.recv(999) == b""
        for connection in (unused, used):
            connection.sendall(request)
            assert connection.recv(999).startswith(b"HTTP/1.1 200")


def test_alertmanager_delivers_with_each_way_to_give_the_token(hook, tmp_path):
    receivers = [
        {
            "url": f"{hook.hook}/in/s/bearer",
            "http_config": {"authorization": {"credentials": TOKEN}},
        },
        {
            "url": f"{hook.hook}/in/s/basic",
            "http_config": {"basic_auth": {"username": "alerts", "password": TOKEN}},
        },
        {"url": f"{hook.hook}/in/s/query?token={quote(TOKEN)}"},
    ]
    config = {
        "route": {"receiver": "tarry", "group_wait": "0s"},
        "receivers": [{"name": "tarry", "webhook_configs": receivers}],
    }
    (tmp_path / "alertmanager.yml").write_text(json.dumps(config))
    port = free_port()
    command = [
        require("prometheus-alertmanager"),
        "--config.file=alertmanager.yml",
        "--storage.path=data",
        "--cluster.listen-address=",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    labels = {"alertname": "DiskFull", "instance": "Tür"}
    with Client(hook.port) as client, running(command, tmp_path, [port]):
        client.subscribe("out/s/#")
        with closing(http.client.HTTPConnection("127.0.0.1", port, 30)) as connection:
            alerts = json.dumps([{"labels": labels}])
            connection.request(
                "POST", "/api/v2/alerts", alerts, {"Content-Type": "application/json"}
            )
            assert connection.getresponse().status == 200
        for way in ("bearer", "basic", "query"):
            [request] = client.wait(1, f"out/s/{way}")[0].json()["requests"]
            assert request["topic"] == f"in/s/{way}"
            assert [alert["labels"] for alert in request["payload"]["alerts"]] == [labels]
