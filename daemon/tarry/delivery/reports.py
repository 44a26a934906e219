"""The connection on which consumers say that a command is done.

It is its own, so that a report never waits behind requests while the intake is held back.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import NoReturn

from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.engine.engine import Engine
from tarry.mqtt import Connection, connect
from tarry.mqtt.link import SubscribingLink


class Reports(SubscribingLink):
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
        engine.listen(())

    @property
    def fault(self) -> str | None:
        """Why reports cannot be heard, if any are awaited."""
        return super().fault if self._engine.reports.wanted else None

    def update_filters(self) -> None:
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

    async def _update_subscriptions(self, connection: Connection, granted: set[str]) -> str | None:
        engine = self._engine
        # Old filters go first: where one overlaps a new one, a report could come twice.
        if stale := engine.reports.stale:
            await connection.unsubscribe(stale)
            engine.unsubscribed(stale, engine.reports)
            granted -= {*stale}
        refusal = await self._subscribe_missing(connection, granted)
        engine.listen({*granted})
        self._answered()
        if not refusal:
            self.problem = None
        return refusal

    def _lost(self) -> None:
        """The session keeps its subscriptions, and the reports that come meanwhile."""
