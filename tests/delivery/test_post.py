"""A real HTTP server, under the poster alone."""

import gzip
import itertools
import logging
import socket
import subprocess
import sys
import threading
from base64 import b64encode
from importlib import import_module

import anyio
import pytest
import trustme

from tarry.core.durations import SECOND
from tarry.delivery.http import Poster
from tarry.engine.commands.attempt import OUTPUT_BYTES, Result
from tarry.errors import ConfigError
from tests.support.programs import free_port, wait_for
from tests.support.web import WebServer

pytestmark = pytest.mark.anyio

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n"


@pytest.fixture
async def post(attempt, caplog):
    caplog.set_level(logging.DEBUG)
    async with Poster() as poster:

        async def send(url, **keys):
            result = await poster.attempt(attempt(post=url, **keys), lambda: None)
            assert "hunter2" not in repr(result) + caplog.text
            return result

        yield send


@pytest.fixture
def server():
    with WebServer() as server:
        yield server


async def test_the_request_holds_the_body_the_id_and_the_headers(post, server, tmp_path):
    (tmp_path / "headers").write_text("Authorization: Bearer hunter2\nTitle: Tür\n")
    url = server.url + "/a%2Fb/{site}?for={site}&to=x%26y"
    assert await post(url, body=b"[1]", site="é/?&", headers_file="headers") == Result("done")
    [call] = server.calls
    assert call.target == "/a%2Fb/%C3%A9%2F%3F%26?for=%C3%A9%2F%3F%26&to=x%26y"
    assert call.body == b"[1]"
    assert call.headers["Idempotency-Key"] == "c-1"
    assert call.headers["Authorization"] == "Bearer hunter2"
    assert call.headers["Title"].encode("latin-1").decode() == "Tür"


@pytest.mark.parametrize(
    ("written", "sent"), [("me:p%40ä€", "me:p@ä€"), ("me:a:b", "me:a:b"), ("api-key", "api-key:")]
)
async def test_a_login_in_the_url_is_sent_in_utf_8_and_masked(post, server, written, sent):
    server.answer = lambda call: (200, {}, call.headers["Authorization"].encode())
    assert (await post(server.url.replace("//", f"//{written}@"))).output == "Basic ***"
    assert server.calls[0].headers["Authorization"] == f"Basic {b64encode(sent.encode()).decode()}"


async def test_two_logins_are_a_config_error(attempt, tmp_path):
    (tmp_path / "headers").write_text("authorization: Bearer abc\n")
    with pytest.raises(ConfigError, match="has a login, and headers_file has Authorization"):
        attempt(post="http://me:pw@127.0.0.1:1/", headers_file="headers")


async def test_loading_the_library_is_not_timed_as_work(attempt, server, monkeypatch):
    events = []
    monkeypatch.setattr(
        "tarry.delivery.http.import_module", lambda it: events.append("load") or import_module(it)
    )
    server.answer = lambda call: events.append("call") or 200
    async with Poster() as poster:
        await poster.attempt(attempt(post=server.url), lambda: events.append("begun"))
    assert events == ["load", "begun", "call"]


async def test_the_content_type_follows_the_body_unless_it_is_named(post, server, tmp_path):
    (tmp_path / "headers").write_text("content-type: text/markdown\n")
    server.answer = lambda call: (200, {"Set-Cookie": "a=b"}, b"")
    for keys in ({}, {"is_json": False}, {"headers_file": "headers"}):
        await post(server.url, **keys)
    assert [call.headers.get_all("Content-Type") for call in server.calls] == [
        ["application/json"],
        ["text/plain; charset=utf-8"],
        ["text/markdown"],
    ]
    assert len({call.peer for call in server.calls}) == 1
    assert not any(call.headers["Cookie"] for call in server.calls)


async def test_the_status_decides_the_outcome(post, server):
    expected = {"done": [200, 202], "retry": [401, 408, 429, 500, 503], "failed": [400, 403, 404]}
    for outcome, statuses in expected.items():
        for status in statuses:
            server.answer = lambda call, status=status: (status, {}, b"its words")
            cause = "" if outcome == "done" else f"HTTP {status}"
            assert await post(server.url + "/hunter2") == Result(outcome, cause, "its words")


async def test_a_redirect_is_not_followed(post, server):
    server.answer = lambda call: (307, {"Location": "/hunter2"}, b"")
    assert await post(server.url) == Result("failed", "HTTP 307: redirects are not followed")
    assert len(server.calls) == 1


@pytest.mark.parametrize(
    ("asked", "seconds"),
    [
        ("7", 7),
        ("0.5", 0.5),
        ("Sun, 06 Nov 1994 08:50:07 GMT", 30),
        ("Sun Nov  6 08:50:07 1994", 30),
        ("Sun, 06 Nov 1994 08:00:00 GMT", 0),
        ("9" * 5_000, 10**9),
        ("-3", 0),
        ("nan", 0),
        ("soon", 0),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_retry_after_is_read(post, server, asked, seconds):
    headers = {"Retry-After": asked, "Date": "Sun, 06 Nov 1994 08:49:37 GMT"}
    server.answer = lambda call: (429, headers, b"")
    assert (await post(server.url)).retry_after == seconds * SECOND


async def test_only_the_start_of_an_answer_is_read(post, server):
    server.answer = lambda call: itertools.chain([OK], itertools.repeat(b"x" * 10_000))
    assert await post(server.url) == Result("done", "", "x" * OUTPUT_BYTES)
    packed = gzip.compress(b"z" * 10_000_000)
    server.answer = lambda call: (400, {"Content-Encoding": "gzip"}, packed)
    assert await post(server.url) == Result("failed", "HTTP 400", "z" * OUTPUT_BYTES)


async def test_an_answer_cannot_repeat_the_url_or_a_header(post, server, tmp_path):
    (tmp_path / "headers").write_text("Authorization: Bearer a.hunter2\nAccept: text/html")
    said = "no /v1/b:hunter2/x?token=c%20hunter2 (c hunter2) for a.hunter2 as text/html; "
    cut = "." * (OUTPUT_BYTES - len(said) - 5) + "a.hunter2"
    server.answer = lambda call: (404, {}, (said + cut).encode())
    result = await post(server.url + "/v1/b:hunter2/x?token=c hunter2", headers_file="headers")
    assert result.output.startswith("no /v1/***/x?token=*** (***) for *** as text/html; ...")
    assert result.output.endswith("...***")


async def test_a_success_holds_though_its_body_stalls_or_breaks(post, server):
    def stalling(call):
        yield OK
        server.closing.wait()

    for server.answer in (stalling, lambda call: iter([OK])):
        assert await post(server.url) == Result("done")


async def test_no_answer_is_a_passing_failure(post, server):
    url = server.url + "/hunter2"
    refused = await post(f"http://127.0.0.1:{free_port()}/hunter2")
    assert refused == Result("retry", "no connection: connection refused")
    server.answer = lambda call: iter([])
    assert await post(url) == Result("retry", "the connection was lost before an answer")
    assert len(server.calls) == 1  # a second try would be outside the quota
    server.answer = lambda call: iter([b"SSH-2.0\r\n\r\n"])
    assert await post(url) == Result("retry", "the answer is not valid HTTP")
    server.answer = lambda call: server.closing.wait() and 200
    assert await post(url, timeout="50ms") == Result("retry", "timed out")


async def test_tls_is_verified_against_the_named_authority(post, server, tmp_path):
    authority, file = trustme.CA(), tmp_path / "ca.pem"
    with WebServer(certificate=authority.issue_cert("127.0.0.1")) as secure:
        assert (await post(secure.url)).cause.startswith("untrusted certificate: unable to get")
        authority.cert_pem.write_to_path(file)
        assert await post(secure.url, ca_file="ca.pem") == Result("done")
        trustme.CA().cert_pem.write_to_path(file)
        assert (await post(secure.url, ca_file="ca.pem")).cause.startswith("untrusted")
    authority.cert_pem.write_to_path(file)
    with WebServer(certificate=authority.issue_cert("other.test")) as secure:
        result = await post(secure.url, ca_file="ca.pem")
        assert result == Result("retry", "untrusted certificate: IP address mismatch")


async def test_hung_calls_and_lookups_delay_no_other(post, server, monkeypatch):
    look_up, released, asked = socket.getaddrinfo, threading.Event(), []

    def slow_names(host, *rest, **options):
        if host == "quick.test":
            return look_up("127.0.0.1", *rest, **options)
        asked.append(host)
        released.wait()
        raise socket.gaierror(socket.EAI_NONAME, "not known")

    async def lost(url):
        assert await post(url) == Result("retry", "no connection: the host's name is not found")

    monkeypatch.setattr(socket, "getaddrinfo", slow_names)
    monkeypatch.setenv("no_proxy", "*")
    server.answer = lambda call: (call.target == "/quick" or released.wait()) and 200
    quick = f"http://quick.test:{server.server_port}"
    async with anyio.create_task_group() as tasks:
        try:
            for _ in range(120):
                tasks.start_soon(post, quick + "/slow")
            for number in range(40):
                tasks.start_soon(lost, f"http://hunter2-{number}.test")
            await anyio.to_thread.run_sync(wait_for, lambda: len(server.calls + asked) == 160)
            assert await post(quick + "/quick") == Result("done")
        finally:
            released.set()


async def test_a_proxy_is_used_for_other_machines(post, server, monkeypatch):
    monkeypatch.setenv("http_proxy", server.url)
    monkeypatch.setenv("no_proxy", "")
    await post("http://api.test/far")
    await post(server.url + "/near")
    assert [call.target for call in server.calls] == ["http://api.test/far", "/near"]


def test_the_library_is_loaded_only_when_used():
    script = "import sys, tarry.delivery.http, tarry.runtime.daemon; exit('aiohttp' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
