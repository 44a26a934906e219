"""Delivery by `post`: one HTTP request for each attempt."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Self

import anyio

from tarry.engine.commands.attempt import Attempt, Result
from tarry.tasks import in_thread

if TYPE_CHECKING:
    from tarry.delivery.http.client import HttpClient


class Poster:
    """The sender of commands to URLs. It loads the HTTP library only once it has one to send."""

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
        """Post the command once."""
        return await (self._client or await self._load()).post(attempt, begun)

    async def _load(self) -> "HttpClient":
        async with self._loading:
            if not self._client:
                module = await in_thread(lambda: import_module("tarry.delivery.http.client"))
                self._client = module.HttpClient()
            assert self._client
            return self._client
