"""Delivery by `post`: each attempt is one HTTP request.

`client` builds and sends the request, `connection` adapts aiohttp's connections to real servers,
and `response` reads the response and decides the outcome. aiohttp takes about 10 MB, so these
modules are imported only if a stream posts.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Self

import anyio

from tarry.engine.commands.state import Attempt, Result
from tarry.tasks import in_thread

if TYPE_CHECKING:
    from tarry.delivery.http.client import HttpClient


class Poster:
    """Sends commands to URLs."""

    def __init__(self) -> None:
        self._client: HttpClient | None = None
        self._loading = anyio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._client:
            with anyio.move_on_after(1, shield=True):
                await self._client.close()

    async def attempt(self, attempt: Attempt, begun: Callable[[], None]) -> Result:
        """Send the command once. `begun` is called just before the request starts."""
        client = self._client or await self.load()
        return await client.send(attempt, begun)

    async def load(self) -> "HttpClient":
        """Import the client. Doing this early spares the first command the delay."""
        async with self._loading:
            if not self._client:
                module = await in_thread(lambda: import_module("tarry.delivery.http.client"))
                self._client = module.HttpClient()
            assert self._client
            return self._client
