"""The connection that commands go out on. It is its own, so a paused intake cannot block it."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NoReturn

from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.monitor.totals import Totals
from tarry.service.link import Link
from tarry.service.logs import Throttle
from tarry.service.mqtt import Connection, LinkError, Refusal, connect
from tarry.service.pipeline import Pipeline
from tarry.streams.records import Outgoing

_ONLINE = b'{"state": "online"}'
_OFFLINE = b'{"state": "offline"}'


class Output(Link):
    """With `announce`, it keeps the retained status up to date."""

    def __init__(
        self,
        mqtt: Mqtt,
        client_id: str,
        pipeline: Pipeline,
        now: Callable[[], int],
        answered: Callable[[], None],
        totals: Totals,
        log: FilteringBoundLogger,
        *,
        announce: bool,
    ) -> None:
        super().__init__(log.bind(link="output"))
        self._mqtt = mqtt
        self._client_id = client_id
        self._engine, self._outbox = pipeline.engine, pipeline.outbox
        self._now = now
        self._answered = answered
        self._totals = totals
        self._status = mqtt.topic("status") if announce else None
        self._refusals = Throttle(self._log.warning)

    def send(self) -> None:
        if self.connection and not self.problem:
            for number, message in self._outbox.take(self._now(), self.connection.window):
                done = partial(self._on_answer, number, message)
                self.connection.send(message.topic, message.payload, done)

    async def say_goodbye(self) -> None:
        if self.connection:
            await self._announce(self.connection, _OFFLINE)

    def _connect(self) -> AbstractAsyncContextManager[Connection]:
        will = (self._status, _OFFLINE) if self._status else None
        return connect(self._mqtt, client_id=self._client_id, will=will)

    async def _serve(self, connection: Connection) -> NoReturn:
        # Commands wait for this answer: a link that cannot carry it must not count against one.
        await self._announce(connection, _ONLINE)
        self.problem = None
        self._answered()
        await connection.closed()

    async def _announce(self, connection: Connection, state: bytes) -> None:
        if self._status:
            try:
                await connection.publish(self._status, state, retain=True)
            except LinkError as error:
                if connection.lost:
                    raise
                self._log.warning("status not published", cause=str(error))

    def _lost(self) -> None:
        if culprit := self._outbox.link_lost():
            reason = "the broker hangs up on it; it may be too large, or its topic not allowed"
            self._on_answer(*culprit, Refusal(reason, too_large=True))

    def _on_answer(self, number: int, message: Outgoing, refusal: Refusal | None) -> None:
        self._answered()
        # A refused rejection or reply is dropped: kept, they would fill the outbox and stop all.
        if refusal is None or message.stream is None:
            self._outbox.delivered(number)
            self._engine.delivered(number)
        if refusal is None:
            return
        facts = {"topic": message.topic, "bytes": len(message.payload), "cause": refusal.reason}
        self._totals.of(message.stream or "").refusals += 1
        if message.stream is None:
            self._refusals("notice refused and dropped", **facts)
        elif refusal.too_large:
            self._outbox.give_up(number)
            self._log.error(
                "command set aside until the next start", stream=message.stream, **facts
            )
        else:
            self._outbox.refused(number, self._now())
            self._refusals("command refused; trying again", stream=message.stream, **facts)
