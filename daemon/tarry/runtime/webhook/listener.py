"""aiohttp's server, with bounds on the number of connections and on how long each may dawdle."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from aiohttp import web

from tarry.config.settings import Address
from tarry.errors import TarryError

CONNECTIONS = 256
TIMEOUT = 10.0  # seconds to send a whole request, from connecting or from the last answer
HEADERS = 64  # of up to 8 kB each
GOODBYE_TIME = 0.25
RETRY_AFTER = 5

_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: %d\r\nConnection: close\r\n"
    b"Content-Length: 21\r\n\r\ntoo many connections\n" % RETRY_AFTER
)
_UNHEARD = logging.Logger(__name__, logging.CRITICAL)  # its lines would quote a sender's headers

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class Listener(web.Server):
    """A server whose connections are on a timer, except while their request is being passed on."""

    def __init__(self, handler: Handler) -> None:
        super().__init__(
            handler,
            logger=_UNHEARD,
            access_log=None,
            auto_decompress=False,
            max_headers=HEADERS,
            read_bufsize=65_536,
        )
        self._transports: dict[web.RequestHandler, asyncio.Transport] = {}
        self._timers: dict[web.RequestHandler, asyncio.TimerHandle] = {}  # the oldest first

    @asynccontextmanager
    async def listening(self, address: Address) -> AsyncIterator[None]:
        try:
            server = await asyncio.get_running_loop().create_server(
                self, *address, backlog=CONNECTIONS
            )
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0  # negative from the resolver
            cause = os.strerror(number) if number > 0 else error
            raise TarryError(
                f"the webhook cannot listen on {address}: {cause}. "
                "Set webhook.listen or TARRY_WEBHOOK_LISTEN to a free address"
            ) from None
        try:
            yield
        finally:
            server.close()
            for connection in [*self._timers]:
                self._drop(connection)
            await self.shutdown(GOODBYE_TIME)

    @contextmanager
    def sparing(self, connection: web.RequestHandler) -> Iterator[None]:
        """Neither the timer nor a newcomer ends this connection meanwhile."""
        self._stop_timer(connection)
        try:
            yield
        finally:
            self._start_timer(connection)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._transports[handler] = transport
        self._start_timer(handler)
        if len(self._transports) > CONNECTIONS:  # idle connections must not lock a sender out
            oldest = next(iter(self._timers))
            self._transports[oldest].write(_BUSY)
            self._drop(oldest)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        self._stop_timer(handler)
        self._transports.pop(handler, None)

    def _start_timer(self, connection: web.RequestHandler) -> None:
        if connection in self._transports:
            loop = asyncio.get_running_loop()
            self._timers[connection] = loop.call_later(TIMEOUT, self._drop, connection)

    def _stop_timer(self, connection: web.RequestHandler) -> None:
        if timer := self._timers.pop(connection, None):
            timer.cancel()

    def _drop(self, connection: web.RequestHandler) -> None:
        self._stop_timer(connection)
        self._transports.pop(connection).abort()
