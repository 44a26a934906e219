"""The connection that commands go out on. It is its own, so a paused intake cannot block it."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NoReturn

import anyio
from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.core.durations import SECOND
from tarry.delivery.size_limit import KNOWN_LIMITS, SizeLimit
from tarry.engine.commands.outbox import STRIKES, Outbox
from tarry.engine.commands.split import split
from tarry.engine.engine import Engine
from tarry.engine.records import Outgoing
from tarry.logs import Throttle
from tarry.monitor.totals import Totals, Trouble
from tarry.mqtt import Connection, LinkError, Refusal, connect
from tarry.mqtt.failures import BadPacketError, HungUpError, TooLargeError
from tarry.mqtt.link import FIRST_BACKOFF, Link
from tarry.tasks import race

SUBSCRIBE_TIME = 2.0  # seconds that commands wait for the intake, so that the status need not flap
REMINDER = 60 * SECOND
UNHEARD = "a command went nowhere: nobody subscribes to its topic"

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
        self._limit = SizeLimit()
        self._unheard: int | None = None  # the message whose answer is about to come
        self._reminders: dict[str, int] = {}  # when to log an unheard command again, by stream

    def send(self) -> None:
        if self.connection and not self.problem:
            for number, message in self._outbox.take(self._now(), self.connection.window):
                self.connection.send(
                    message.topic,
                    message.payload,
                    partial(self._on_answer, number, message),
                    retain=message.retain,
                    unheard=partial(self._on_unheard, number),
                )

    async def say_goodbye(self) -> None:
        if self.connection:
            await self._announce(self.connection, OFFLINE)

    def _connect(self) -> AbstractAsyncContextManager[Connection]:
        will = (self._status, OFFLINE) if self._status else None
        # Where the broker gives both links one client id, a clean start would wipe the requests.
        return connect(self._mqtt, client_id=self._client_id, persistent=True, will=will)

    async def _serve(self, connection: Connection) -> NoReturn:
        if not connection.retains:
            self._warn_once("the broker retains nothing, so neither the status nor any command")
        self._limit.known = KNOWN_LIMITS.get(connection.max_packet)
        self._engine.prefer_packets(self._limit.safe)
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
        """A reason that describes the broker, such as a quota, counts against no command."""
        said_so = isinstance(self.cause, TooLargeError)
        suspect = isinstance(self.cause, HungUpError | BadPacketError)
        if culprit := self._outbox.link_lost(STRIKES if said_so else int(suspect)):
            reason = "the broker hangs up on it; it may be too large, or its topic not allowed"
            if not isinstance(self.cause, HungUpError):
                reason = str(self.cause)
            self._give_up(*culprit, reason, too_large=self._limit.explains(culprit[1], said_so))
            self._backoff = FIRST_BACKOFF

    def _on_answer(self, number: int, message: Outgoing, refusal: Refusal | None) -> None:
        self._answered()
        if refusal is None:
            self._taken(number, message, heard=self._unheard != number)
        elif refusal.too_large or message.stream is None:
            too_large = refusal.too_large and self._limit.explains(message, said_so=True)
            self._give_up(number, message, refusal.reason, too_large=too_large)
        else:
            self._outbox.refused(number, self._now())
            facts = self._count_refusal(message, refusal.reason)
            self._refusals("command refused; trying again", stream=message.stream, **facts)

    def _on_unheard(self, number: int) -> None:
        self._unheard = number

    def _taken(self, number: int, message: Outgoing, *, heard: bool) -> None:
        if message.stream and not heard:
            self._count_unheard(message.stream, message.topic)
        elif message.stream and not self._engine.is_attempt(number):  # the engine counts those
            self._totals.of(message.stream).deliveries["done"] += 1
        self._limit.taken(message)
        self._outbox.delivered(number)
        self._engine.delivered(number, heard)

    def _give_up(self, number: int, message: Outgoing, reason: str, *, too_large: bool) -> None:
        """The broker will never take this message as it is."""
        self._answered()
        self._outbox.delivered(number)
        self._engine.prefer_packets(self._limit.safe)
        facts = self._count_refusal(message, reason)
        if message.stream is None:  # kept, rejections and replies would fill the journal
            self._engine.delivered(number)
            self._refusals("notice refused and dropped", **facts)
        elif too_large and self._split(number, message):
            event = "command too large; sent in parts. Set max_bytes below the broker's limit"
            self._refusals(event, stream=message.stream, **facts)
        else:
            self._engine.set_aside(number, message, reason)
            self._log.error("command set aside", stream=message.stream, **facts)

    def _split(self, number: int, message: Outgoing) -> bool:
        """The parts join the end of the outbox, so the key's later commands move behind them."""
        engine, below = self._engine, len(message.payload) * 3 // 4
        if engine.is_attempt(number) or len(parts := split(message, below)) == 1:
            return False
        engine.replace(number, parts)
        queue = message.stream, message.key
        for later, command in self._outbox.withdraw(
            lambda it: (it[1].stream, it[1].key) == queue and not engine.is_attempt(it[0])
        ):
            # One that is smaller may have been taken unanswered, and must then keep its id.
            doomed = len(command.payload) >= len(message.payload)
            engine.replace(later, split(command, below) if doomed else [command])
        return True

    def _count_refusal(self, message: Outgoing, reason: str) -> dict[str, object]:
        """Gives the facts for the log."""
        self._totals.of(message.stream or "").refusals += 1
        return {"topic": message.topic, "bytes": len(message.payload), "cause": reason}

    def _count_unheard(self, stream: str, topic: str) -> None:
        totals, now = self._totals.of(stream), self._now()
        totals.deliveries["unheard"] += 1
        totals.add_trouble(Trouble(now, "warning", UNHEARD))
        if now >= self._reminders.get(stream, 0):
            self._reminders[stream] = now + REMINDER
            count = totals.deliveries["unheard"]
            self._log.warning(UNHEARD, stream=stream, topic=topic, so_far=count)
