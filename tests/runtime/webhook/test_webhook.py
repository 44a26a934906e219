"""The webhook of a real daemon, with a real broker behind it."""

import asyncio
import json
import signal
import socket
import sys
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import Mock
from urllib.parse import quote, urlencode

import pytest
from aiohttp import StreamReader
from aiohttp.test_utils import make_mocked_request

from tarry.config.settings import Address, Secret
from tarry.monitor.totals import Totals
from tarry.runtime.webhook.endpoint import ALL_BODIES_BYTES, BODY_BYTES, Endpoint
from tarry.runtime.webhook.listener import CONNECTIONS, HEADERS
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.cluster import SITES, Cluster, eventually, owned, sharded
from tests.support.daemon import stream
from tests.support.engine import settings
from tests.support.programs import free_port, wait_for
from tests.support.webhook import BEARER, TOKEN, Hooked, signed

HOOK = '[webhook]\ntoken_file = "webhook-token"\n'
AT_ONCE = 'policy = "immediate"'
CONFIG = "".join(
    [
        HOOK,
        stream("s", AT_ONCE, 'keep = "none"'),
        stream("picky", AT_ONCE, 'when = "payload.wanted"', 'fields.id = "id"', "max_bytes = 999"),
    ]
)


def head(*lines, path="/in/s/eu"):
    return "\r\n".join([f"POST {path} HTTP/1.1", "Host: h", *lines, "", ""]).encode()


AUTHORIZED = f"Authorization: Bearer {TOKEN}"
UNFINISHED = [b"", b"POST /in", head(AUTHORIZED, "Content-Length: 9") + b"half"]
IMPATIENT = """
from tarry.runtime.webhook import listener, relay
listener.TIMEOUT, relay.BROKER_TIME = 1, 2
import tarry.__main__
"""


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("webhook")
    with Mosquitto(folder) as broker, Hooked(folder, CONFIG, broker) as daemon:
        yield daemon
    assert TOKEN not in daemon.log


@pytest.fixture
def hook(running):
    """With `.passed()`: the requests that have reached the broker during this test."""
    with Client(running.port) as client:
        client.subscribe("in/#").subscribe("tarry/+/control")

        def passed():
            assert running.post("/in/s/last").status == 202
            client.wait(1, "in/s/last")
            return [(it.topic, it.payload) for it in client.messages[:-1]]

        running.passed = passed
        yield running


def test_curl_works_as_people_type_it(hook):
    bearer, large = ("-H", AUTHORIZED), bytes(range(256)) * 4_096
    assert hook.curl("/in/s/eu/a", "-X", "POST", *bearer) == 202
    assert hook.curl("/in/s/eu/b?from=cms", "-u", f"anyone:{TOKEN}", "-d", '{"a": "b+c"}') == 202
    assert hook.curl("/in/s/eu/T%C3%BCr%20auf/", "--oauth2-bearer", TOKEN, "-d", "x=1") == 202
    chunked = ("-H", "Transfer-Encoding: chunked", "-H", "Expect: 100-continue")
    assert hook.curl("/in/s/eu/c", *bearer, *chunked, "--data-binary", "@-", stdin=large) == 202
    assert hook.curl("/in/s/eu/d", "--http1.0", *bearer, "-d", "old") == 202
    assert hook.passed() == [
        ("in/s/eu/a", b""),
        ("in/s/eu/b", b'{"a": "b+c"}'),
        ("in/s/eu/Tür auf/", b"x=1"),
        ("in/s/eu/c", large),
        ("in/s/eu/d", b"old"),
    ]


def test_githubs_signature_and_form_are_understood(hook):
    # The example in GitHub's "Validating webhook deliveries".
    example = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    assert hook.post("/in/s/eu", b"Hello, World!", {"X-Hub-Signature-256": example}).status == 202
    form = urlencode({"payload": '{"zen": "a+b é"}'}).encode()
    headers = {"Content-Type": "application/x-www-form-urlencoded", "X-GitHub-Event": "ping"}
    assert hook.post("/in/s/eu", form, headers | signed(form)).status == 202
    assert [it for _, it in hook.passed()] == [b"Hello, World!", '{"zen": "a+b é"}'.encode()]


def test_nothing_passes_without_the_token(hook):
    wrong = ["", "Bearer", f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", f"Token {TOKEN}", "Basic é="]
    wrong += [f"Basic {b64encode(it.encode()).decode()}" for it in (TOKEN, f"{TOKEN}:", "a:b")]
    tries = [{}, signed(b"other"), signed(b"x", "other"), {"X-Hub-Signature-256": "é"}]
    for headers in [*tries, *({"Authorization": it} for it in wrong)]:
        for path in ("/in/s/eu", "/no/stream"):
            answer = hook.post(path, b"x", headers)
            assert (answer.status, "token" in answer.text) == (401, True), headers
    assert hook.passed() == []
    assert '"status": 401' in hook.log


def test_the_token_may_be_in_the_query_or_in_gitlabs_header(hook):
    proxys_login = {"Authorization": "Basic YTpi"}
    for query, headers in [
        (f"?token={quote(TOKEN)}", {}),
        (f"?a=b&{urlencode({'token': TOKEN})}&c", proxys_login),
        ("", {"X-Gitlab-Token": TOKEN}),
        ("?token=for-something-else", BEARER),
    ]:
        assert hook.post(f"/in/s/eu{query}", b"x", headers).status == 202
    assert hook.passed() == [("in/s/eu", b"x")] * 4


def test_a_wrong_token_in_the_query_or_in_gitlabs_header_is_refused(hook):
    for query in ("token", "token=", "token=%FF", f"token={quote(TOKEN)}x", f"a={quote(TOKEN)}"):
        assert hook.post(f"/in/s/eu?{query}", b"x", {}).status == 401, query
    for token in ("", "é", TOKEN[:-1]):
        assert "is wrong" in hook.post("/in/s/eu", b"x", {"X-Gitlab-Token": token}).text
    assert hook.passed() == []


def test_a_token_in_the_query_is_never_shown(hook):
    query = f"?token={quote(TOKEN)}"
    statuses = [
        hook.post(path + query, b"{", {}, method).status
        for path, method in [("/nowhere", "POST"), ("/in/s/a+b", "PUT"), ("/in/s/eu", "PATCH")]
    ]
    assert statuses == [404, 422, 405]
    assert hook.post(f"/in/s/eu{query}x", headers={}).status == 401
    with hook.dial(head("Bad header", path=f"/in/s/eu{query}")) as connection:
        assert connection.recv(999).split()[1] == b"400"
    shown = hook.log + hook.get("/page/live.json")[1] + hook.get("/metrics")[1]
    assert "nowhere" in shown and "Everybody" not in shown


@pytest.mark.parametrize("token", ["a+b/c==", "a%41b"])
def test_a_token_may_be_pasted_into_the_query_as_it_is(token):
    async def statuses():
        view = SimpleNamespace(settings=settings(stream()), totals=Totals(), work=Mock(sessions=[]))
        endpoint = Endpoint(Mock(token=Secret(token)), view)
        async with endpoint.listener.listening(Address("127.0.0.1", port)):
            return [await status(form) for form in (token, quote(token), "other")]

    async def status(form):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"GET /?token={form} HTTP/1.0\r\n\r\n".encode())
        line = await reader.readline()
        writer.close()
        return int(line.split()[1])

    port = free_port()
    assert asyncio.run(statuses()) == [200, 200, 401]


def test_put_is_a_request_and_get_and_head_only_check_the_token(hook):
    assert hook.curl("/in/s/eu/put", "-H", AUTHORIZED, "-T", "-", stdin=b"file") == 202
    for method in ("GET", "HEAD"):
        assert hook.post("/in/s/eu", method=method).status == 200
        assert hook.post(f"/?token={quote(TOKEN)}", headers={}, method=method).status == 200
        for headers in ({}, signed(b"other")):
            assert hook.post("/in/s/eu", headers=headers, method=method).status == 401
    assert hook.passed() == [("in/s/eu/put", b"file")]


def test_it_serves_nothing_else(hook):
    for path in ("/", "/metrics", "/tarry/tarry/control", "/out/s/eu", "//in/s/eu", "/x/../in/s/a"):
        assert hook.post(path, b'{"op": "flush"}').status == 404, path
        answer = hook.post(path, method="DELETE")
        assert (answer.status, answer.headers["Allow"]) == (405, "POST, PUT, GET, HEAD")
    assert hook.passed() == []


def test_a_rejection_is_told_and_counted(hook):
    before = hook.metric("tarry_requests_total", outcome="rejected", stream="picky")
    answer = hook.post("/in/picky/eu", b'{"wanted": true}')
    assert (answer.status, answer.text) == (422, "the payload has no field id\n")
    assert hook.metric("tarry_requests_total", outcome="rejected", stream="picky") == before + 1
    for level in ("a+b", "%23", "%00", "%FF", "a%2Fb"):
        assert hook.post(f"/in/s/eu/{level}").status == 422, level
    page = hook.get("/page/live.json")[1]
    assert "has no field id" in page and "in/s/eu/?" in page
    assert hook.passed() == []


def test_a_refusal_outside_any_stream_is_counted_and_shown(hook):
    def rejected():
        return hook.metric("tarry_requests_total", outcome="rejected", stream="")

    before = rejected()
    assert hook.post("/misplaced-secret", headers={"Authorization": "Bearer old"}).status == 401
    assert hook.post("/no/stream").status == 404
    assert hook.post("/", headers={}, method="GET").status == 401
    assert rejected() == before + 2
    page = hook.get("/page/live.json")[1]
    assert [(it["topic"], it["reason"][:31]) for it in json.loads(page)["strays"][:2]] == [
        ("no/stream", "webhook 404: no stream takes th"),
        ("", "webhook 401: the token is wrong"),
    ]
    assert "misplaced-secret" not in page + hook.log


def test_what_when_does_not_take_is_accepted_and_counted(hook):
    assert hook.post("/in/picky/eu", b'{"wanted": false}').status == 202
    wait_for(lambda: hook.metric("tarry_requests_total", outcome="filtered") == 1)


def test_413_begins_exactly_where_the_stream_would_reject(hook):
    def payload(size):
        return json.dumps({"wanted": True, "id": size, "text": "x" * size}).encode()

    statuses = {size: hook.post("/in/picky/eu", payload(size)).status for size in range(450, 650)}
    largest = max(size for size, status in statuses.items() if status == 202)
    assert statuses[largest + 1] == 413
    with Client(hook.port) as client:
        client.subscribe("out/picky/#").subscribe("tarry/+/rejected")
        client.publish("in/picky/eu", payload(largest + 1))
        assert "needs a command" in client.wait(1, "tarry/+/rejected")[0].json()["reason"]
    assert hook.metric("tarry_requests_total", outcome="accepted", stream="picky") == largest - 449


def test_a_body_over_the_limit_is_refused_announced_or_not(hook):
    body = b"x" * (BODY_BYTES + 1)
    assert hook.post("/in/s/eu", body).status == 413
    assert hook.post("/in/s/eu", iter([body[:9], body[9:]])).status == 413
    assert hook.passed() == []


def test_a_sender_that_asks_first_hears_at_once(hook):
    ask = "Expect: 100-continue"
    for lines, status in [
        (("Content-Length: 2",), b"401"),
        (("Content-Length: 99999999", AUTHORIZED), b"413"),
        (("Content-Length: 2", "Content-Encoding: gzip", AUTHORIZED), b"415"),
    ]:
        with hook.dial(head(ask, *lines)) as connection:
            assert connection.recv(999).split()[1] == status
    with hook.dial(head(ask, "Content-Length: 2", AUTHORIZED)) as connection:
        for body in (b"ab", b"cd"):  # and the connection is kept for the next
            assert connection.recv(999) == b"HTTP/1.1 100 Continue\r\n\r\n"
            connection.sendall(body)
            assert connection.recv(999).startswith(b"HTTP/1.1 202")
            connection.sendall(head(ask, "Content-Length: 2", AUTHORIZED))
    assert [it for _, it in hook.passed()] == [b"ab", b"cd"]


def test_broken_http_passes_nothing_on(hook):
    tls_hello = b"\x16\x03\x01\x02\x00\x01\r\n\r\n"
    long_header = head(AUTHORIZED, "X: " + "x" * 9_000)
    many_headers = head(AUTHORIZED, *(f"X-{number}: x" for number in range(HEADERS)))
    for data in (tls_hello, long_header, many_headers):
        with hook.dial(data) as connection:
            assert connection.recv(999).split()[1] == b"400"
    hook.dial(head(AUTHORIZED, "Content-Length: 9") + b"half").close()
    hook.dial(head(AUTHORIZED, "Transfer-Encoding: chunked") + b"1\r\na\r\nzz\r\n").close()
    assert hook.passed() == []


def test_idle_connections_are_bounded_and_lock_nobody_out(hook):
    with ExitStack() as stack:
        idle = [stack.enter_context(hook.dial(UNFINISHED[n % 3])) for n in range(CONNECTIONS + 20)]
        assert hook.passed() == []
        assert idle[0].recv(999).startswith(b"HTTP/1.1 503")


def test_a_connection_that_is_dropped_before_its_body_is_read_is_no_fault():
    async def answer():
        body = StreamReader(Mock(connected=False), 1_024, loop=asyncio.get_running_loop())
        request = make_mocked_request("POST", "/in/s/eu", BEARER, payload=body)
        view = SimpleNamespace(settings=settings(stream()), totals=Totals(), work=Mock(sessions=[]))
        return await Endpoint(Mock(token=Secret(TOKEN)), view)._answer(request)

    assert asyncio.run(answer()).status == 400


def test_the_bodies_in_hand_are_bounded(hook):
    nearly = head(AUTHORIZED, f"Content-Length: {BODY_BYTES}") + b"x" * (BODY_BYTES - 1)
    with ExitStack() as stack:
        for _ in range(ALL_BODIES_BYTES // BODY_BYTES):
            stack.enter_context(hook.dial(nearly))
        wait_for(lambda: hook.post("/no/stream", b"x" * 100).status == 503)
    wait_for(lambda: hook.post("/no/stream", b"x" * BODY_BYTES).status == 404)


def test_every_request_of_a_crowd_is_passed_on(hook):
    with ThreadPoolExecutor(50) as pool:
        answers = pool.map(lambda n: hook.post("/in/s/eu", b"%d" % n).status, range(300))
        assert {*answers} == {202}
    assert sorted(int(it) for _, it in hook.passed()) == [*range(300)]


def test_the_first_202_is_served_and_a_reload_is_followed(tmp_path):
    """On the embedded broker, which cannot tell that nobody subscribes."""
    daemon = Hooked(tmp_path, HOOK + stream("s"))

    def accepted():
        with socket.socket() as trial:
            return not trial.connect_ex(("127.0.0.1", daemon.hook_port)) and (
                daemon.post("/in/s/eu").status == 202
            )

    with ExitStack() as stack:
        stack.push(daemon.__exit__)
        daemon.spawn()
        wait_for(accepted, 60)
        daemon.accepted(1)
        assert "embedded broker" in daemon.post("/in/s/eu/a%20b").text
        (daemon.folder / "webhook-token").write_text("new")
        daemon.reload(HOOK + stream("t"))
        new = {"Authorization": "Bearer new"}
        assert daemon.post("/in/t/eu", headers=new).status == 202
        assert daemon.post("/in/t/eu", headers=BEARER).status == 401
        assert daemon.post("/in/s/eu", headers=new).status == 404
        wait_for(lambda: daemon.metric("tarry_requests_total", outcome="accepted", stream="t") == 1)
        with daemon.dial(b"POST /in"):
            assert daemon.stop() == 0


def test_503_while_the_broker_is_away_silent_or_unwilling(tmp_path):
    acl = "topic readwrite tarry/#\ntopic readwrite out/#\ntopic read in/#\ntopic write in/s/eu\n"
    with (
        Mosquitto(tmp_path, acl=acl) as broker,
        Hooked(tmp_path, CONFIG, broker, command=(sys.executable, "-c", IMPATIENT)) as daemon,
    ):
        assert daemon.post("/in/s/denied").status == 503
        assert daemon.get("/readyz") == (
            503,
            "webhook: the broker refused a request: not authorized\n",
        )
        assert (daemon.metric("tarry_ready"), daemon.status()["ready"]) == (0, False)
        assert daemon.post("/in/s/eu").status == 202
        assert daemon.get("/readyz")[0] == 200

        broker.process.send_signal(signal.SIGSTOP)
        dawdlers = [daemon.dial(it) for it in UNFINISHED if it]
        assert daemon.post("/in/s/eu").text == "the broker did not answer in time\n"
        for dawdler in dawdlers:  # they are cut off, where one that awaits the broker is not
            with dawdler:
                assert dawdler.recv(999) == b""
        with daemon.dial(head(AUTHORIZED, "Content-Length: 0")) as waiting:
            time.sleep(0.2)
            broker.kill()
            assert waiting.recv(999).startswith(b"HTTP/1.1 503")
        answer = daemon.post("/in/s/eu")
        assert (answer.status, answer.headers["Retry-After"]) == (503, "5")
        broker.start()
        wait_for(lambda: daemon.post("/in/s/eu").status == 202)


def test_a_port_in_use_is_named(tmp_path):
    with Mosquitto(tmp_path) as broker:
        daemon = Hooked(tmp_path, CONFIG, broker)
        with socket.create_server(("127.0.0.1", daemon.hook_port)):
            assert daemon.spawn().wait(60) == 1
    assert "the webhook cannot listen on" in daemon.log


def test_any_worker_takes_a_request_for_any_shard(tmp_path):
    with Mosquitto(tmp_path) as broker, Cluster(tmp_path) as cluster, Client(broker.port) as client:
        client.subscribe("out/#")
        config = HOOK + sharded()
        workers = [
            cluster.enter_context(Hooked(tmp_path, config, broker, TARRY_STATE_URL=cluster.url))
            for _ in range(2)
        ]
        eventually(lambda: all(len(owned(it)) == 2 for it in workers))
        for number, worker in enumerate(workers):
            for site in SITES:
                body = json.dumps({"id": f"{site}{number}"}).encode()
                assert worker.post(f"/in/s/{site}", body).status == 202
            assert worker.post("/in/s/unlisted", b'{"id": 1}').status == 404

        def served():
            return {it["id"] for command in client.messages for it in command.json()["requests"]}

        wait_for(lambda: served() == {f"{site}{n}" for site in SITES for n in range(2)})

        # The other worker's shards do not hear the changed filter, so their requests would be lost.
        workers[0].reload(config.replace("in/s/", "moved/"))
        answers = [workers[0].post(f"/moved/{site}", b'{"id": 1}').status for site in SITES]
        assert sorted(answers) == [202, 202, 503, 503]
