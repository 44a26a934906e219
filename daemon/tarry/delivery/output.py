"""The connection that commands go out on. It is its own, so a paused intake cannot block it."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NoReturn

import anyio
from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.engine.engine import Engine
from tarry.engine.outbound.outbox import Outbox
from tarry.engine.records import Outgoing
from tarry.logs import Throttle
from tarry.monitor.totals import Totals
from tarry.mqtt import Connection, LinkError, Refusal, connect
from tarry.mqtt.link import Link
from tarry.tasks import race

SUBSCRIBE_TIME = 2.0  # seconds that commands wait for the intake, so that the status need not flap

ONLINE = b'{"state": "online"}'
OFFLINE = b'{"state": "offline"}'


class Output(Link):
    """The link that publishes the outbox.

    With `announce`, it keeps the retained status up to date.

    "online" waits until the intake has `subscribed`, so whoever sees it may send requests.
    """

    def __init__(
        self,
        mqtt: Mqtt,
        client_id: str,
        engine: Engine,
        outbox: Outbox,
        now: Callable[[], int],
        answered: Callable[[], None],
        totals: Totals,
        log: FilteringBoundLogger,
        *,
        announce: bool,
        subscribed: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(log.bind(link="output"))
        self._mqtt = mqtt
        self._client_id = client_id
        self._engine, self._outbox = engine, outbox
        self._now = now
        self._answered = answered
        self._totals = totals
        self._status = mqtt.topic("status") if announce else None
        self._subscribed = subscribed
        self._refusals = Throttle(self._log.warning)

    def send(self) -> None:
        if self.connection and not self.problem:
            for number, message in self._outbox.take(self._now(), self.connection.window):
                done = partial(self._on_answer, number, message)
                self.connection.send(message.topic, message.payload, done)

    async def say_goodbye(self) -> None:
        if self.connection:
            await self._announce(self.connection, OFFLINE)

    def _connect(self) -> AbstractAsyncContextManager[Connection]:
        will = (self._status, OFFLINE) if self._status else None
        return connect(self._mqtt, client_id=self._client_id, will=will)

    async def _serve(self, connection: Connection) -> NoReturn:
        await race(connection.closed, partial(self._open, connection))
        raise AssertionError("both jobs run until the connection is lost")

    async def _open(self, connection: Connection) -> NoReturn:
        with anyio.move_on_after(SUBSCRIBE_TIME) as wait:
            if self._status:
                await self._subscribed()
        # Commands wait for this answer: a link that cannot carry it must not count against one.
        await self._announce(connection, OFFLINE if wait.cancelled_caught else ONLINE)
        self.problem = None
        self._answered()
        if wait.cancelled_caught:
            await self._subscribed()
            await self._announce(connection, ONLINE)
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
