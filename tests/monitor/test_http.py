import socket
from contextlib import ExitStack, contextmanager

import pytest
from anyio.from_thread import start_blocking_portal

from tarry.config.settings import Address
from tarry.errors import TarryError
from tarry.monitor import http
from tarry.monitor.http import Response, serve_http
from tests.support.programs import free_port

LARGE = bytes(range(256)) * 32_768
ROUTES = {
    "/hello": lambda _: Response(b"hello\n"),
    "/query": lambda query: Response(repr(query).encode()),
    "/large": lambda _: Response(LARGE),
    "/broken": lambda _: 1 / 0,
}


@contextmanager
def serving(address):
    server = serve_http(address, ROUTES)
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(server):
        yield


@pytest.fixture
def address(caplog):
    address = Address("127.0.0.1", free_port())
    with serving(address):
        yield address
    assert not caplog.get_records("call") + caplog.records  # asyncio reports stray errors there


def connect(address):
    return socket.create_connection(address, timeout=30)


def get(target, method="GET"):
    return f"{method} {target} HTTP/1.1\r\nHost: tarry\r\n\r\n".encode()


def answer(client):
    with client.makefile("rb") as stream:
        head, _, body = stream.read().partition(b"\r\n\r\n")
    first, *lines = head.decode().split("\r\n")
    return int(first.split()[1]), dict(line.split(": ", 1) for line in lines), body


def ask(address, request):
    with connect(address) as client:
        client.sendall(request)
        return answer(client)


def test_head_gives_the_headers_of_get_and_no_body(address):
    status, headers, body = ask(address, get("/hello"))
    assert (status, body, headers["Content-Length"]) == (200, b"hello\n", "6")
    assert headers["X-Content-Type-Options"] == "nosniff"
    assert "default-src 'self'" in headers["Content-Security-Policy"]
    assert ask(address, get("/hello", "HEAD")) == (200, headers, b"")


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /hello HTTP/1.0\r\n\r\n", 200),  # as load balancers check
        (b"GET /hello HTTP/1.1\nHost: tarry\n\n", 200),
        (get("/hello") + get("/hello"), 200),
        (get("/absent"), 404),
        (get("/../hello"), 404),
        (get("/hello", "DELETE"), 405),
        (
            b"POST /hello HTTP/1.1\r\nHost: t\r\nContent-Length: 500000\r\n\r\n" + bytes(500_000),
            405,
        ),
        (b"GET /hello HTTP/1.1\r\n\r\n", 400),
        (b"\x16\x03\x01\x02\x00\x01", 400),  # https://
        (b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x3c\x00\x00", 400),  # the wrong port
        (get("/hello?" + "x" * 32_000), 200),
        (get("/hello?" + "x" * 33_000), 431),
        (get("/hello?" + "x" * 500_000), 431),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_each_request_gets_its_status_and_the_next_is_unaffected(address, request_, status):
    assert ask(address, request_)[0] == status
    assert ask(address, get("/hello"))[0] == 200


def test_a_query_is_decoded_whatever_its_bytes(address):
    body = ask(address, get("/query?key=a%2Fb+%CE%B8&bad=%FF&&%"))[2]
    assert body.decode() == repr({"key": "a/b θ", "bad": "\ufffd"})


def test_a_route_that_raises_gives_500_and_no_details(address):
    assert ask(address, get("/broken"))[::2] == (500, b"Internal Server Error\n")


def test_a_large_answer_arrives_whole_and_a_client_that_leaves_does_no_harm(address):
    with connect(address) as client:
        client.sendall(get("/large"))
        assert client.recv(1)
    with connect(address) as client:
        client.sendall(get("/large"))
        client.shutdown(socket.SHUT_WR)
        assert answer(client)[2] == LARGE


def test_idle_connections_give_way_to_a_health_check(address):
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(address)) for _ in range(http.CONNECTIONS)]
        assert ask(address, get("/hello"))[0] == 200
        assert idle[0].recv(1) == b""
        idle[-1].sendall(get("/hello"))
        assert answer(idle[-1])[0] == 200


def test_a_silent_connection_times_out(address, monkeypatch):
    monkeypatch.setattr(http, "TIMEOUT", 0.05)
    with connect(address) as client:
        assert client.recv(1) == b""


def test_stopping_does_not_wait_for_clients_and_frees_the_port(caplog):
    address = Address("127.0.0.1", free_port())
    for _ in range(2):
        with ExitStack() as stack:
            with serving(address):
                idle = stack.enter_context(connect(address))
                assert ask(address, get("/hello"))[0] == 200
            assert idle.recv(1) == b""
    assert not caplog.records


def test_a_port_in_use_names_the_setting(address):
    with pytest.raises(TarryError, match=r"already in use.*TARRY_HTTP_LISTEN"), serving(address):
        pass


def test_a_host_that_cannot_be_spelled_names_the_setting():
    with pytest.raises(TarryError, match="TARRY_HTTP_LISTEN"), serving(Address("é" * 63, 1)):
        pass
