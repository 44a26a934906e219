"""aiohttp's server, with limits on the number of connections and on the time to send a request.

A request is timed from its first byte. An idle connection has no timeout: a server that closes one
can never know that a request is not already on its way, a proxy then answers 502, and senders such
as GitHub do not try again. Idle connections are limited by their number instead. When one too many
arrives, the connection that has been idle or sending for longest gets a 503.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from tarry.config.settings import Address
from tarry.errors import TarryError, listen_failure

CONNECTIONS = 256
TIMEOUT = 10.0  # Seconds from a request's first byte to its last.
HEADERS = 64  # Each may have up to 8 kB.
GOODBYE_TIME = 0.25  # Seconds for requests in progress when Tarry stops.
RETRY_AFTER = 5  # Seconds.

_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: %d\r\nConnection: close\r\n"
    b"Content-Length: 21\r\n\r\ntoo many connections\n" % RETRY_AFTER
)
# aiohttp's log lines quote a sender's URL and headers, which may hold the token.
_SILENT = logging.Logger(__name__, logging.CRITICAL)
_NEVER = 10**9  # Seconds.

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class _Connection(web.RequestHandler):
    """A connection that tells its listener when a request begins to arrive."""

    def __init__(self, listener: "Listener") -> None:
        super().__init__(
            listener,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=_NEVER,
            logger=_SILENT,
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            max_headers=HEADERS,
            read_bufsize=65_536,
        )
        self._listener = listener

    def data_received(self, data: bytes) -> None:
        if data and not data.isspace():  # Some clients send a line break after a body.
            self._listener.start_timer(self)
        super().data_received(data)


class Listener(web.Server):
    """The webhook's server. It calls `handler` when a request's headers have arrived."""

    def __init__(self, handler: Handler) -> None:
        super().__init__(self._handle)
        self._handler = handler
        self._transports: dict[web.RequestHandler, asyncio.Transport] = {}
        # The connections that may be dropped, oldest first. An idle one has no timer.
        self._timers: dict[web.RequestHandler, asyncio.TimerHandle | None] = {}

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    @asynccontextmanager
    async def listening(self, address: Address) -> AsyncIterator[None]:
        try:
            server = await asyncio.get_running_loop().create_server(
                self, *address, backlog=CONNECTIONS
            )
        except (OSError, UnicodeError) as error:
            raise TarryError(
                f"the webhook cannot listen on {address}: {listen_failure(error)}. "
                "Set webhook.listen or TARRY_WEBHOOK_LISTEN to a free address"
            ) from None
        try:
            yield
        finally:
            server.close()
            for connection in [*self._timers]:
                self._drop(connection)
            await self.shutdown(GOODBYE_TIME)

    def protect(self, connection: web.RequestHandler) -> None:
        """Keep a connection open until its request is answered, whatever the time or the load."""
        self._forget(connection)

    def start_timer(self, connection: web.RequestHandler) -> None:
        """Start timing a request, if the connection was idle."""
        if connection in self._timers and self._timers[connection] is None:
            self._forget(connection)
            loop = asyncio.get_running_loop()
            self._timers[connection] = loop.call_later(TIMEOUT, self._drop, connection)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._transports[handler] = transport
        self._set_idle(handler)
        if len(self._transports) > CONNECTIONS:  # Idle connections must not lock a sender out.
            oldest = next(iter(self._timers))
            self._transports[oldest].write(_BUSY)
            self._drop(oldest)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        self._forget(handler)
        self._transports.pop(handler, None)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        self.start_timer(request.protocol)  # A pipelined request arrived during the one before.
        try:
            return await self._handler(request)
        finally:
            if request.content.at_eof():  # Otherwise the timer also limits the unread rest.
                self._set_idle(request.protocol)

    def _set_idle(self, connection: web.RequestHandler) -> None:
        self._forget(connection)
        if connection in self._transports:
            self._timers[connection] = None

    def _forget(self, connection: web.RequestHandler) -> None:
        timer = self._timers.pop(connection, None)
        if timer:
            timer.cancel()

    def _drop(self, connection: web.RequestHandler) -> None:
        self._forget(connection)
        self._transports.pop(connection).abort()
