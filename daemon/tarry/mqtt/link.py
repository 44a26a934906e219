"""A connection to the broker that comes back."""

import random
from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager
from typing import NoReturn

import anyio
from structlog.typing import FilteringBoundLogger

from tarry.mqtt import Connection, LinkError

FIRST_BACKOFF = 0.1  # seconds
LAST_BACKOFF = 5.0


class Link(ABC):
    """A connection that is made again, with backoff, whenever it is lost."""

    def __init__(self, log: FilteringBoundLogger) -> None:
        self.connection: Connection | None = None
        self.problem: str | None = "not yet connected to the broker"
        self._log = log

    async def run(self) -> NoReturn:
        backoff = FIRST_BACKOFF
        while True:
            opened = None
            try:
                async with self._connect() as connection:
                    opened = anyio.current_time()
                    self.connection = connection
                    self._log.info("connected", protocol=connection.protocol)
                    await self._serve(connection)
            except LinkError as error:
                self._complain(f"no connection to the broker: {error}")
            self.connection = None
            self._lost()
            if opened and anyio.current_time() - opened > LAST_BACKOFF:
                backoff = FIRST_BACKOFF
            await anyio.sleep(backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, LAST_BACKOFF)

    def _complain(self, problem: str) -> None:
        """A problem is logged when it starts, and not again for each retry."""
        if problem != self.problem:
            self._log.warning("not ready", cause=problem)
        self.problem = problem

    @abstractmethod
    def _connect(self) -> AbstractAsyncContextManager[Connection]: ...

    @abstractmethod
    async def _serve(self, connection: Connection) -> NoReturn:
        """Use the connection until it raises LinkError."""

    @abstractmethod
    def _lost(self) -> None: ...
