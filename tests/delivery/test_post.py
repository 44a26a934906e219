"""The HTTP client by itself, against a real HTTP server."""

import asyncio
import gzip
import itertools
import logging
import re
import socket
import subprocess
import sys
import threading
import time
import zlib
from base64 import b64encode
from contextlib import closing
from importlib import import_module

import anyio
import pytest
import trustme
from yarl import URL

from tarry.core.durations import SECOND
from tarry.delivery.http import Poster, connection, response
from tarry.delivery.http.client import HttpClient, is_direct
from tarry.engine.commands.state import OUTPUT_BYTES, Result
from tarry.errors import ConfigError
from tests.support.programs import free_port, wait_for
from tests.support.web import WebServer

pytestmark = pytest.mark.anyio

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n"


def silence(cause):
    return Result("retry", cause, silent=True)


@pytest.fixture
async def post(attempt, caplog):
    caplog.set_level(logging.DEBUG)
    async with Poster() as poster:

        async def send(url, after_silence=False, **keys):
            made = attempt(post=url, **keys)._replace(after_silence=after_silence)
            result = await poster.attempt(made, lambda: None)
            assert "hunter2" not in repr(result) + caplog.text
            return result

        yield send


@pytest.fixture
def server():
    with WebServer() as server:
        yield server


@pytest.fixture
def warnings(monkeypatch):
    """The reasons that were logged for counting a command as done by its status alone."""
    reasons = []
    monkeypatch.setattr(response, "_warn", lambda _, **facts: reasons.append(facts["reason"]))
    return reasons


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(response, "DRAIN_TIME", 0.1)


def raw(server, *packets, close=True):
    """Make the server send these bytes, with a pause between packets."""

    def answer(call):
        for number, packet in enumerate(packets):
            time.sleep(0.02 if number else 0)
            yield packet
        if not close:
            server.closing.wait()

    server.answer = answer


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


async def test_a_success_holds_though_its_body_stalls_or_breaks(post, server, impatient):
    def stalling(call):
        yield OK
        server.closing.wait()

    for server.answer in (stalling, lambda call: iter([OK])):
        assert await post(server.url) == Result("done")


async def test_no_response_is_a_temporary_failure(post, server):
    url = server.url + "/hunter2"
    refused = await post(f"http://127.0.0.1:{free_port()}/hunter2")
    assert refused == Result("retry", "no connection: connection refused")
    server.answer = lambda call: iter([])
    assert await post(url) == silence("the connection was lost before a response")
    assert len(server.calls) == 1  # a second try would be outside the quota
    server.answer = lambda call: iter([b"SSH-2.0\r\n\r\n"])
    assert await post(url) == silence("the response is not valid HTTP")
    server.answer = lambda call: server.closing.wait() and 200
    assert await post(url, timeout="50ms") == silence("timed out")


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


async def test_https_goes_through_a_proxys_tunnel(post, tmp_path, monkeypatch):
    authority, heads = trustme.CA(), []
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    async def copy(reader, writer):
        while data := await reader.read(65_536):
            writer.write(data)
        writer.close()

    async def tunnel(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        if b"refused.test" in heads[-1]:
            writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
            writer.close()
            return
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", secure.server_port)
        writer.write(b"HTTP/1.1 200 Connected\r\n\r\n")
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    proxy = await asyncio.start_server(tunnel, "127.0.0.1", 0)
    monkeypatch.setenv("https_proxy", f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}")
    monkeypatch.setenv("no_proxy", "")
    with closing(proxy), WebServer(certificate=authority.issue_cert("api.test")) as secure:
        assert await post("https://api.test/a", ca_file="ca.pem") == Result("done")
        raw(secure, b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n" + NOT_OK)
        assert (await post("https://api.test/b", ca_file="ca.pem")).outcome == "failed"
        assert await post("https://refused.test/") == Result("retry", "HTTP 403 from the proxy")
    assert [head.split()[1] for head in heads] == [b"api.test:443", b"refused.test:443"]


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("10.0.0.0/8, 192.168.1.7/24", "10.2.3.4 192.168.1.200", "11.0.0.1 192.168.2.1 10.a.test"),
        ("fd00::/8,[2001:db8::1]:80 2001:DB8:0::2", "fd12::1 2001:db8::1 2001:db8::2", "fe80::1"),
        (".a.test B.test. *.c.test", "a.test x.a.test b.test. x.b.test x.c.test", "xa.test test"),
        ("a.test:80,b.test:81,10.0.0.1:80", "a.test 10.0.0.1", "b.test 110.0.0.1"),
        ("0.1,10.0.0.0/99,,.", "localhost app.localhost 127.0.0.2 ::1", "10.0.0.1 a.test"),
        ("a.test,*", "b.test 10.0.0.1", ""),
    ],
)
def test_no_proxy_lists_domains_addresses_and_ranges(no_proxy, direct, proxied):
    hosts = f"{direct} {proxied}".split()
    assert [host for host in hosts if is_direct(host, 80, no_proxy)] == direct.split()


async def test_no_proxy_is_read_from_the_environment(server, monkeypatch):
    monkeypatch.setenv("http_proxy", server.url)
    monkeypatch.setenv("no_proxy", "192.0.2.0/25")
    client = HttpClient()
    chosen = [client._proxy(URL(f"http://192.0.2.{number}/")) for number in (1, 200)]
    await client.close()
    assert chosen == [None, server.url]


async def test_a_busy_stream_follows_a_name_to_its_new_address(post, server, monkeypatch):
    look_up, address = socket.getaddrinfo, "127.0.0.1"
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: look_up(address, *rest))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(connection, "DNS_CACHE_TIME", 0)
    url = f"http://moving.test:{server.server_port}"
    with WebServer(address=("127.0.0.2", server.server_port)) as new_server:
        await post(url)
        address = "127.0.0.2"
        await post(url)
        assert (len(server.calls), len(new_server.calls)) == (2, 0)
        monkeypatch.setattr(connection, "MAX_AGE", 0)
        assert [await post(url), await post(url)] == [Result("done")] * 2
        assert new_server.calls


@pytest.mark.parametrize("method", ["put", "PURGE", "DELETE", "GET", "HEAD"])
async def test_any_method_is_sent_once(post, server, method):
    has_body = method not in ("GET", "HEAD")
    assert await post(server.url, method=method, body=b"[1]") == Result("done")
    [call] = server.calls
    assert (call.method, call.body) == (method.upper(), b"[1]" if has_body else b"")
    assert ("Content-Type" in call.headers) == has_body
    raw(server)
    result = await post(server.url, method=method)
    assert result == silence("the connection was lost before a response")
    assert len(server.calls) == 2


async def test_public_and_secret_headers_are_both_sent(post, server, tmp_path):
    (tmp_path / "headers").write_text("Authorization: Bearer hunter2\n")
    headers = {"Title": "Tür", "Priority": 4, "Markdown": True, "content-type": "text/csv"}
    await post(server.url, headers=headers, headers_file="headers")
    sent = server.calls[0].headers
    assert sent["Title"].encode("latin-1").decode() == "Tür"
    assert (sent["Priority"], sent["Markdown"]) == ("4", "true")
    assert sent.get_all("Content-Type") == ["text/csv"]
    assert sent["Authorization"] == "Bearer hunter2"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "GET /"}, "method: must be an HTTP method"),
        ({"method": "connect"}, "set https_proxy"),
        ({"headers": "A: b"}, "headers: must be a table"),
        ({"headers": {"A b": "c"}}, "is not a header's name"),
        ({"headers": {"A": "b\r\nC: d"}}, "headers.A: .*line break"),
        ({"headers": {"A": ["b"]}}, "headers.A: must be text"),
        ({"headers": {"A": "b", "a": "c"}}, "keep one of them"),
        ({"headers": {"Content-Length": "1"}}, "sets this header itself"),
        ({"headers": {"x-key": "a"}, "headers_file": "headers"}, "also in headers_file"),
        ({"done_when": "!errors"}, "write body.errors"),
        ({"done_when": "status == 200"}, "backticks"),
    ],
)
def test_a_mistake_in_the_request_keys_is_named(attempt, tmp_path, keys, message):
    (tmp_path / "headers").write_text("X-Key: hunter2\n")
    with pytest.raises(ConfigError, match=message):
        attempt(post="http://127.0.0.1:1/", **keys)


async def test_more_statuses_can_be_temporary(post, server):
    async def outcome(status, headers=(), **keys):
        server.answer = lambda call: (status, dict(headers), b"")
        result = await post(server.url, **keys)
        return result.outcome, result.retry_after / SECOND

    assert await outcome(403, {"Retry-After": "60"}) == ("retry", 60)
    assert await outcome(413, {"retry-after": "0"}) == ("retry", 0)
    assert await outcome(301, {"Retry-After": "60"}) == ("failed", 0)
    assert await outcome(202, {"Retry-After": "60"}) == ("done", 0)
    assert await outcome(409) == ("failed", 0)
    assert await outcome(409, after_silence=True) == ("retry", 0)
    assert await outcome(404, after_silence=True) == ("failed", 0)
    assert await outcome(404, retry_on=[404, 423]) == ("retry", 0)
    assert await outcome(400, retry_on=[404, 423]) == ("failed", 0)
    assert await outcome(500, retry_on=[404, 423]) == ("retry", 0)


async def test_a_timeout_before_any_connection_is_not_silence(post):
    with socket.create_server(("127.0.0.1", 0)) as mute:  # It never answers the TLS handshake.
        result = await post(f"https://127.0.0.1:{mute.getsockname()[1]}", timeout="50ms")
    assert result == Result("retry", "timed out")


BAD_FRAMING = {
    "short length": b"200 OK\r\nContent-Length: 3",
    "long length": b"200 OK\r\nContent-Length: 300",
    "repeated length": b"200 OK\r\nContent-Length: 13\r\nContent-Length: 13",
    "list of lengths": b"200 OK\r\nContent-Length: 13, 13",
    "two lengths": b"200 OK\r\nContent-Length: 13\r\nContent-Length: 2",
    "negative length": b"200 OK\r\nContent-Length: -1",
    "huge length": b"200 OK\r\nContent-Length: " + b"9" * 30,
    "false chunks": b"200 OK\r\nTransfer-Encoding: chunked",
    "chunks and length": b"200 OK\r\nTransfer-Encoding: chunked\r\nContent-Length: 13",
    "odd headers": b"200\nA b: \0\n folded\nnonsense\nContent-Length : 13" + b"\nA: b" * 200,
    "huge header": b"200 OK\r\nContent-Length: 13\r\nA: " + b"b" * 100_000,
    "interim": b"103 Early Hints\r\nLink: a\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 13",
}  # fmt: skip


@pytest.mark.parametrize("close", [True, False], ids=["closed", "kept"])
@pytest.mark.parametrize("head", BAD_FRAMING.values(), ids=BAD_FRAMING)
async def test_bad_framing_changes_no_outcome(post, impatient, head, close):
    head = b"HTTP/1.1 " + head + b"\r\n\r\n"
    for body, outcome in ((b'{"ok": true }', "done"), (b'{"ok": false}', "failed")):
        for keys in ({}, {"done_when": "body.ok"}):
            with WebServer() as server:
                raw(server, head + body, close=close)
                assert (await post(server.url, **keys)).outcome == outcome
                assert len(server.calls) == 1


@pytest.mark.parametrize("head", BAD_FRAMING.values(), ids=BAD_FRAMING)
async def test_bad_framing_is_accepted_in_any_packets(post, server, head):
    raw(server, b"HT", b"TP/1.1 " + head + b"\r\n\r", b"\n", b'{"ok": true }')
    assert (await post(server.url, done_when="body.ok")).outcome == "done"


@pytest.mark.parametrize("framing", [b"", b"Content-Length: 2\r\n"])
async def test_a_204_may_have_a_body(post, server, framing):
    raw(server, b"HTTP/1.1 204 No Content\r\n" + framing + b"\r\nok")
    assert (await post(server.url)).outcome == "done"


async def test_the_excess_of_one_body_does_not_spoil_the_next_response(post, server):
    assert await post(server.url) == Result("done")
    raw(server, b"late excess", b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
    assert await post(server.url) == Result("done")
    assert len({call.peer for call in server.calls}) == 1


NOT_OK = b'{"error": "channel_not_found", "ok": false}'


@pytest.mark.parametrize(
    ("encoding", "body", "outcome"),
    [
        ("", NOT_OK, "failed"),
        ("", b"\xef\xbb\xbf\n " + NOT_OK, "failed"),
        ("", NOT_OK.decode().encode("utf-16"), "failed"),
        ("", b'{"load": NaN, "name": "T\xfcr\n", "ok": false}', "failed"),
        ("", b'{"text": "' + b"x" * 500_000 + b'", "ok": false}', "failed"),
        ("gzip", gzip.compress(NOT_OK, mtime=0), "failed"),
        ("", gzip.compress(NOT_OK, mtime=0), "failed"),
        ("deflate", zlib.compress(NOT_OK), "failed"),
        ("deflate", zlib.compress(NOT_OK, wbits=-15), "failed"),
        ("", b'{"ok": true}', "done"),
        ("", b'{"ok": 0, "inner": {"ok": false}}', "done"),
        ("", b'{"ok": null}\n{"ok": null}', "done"),
        ("", b'[{"ok": false}]', "done"),
        ("", b'<p>"ok": false</p>', "done"),
    ],
    ids=lambda value: repr(value)[:20],
)
async def test_a_body_that_says_ok_false_fails(post, server, warnings, encoding, body, outcome):
    server.answer = lambda call: (200, {"Content-Encoding": encoding}, body)
    result = await post(server.url)
    assert (result.outcome, warnings) == (outcome, [])
    if outcome == "failed":
        assert result.cause == 'HTTP 200, but the response says "ok": false'


@pytest.mark.parametrize(
    ("done_when", "body", "problem"),
    [
        ("!body.errors", b'{"errors": false, "ok": false}', None),
        ("!body.errors", b'{"took": 3}', None),
        ("!body.errors", b'{"errors": true}', "is false"),
        ("!body.items[?error] && status == `200`", b'{"items": [{"id": 1}]}', None),
        ("!body.items[?error]", b'{"items": [{"id": 1}, {"error": "x"}]}', "is false"),
        ("status == `201`", b"", "is false"),
        ("body == 'ok'", b"ok\n", None),
        ("contains(body, 'queued')", b"refused", "is false"),
        ("!body.errors || status == `200`", b"", None),
        ("!body.errors", b"", "the body is empty"),
        ("!body.errors", b"<html>Please log in</html>", "the body is not JSON"),
        ("body && !body.errors", b"<html>Please log in</html>", "the body is not JSON"),
        ("!body.errors", b"[" * 100_000, "the body is not JSON"),
        ("length(body.errors) == `0`", b"{}", "was given null"),
    ],
    ids=lambda value: repr(value)[:30],
)
async def test_done_when_judges_a_success(post, server, done_when, body, problem):
    server.answer = lambda call: (200, {}, body)
    result = await post(server.url, done_when=done_when)
    assert result.outcome == ("failed" if problem else "done")
    assert (problem or "") in result.cause
    assert result.output == body.decode().strip()[:OUTPUT_BYTES]


async def test_done_when_does_not_make_an_error_a_success(post, server):
    server.answer = lambda call: 404
    assert await post(server.url, done_when="status == `404`") == Result("failed", "HTTP 404")


async def test_a_body_that_cannot_be_judged_is_never_done_in_silence(
    post, server, warnings, impatient
):
    start = b'{"items": "'
    bomb = gzip.compress(start + b"x" * 2 * response.JUDGED_BYTES, 1)
    cut = gzip.compress(b'{"items": "%s"}' % str([*range(999)]).encode())[:-20]

    def endless(call):
        return itertools.chain([OK + start], itertools.repeat(b"x" * 99_999))

    def stalling(call):
        yield OK + start
        server.closing.wait()

    for problem, server.answer in [
        ("is larger than 8 MiB", endless),
        ("is larger than 8 MiB", lambda _: (200, {"Content-Encoding": "gzip"}, bomb)),
        ("is incomplete", lambda _: (200, {"Content-Encoding": "gzip"}, cut)),
        ("is incomplete", lambda _: iter([OK + start])),
        ("cannot decode", lambda _: (200, {"Content-Encoding": "br"}, b"\x0b\x02\x80")),
        ("did not arrive in time", stalling),
    ]:  # fmt: skip
        timeout = "1s" if server.answer is stalling else "30s"
        result = await post(server.url, done_when="!body.errors", timeout=timeout)
        assert result.outcome == "failed"
        assert re.search(f"done_when cannot judge the response: the body .*{problem}", result.cause)
        assert (await post(server.url, done_when="status == `200`")).outcome == "done"
        assert not warnings
        assert (await post(server.url, timeout=timeout)).outcome == "done"
        assert warnings.pop().endswith(problem)


async def test_a_slow_or_large_body_is_judged(post, server, impatient):
    def slow(call):
        yield b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\r\n"
        time.sleep(0.3)
        yield NOT_OK

    server.answer = slow
    assert (await post(server.url)).outcome == "failed"
    large = b'{"items": "%s", "errors": false}' % (b"x" * (response.JUDGED_BYTES - 100))
    server.answer = lambda call: (200, {}, large)
    assert (await post(server.url, done_when="!body.errors")).outcome == "done"


def test_the_library_is_loaded_only_when_used():
    script = "import sys, tarry.delivery.http, tarry.runtime.daemon; exit('aiohttp' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
