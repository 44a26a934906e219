"""The connection on which consumers say that a command is done.

It is its own, so that a report never waits behind requests while the intake is held back.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NoReturn

from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.engine.engine import Engine
from tarry.mqtt import Connection, LinkError, connect
from tarry.mqtt.link import LAST_BACKOFF, Link
from tarry.tasks import Wakeup, race


class Reports(Link):
    """The link that hears the `done` topics. It connects only once a stream has one.

    A report is acknowledged as it is read. If a kill comes before the next commit, the command
    is sent again, as it would be had the kill come a moment sooner.
    """

    def __init__(
        self,
        mqtt: Mqtt,
        client_id: str,
        engine: Engine,
        now: Callable[[], int],
        answered: Callable[[], None],
        log: FilteringBoundLogger,
    ) -> None:
        super().__init__(log.bind(link="done"))
        self._mqtt = mqtt
        self._client_id = client_id
        self._engine = engine
        self._now = now
        self._answered = answered
        self._filters: list[str] = []
        self._changed = Wakeup()
        engine.listen(())

    @property
    def fault(self) -> str | None:
        """Why reports cannot be heard, if any are awaited."""
        return super().fault if self._engine.reports.wanted else None

    def follow(self) -> None:
        """Take up the engine's filters. Call it once they are journalled."""
        if self._filters is not self._engine.reports.wanted:
            self._filters = self._engine.reports.wanted
            self._changed.set()

    async def run(self) -> NoReturn:
        while not (self._filters or self._engine.reports.stale):
            await self._changed.wait()
        await super().run()

    def _connect(self) -> AbstractAsyncContextManager[Connection]:
        return connect(
            self._mqtt, client_id=self._client_id, persistent=True, on_message=self._on_message
        )

    def _on_message(self, topic: str, payload: bytes, retained: bool, ticket: int) -> None:
        if not retained:
            self._engine.deliveries.hear(self._now(), topic, payload)
            self._answered()
        if self.connection:
            self.connection.ack([ticket])

    async def _serve(self, connection: Connection) -> NoReturn:
        await race(connection.closed, partial(self._keep_subscribed, connection))
        raise AssertionError("both jobs run until the connection is lost")

    async def _keep_subscribed(self, connection: Connection) -> NoReturn:
        engine, granted = self._engine, set[str]()
        while True:
            # Old filters go first: where one overlaps a new one, a report could come twice.
            if stale := engine.reports.stale:
                await connection.unsubscribe(stale)
                engine.unsubscribed(stale, engine.reports)
                granted -= {*stale}
            refusal = None
            for wanted in [it for it in self._filters if it not in granted]:
                try:
                    await connection.subscribe([wanted])
                    granted.add(wanted)
                except LinkError as error:
                    refusal = refusal or str(error)
            engine.listen({*granted})
            self._answered()
            if refusal:
                self._complain(refusal)
            else:
                self.problem = None
            await self._changed.wait(LAST_BACKOFF if refusal else None)

    def _lost(self) -> None:
        """The session keeps its subscriptions, and the reports that come meanwhile."""
