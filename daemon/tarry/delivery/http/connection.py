"""aiohttp's connections, adapted in four ways that it has no settings for.

- A response's status survives bad framing. aiohttp discards everything that it parsed from a packet
  if any of the packet is invalid, so a 200 with a wrong Content-Length would look like no response,
  and finished work would be sent again. Here the parser gets the head first, and the body after it.
- The caller learns whether a request got as far as a connection, and so may have arrived.
- A request is sent once. aiohttp would repeat a PUT or a GET by itself, outside the `rate`.
- A connection has a maximum age, so that a busy stream follows a name to its new address.

This is the only module that relies on the internals of aiohttp's client.
"""

import asyncio
import re
import socket
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError

from tarry.tasks import in_thread

MAX_AGE = 60.0  # Seconds after which a connection takes no new request.
DNS_CACHE_TIME = 10  # Seconds.
HEAD_BYTES = 2**18  # The limit on a response's status line and headers together.
RAW_BYTES = 2**16  # How much of a body is kept as it arrived, in case its framing is wrong.

_STATUS_LINE = re.compile(rb"HTTP/1\.[01] (\d\d\d)")
_BLANK_LINE = re.compile(rb"\n\r?\n")
_HEADER = re.compile(rb"([\w!#$%&'*+.^`|~-]+)[ \t]*:([^\x00-\x08\x0a-\x1f\x7f]*)")
_FRAMING = (b"content-length", b"transfer-encoding")
_USED_HEADERS = (b"connection", b"content-encoding", b"content-type", b"date", b"retry-after")


@dataclass(slots=True)
class Exchange:
    """A record of the events on the wire during one request."""

    connected: bool = False  # Whether the request got a connection, and so may have arrived.
    misframed: bool = False  # Whether the body contradicted its stated length or its chunks.
    raw_body: bytes = b""  # The first bytes after the response's head, whatever its framing.


current_exchange: ContextVar[Exchange] = ContextVar("current_exchange")


class Connector(aiohttp.TCPConnector):
    """A pool with no size limit, so that no stream waits for another.

    Set `current_exchange` before each request.
    """

    def __init__(self) -> None:
        super().__init__(limit=0, resolver=_Resolver(), ttl_dns_cache=DNS_CACHE_TIME)
        self._factory = partial(_Protocol, loop=self._loop)  # type: ignore[assignment]

    async def connect(self, *arguments: Any, **options: Any) -> Connection:
        exchange = current_exchange.get()
        if exchange.connected:  # aiohttp lost the first connection and wants to try again.
            raise aiohttp.ServerDisconnectedError
        connection = await super().connect(*arguments, **options)
        assert isinstance(connection.protocol, _Protocol)
        connection.protocol.begin(exchange)
        return connection


class _Protocol(ResponseHandler):
    """One connection. It holds back a response's head until the head is complete."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self._opened = monotonic()
        self._reused = False
        self._exchange: Exchange | None = None  # None while a proxy sets up a tunnel.
        # The bytes received so far, while waiting for a response's head.
        self._head: bytes | None = None

    def begin(self, exchange: Exchange) -> None:
        """Prepare for the response to a new request."""
        self._reused = self._exchange is not None
        self._exchange = exchange
        self._head = b""
        exchange.connected = True
        if monotonic() - self._opened >= MAX_AGE:
            self.force_close()

    def data_received(self, data: bytes) -> None:
        while self._head is not None:
            data = self._take_head(self._head + data)
            if not data:
                return
        super().data_received(data)
        if self._exchange:
            self._exchange.raw_body += data[: RAW_BYTES - len(self._exchange.raw_body)]
            self._exchange.misframed |= self.exception() is not None

    def _take_head(self, data: bytes) -> bytes:
        """Parse the head at the start of `data` if it is complete, and return what follows it."""
        # On a reused connection, the excess of an earlier body may precede the status line.
        status = _STATUS_LINE.search(data)
        end = status and _BLANK_LINE.search(data, status.end())
        if not status or not end:
            self._head = data
            other_protocol = not self._reused and not b"HTTP/".startswith(data.lstrip()[:5])
            if other_protocol or len(data) > HEAD_BYTES:
                self._head = None
                self.set_exception(HttpProcessingError())
            return b""
        code = int(status[1])
        if 100 <= code < 200 and code != 101:  # The real response follows an interim one.
            self._head = b""
        else:
            self._head = None
            super().data_received(_clean_head(status[0], data[status.end() : end.start()]))
        return data[end.end() :]


def _clean_head(status_line: bytes, rest: bytes) -> bytes:
    """A head that the parser accepts. It has only the headers that Tarry uses."""
    lines = [status_line + b" -"]
    framing = set()
    for line in rest.split(b"\n")[1:]:
        header = _HEADER.fullmatch(line.rstrip(b"\r"))
        if not header:
            continue
        name, value = header[1].lower(), header[2].strip()
        if name in _FRAMING:
            framing |= {(name, part.strip().lower()) for part in value.split(b",")}
        elif name in _USED_HEADERS:
            lines.append(b"%s: %s" % (name, value[:1_000]))
    return b"\r\n".join([*lines, *_clean_framing(framing), b"\r\n"])


def _clean_framing(framing: set[tuple[bytes, bytes]]) -> list[bytes]:
    """The header that says where the body ends. Without one, it ends with the connection."""
    if (b"transfer-encoding", b"chunked") in framing:
        return [b"transfer-encoding: chunked"]
    lengths = [value for name, value in framing if name == b"content-length"]
    if len(lengths) == 1 and lengths[0].isdigit() and len(lengths[0]) < 19:
        return [b"content-length: " + lengths[0]]
    return []


class _Resolver(AbstractResolver):
    """Looks up each name in its own thread, so a hung lookup delays no other, nor the exit."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        routes = await in_thread(lambda: socket.getaddrinfo(host, port, family, socket.SOCK_STREAM))
        numeric = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
        return [
            ResolveResult(
                hostname=host,
                host=socket.getnameinfo(peer, numeric)[0],
                port=port,
                family=kind,
                proto=proto,
                flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
            )
            for kind, _, proto, _, peer in routes
        ]

    async def close(self) -> None:
        pass
