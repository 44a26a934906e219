"""The monitor's routes, and the small read-only HTTP server that serves them.

The server runs h11 on the daemon's own event loop, and takes one request for each connection.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, closing, suppress
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import parse_qsl

import anyio
import h11
import msgspec
import structlog

from tarry.config.settings import Address
from tarry.errors import TarryError, listen_failure
from tarry.monitor.live import live
from tarry.monitor.metrics import Scraper
from tarry.monitor.status import status
from tarry.monitor.view import View

CONNECTIONS = 128
HEAD_BYTES = 32_768
TIMEOUT = 10.0  # seconds, for the request and the response together
_DISCARDED_READS = 256

_HEADERS = [
    ("Connection", "close"),
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "default-src 'self'; img-src 'self' data:; base-uri 'none'"),
]

_STUCK = "the scheduling loop is stuck"
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}


class Response(NamedTuple):
    """An HTTP response."""

    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200


# The handler of each path. It takes the query parameters.
Routes = Mapping[str, Callable[[Mapping[str, str]], Response | Awaitable[Response]]]


@asynccontextmanager
async def serve_http(address: Address, routes: Routes) -> AsyncIterator[None]:
    clients: dict[asyncio.StreamWriter, None] = {}  # oldest first

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= CONNECTIONS:  # idle connections must not lock a health check out
            oldest = next(iter(clients))
            del clients[oldest]
            oldest.transport.abort()
        clients[writer] = None
        try:
            with anyio.move_on_after(TIMEOUT), suppress(OSError):
                writer.transport.set_write_buffer_limits(0)
                writer.write(await _exchange(reader, routes))
                await writer.drain()
                writer.write_eof()
                # Closing on unread input resets the connection, and the client loses the answer.
                for _ in range(_DISCARDED_READS):
                    if not await reader.read(HEAD_BYTES):
                        break
        finally:
            clients.pop(writer, None)
            writer.transport.abort()

    try:
        server = await asyncio.start_server(attend, *address)
    except (OSError, UnicodeError) as error:
        raise TarryError(
            f"cannot listen on {address}: {listen_failure(error)}. "
            'Set http.listen or TARRY_HTTP_LISTEN to a free address, or to "off"'
        ) from None
    try:
        with closing(server):
            yield
    finally:
        for writer in clients:
            writer.transport.abort()


async def _exchange(reader: asyncio.StreamReader, routes: Routes) -> bytes:
    http = h11.Connection(h11.SERVER, max_incomplete_event_size=HEAD_BYTES - 1)
    head_only = False
    room = HEAD_BYTES
    try:
        while (request := http.next_event()) is h11.NEED_DATA:
            received = await reader.read(room)
            http.receive_data(received)
            room -= len(received)
        if not isinstance(request, h11.Request):
            return b""
        head_only = request.method == b"HEAD"
        response = await _respond(request, routes)
    except h11.RemoteProtocolError as error:
        response = _refusal(error.error_status_hint)
    headers = [
        *_HEADERS,
        ("Allow", "GET, HEAD"),
        ("Content-Type", response.content_type),
        ("Content-Length", str(len(response.body))),
    ]
    reason = HTTPStatus(response.status).phrase
    head = http.send(h11.Response(status_code=response.status, headers=headers, reason=reason))
    return head if head_only else head + response.body


async def _respond(request: h11.Request, routes: Routes) -> Response:
    path, _, query = request.target.decode("ascii", "replace").partition("?")
    if request.method not in (b"GET", b"HEAD"):
        return _refusal(405)
    if path not in routes:
        return _refusal(404)
    try:
        response = routes[path](dict(parse_qsl(query)))
        return response if isinstance(response, Response) else await response
    except Exception:  # An error in monitoring must not stop the batching.
        structlog.get_logger().exception("cannot answer", path=path)
        return _refusal(500)


def _refusal(status: int) -> Response:
    return Response(f"{HTTPStatus(status).phrase}\n".encode(), status=status)


def routes(view: View) -> Routes:
    scraper = Scraper(view)

    def verdict(problem: str | None) -> Response:
        return Response(f"{problem or 'ok'}\n".encode(), status=503 if problem else 200)

    async def metrics(_: Mapping[str, str]) -> Response:
        return Response(await scraper.text(), "text/plain; version=0.0.4; charset=utf-8")

    def live_json(query: Mapping[str, str]) -> Response:
        page = query.get("page", "0")
        if not page.isdecimal() or len(page) > 6:
            return Response(b"page must be a whole number of up to 6 digits\n", status=400)
        return _json(live(view, int(page)))

    return {
        "/healthz": lambda _: verdict(None if view.healthy else _STUCK),
        "/readyz": lambda _: verdict(view.problem if view.healthy else _STUCK),
        "/metrics": metrics,
        "/api/status": lambda _: _json(status(view)),
        "/page/live.json": live_json,
        **_page_files(),
    }


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), "application/json")


def _page_files() -> Routes:
    """Read the page's files once, so that an upgrade cannot pair a new page with an old daemon."""

    def always(response: Response) -> Callable[[Mapping[str, str]], Response]:
        return lambda _: response

    found = {}
    for file in files("tarry.monitor").joinpath("page").iterdir():
        content_type = _TYPES.get(PurePath(file.name).suffix)
        if content_type:
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            found[path] = always(Response(file.read_bytes(), content_type))
    return found
