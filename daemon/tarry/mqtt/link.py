"""Connections to the broker that reconnect by themselves."""

import random
from abc import ABC, abstractmethod
from collections import deque
from contextlib import AbstractAsyncContextManager
from functools import partial
from time import monotonic
from typing import NoReturn

import anyio
from structlog.typing import FilteringBoundLogger

from tarry.mqtt import Connection, LinkError
from tarry.mqtt.failures import HungUpError, TakenOverError
from tarry.tasks import Wakeup, race

FIRST_BACKOFF = 0.1  # seconds
LAST_BACKOFF = 5.0
EVICTIONS = 3  # disconnections in a row before we suspect another client with our id
CALM = LAST_BACKOFF + 2  # seconds; another Tarry with our client id would evict us sooner


class Link(ABC):
    """A connection that is opened again, with backoff, whenever it is lost."""

    def __init__(self, log: FilteringBoundLogger) -> None:
        self.connection: Connection | None = None
        self.problem: str | None = "not yet connected to the broker"  # None while it works
        self.cause: LinkError | None = None  # why the connection was last lost
        self._log = log
        self._backoff = FIRST_BACKOFF
        self._evictions: deque[float] = deque(maxlen=EVICTIONS)
        self._clash = ""
        self._noted: set[str] = set()

    @property
    def fault(self) -> str | None:
        """Why the link is not ready, or None.

        A clash of client ids is reported even in the moments when the link is connected.
        """
        clashing = self._clash and monotonic() - self._evictions[-1] < 2 * CALM
        return self._clash if clashing else self.problem

    async def run(self) -> NoReturn:
        while True:
            opened = None
            try:
                async with self._connect() as connection:
                    opened = monotonic()
                    self.connection = connection
                    self._greet(connection)
                    await self._serve(connection)
            except LinkError as error:
                self.cause = error
                self._complain(f"no connection to the broker: {error}")
            lasted = monotonic() - opened if opened else 0
            self._look_for_rival(lasted)
            self.connection = None
            if lasted > LAST_BACKOFF:
                self._backoff = FIRST_BACKOFF
            self._lost()
            await anyio.sleep(self._backoff * random.uniform(0.5, 1))
            self._backoff = min(2 * self._backoff, LAST_BACKOFF)

    def _greet(self, connection: Connection) -> None:
        expiry = connection.session_expiry
        facts = {} if expiry is None else {"session_expiry": expiry}
        self._log.info("connected", protocol=connection.protocol, **facts)
        if expiry == 0:
            self._warn_once(
                "the broker keeps no session; messages sent while Tarry is away are lost"
            )

    def _look_for_rival(self, lasted: float) -> None:
        """Detect another client that uses our client id.

        Only MQTT 5 can report that, and Mosquitto 2.0 does not. So we also suspect it when the
        broker repeatedly accepts the login and soon hangs up for no reason.
        """
        connection = self.connection
        told = isinstance(self.cause, TakenOverError)
        unprovoked = connection and connection.idle and isinstance(self.cause, HungUpError)
        if not connection or lasted > CALM:
            self._clash = ""
            self._evictions.clear()
        if not (connection and (told or unprovoked)):
            return
        self._evictions.append(monotonic())
        if not self._clash and len(self._evictions) >= (2 if told else EVICTIONS):
            self._clash = (
                f"the broker keeps ending the connection, likely because another has the client id "
                f"{connection.client_id}: give each Tarry its own mqtt.client_id, and do not let "
                "the broker take the username for the client id"
            )
            self._log.error("client id in use", cause=self._clash)

    def _complain(self, problem: str) -> None:
        """Record a problem. It is logged when it starts, and not again for each retry."""
        if problem != self.problem:
            self._log.warning("not ready", cause=problem)
        self.problem = problem

    def _warn_once(self, event: str) -> None:
        if event not in self._noted:
            self._noted.add(event)
            self._log.warning(event)

    @abstractmethod
    def _connect(self) -> AbstractAsyncContextManager[Connection]: ...

    @abstractmethod
    async def _serve(self, connection: Connection) -> NoReturn:
        """Use the connection until it raises LinkError."""

    @abstractmethod
    def _lost(self) -> None: ...


class SubscribingLink(Link):
    """A link that keeps its session subscribed to a list of filters, which a reload may change."""

    def __init__(self, log: FilteringBoundLogger) -> None:
        super().__init__(log)
        self._filters: list[str] = []
        self._changed = Wakeup()  # set when `_filters` is replaced

    async def _serve(self, connection: Connection) -> NoReturn:
        await race(connection.closed, partial(self._keep_subscribed, connection))
        raise AssertionError("both jobs run until the connection is lost")

    async def _keep_subscribed(self, connection: Connection) -> NoReturn:
        """Update the subscriptions whenever the filters change, and retry any that is refused."""
        granted: set[str] = set()
        while True:
            refusal = await self._update_subscriptions(connection, granted)
            if refusal:
                self._complain(refusal)
            await self._changed.wait(LAST_BACKOFF if refusal else None)

    async def _subscribe_missing(self, connection: Connection, granted: set[str]) -> str | None:
        """Subscribe to each filter that is not in `granted`, and return the first refusal."""
        refusal = None
        for wanted in [it for it in self._filters if it not in granted]:
            try:  # One at a time, so that a refused filter does not stop the other streams.
                await connection.subscribe([wanted])
                granted.add(wanted)
            except LinkError as error:
                refusal = refusal or str(error)
        return refusal

    @abstractmethod
    async def _update_subscriptions(self, connection: Connection, granted: set[str]) -> str | None:
        """Subscribe and unsubscribe as needed, update `granted`, and return the first refusal."""
