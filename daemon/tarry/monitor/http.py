"""A small read-only HTTP server: h11 on the daemon's own loop, one request per connection."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, closing, suppress
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl

import anyio
import h11
import structlog

from tarry.config.settings import Address
from tarry.errors import TarryError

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
        number = getattr(error, "errno", None) or 0  # negative from the resolver
        cause = os.strerror(number) if number > 0 else error
        raise TarryError(
            f"cannot listen on {address}: {cause}. "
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
    except Exception:  # a fault in monitoring must not stop the batching
        structlog.get_logger().exception("cannot answer", path=path)
        return _refusal(500)


def _refusal(status: int) -> Response:
    return Response(f"{HTTPStatus(status).phrase}\n".encode(), status=status)
