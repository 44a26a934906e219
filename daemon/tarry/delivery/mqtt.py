"""Delivery by `publish`: the connection that commands leave on, and the one for `done` reports.

Neither shares the connection that requests arrive on. That one is paused when Tarry is overloaded,
and the broker's acknowledgements and the consumers' reports must still get through.
"""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NoReturn

import anyio
from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.core.durations import SECOND
from tarry.engine.commands.outbox import STRIKES, Outbox
from tarry.engine.engine import Engine
from tarry.engine.records import Outgoing
from tarry.logs import Throttle
from tarry.monitor.totals import Totals, Trouble
from tarry.mqtt import Connection, LinkError, Refusal, connect
from tarry.mqtt.failures import BadPacketError, HungUpError, TooLargeError
from tarry.mqtt.link import FIRST_BACKOFF, Link, SubscribingLink
from tarry.tasks import race

SUBSCRIBE_TIME = 2.0  # Seconds to wait for the intake, so that the status does not flap.
REMINDER = 60 * SECOND
UNHEARD = "a command went nowhere: nobody subscribes to its topic"

ONLINE = b'{"state": "online"}'
OFFLINE = b'{"state": "offline"}'

SMALL = 1024  # A disconnect is never blamed on the size of a payload of this many bytes or fewer.

# AWS IoT announces its limit on packets, but disconnects at a lower limit on payloads.
KNOWN_LIMITS: dict[int | None, int] = {149_504: 131_072}


class SizeLimit:
    """An estimate of the broker's limit on payloads, for a broker that does not announce it.

    A disconnect does not say whether the size or the topic was at fault. The size gets the blame
    until a payload that is known to fit also fails on that topic.
    """

    def __init__(self) -> None:
        self.known: int | None = None
        self._largest = 0  # The size of the largest payload that was accepted.
        self._too_large = 0  # The size of the smallest that was not.
        self._topic = ""  # The topic of that payload.
        self._barred: set[str] = set()  # Topics that fail at any size.

    @property
    def safe(self) -> int | None:
        """The size at which to close batches, if there is evidence of a limit."""
        if self._too_large > self._largest:
            return max(self._too_large // 2, self._largest)
        return self.known

    def taken(self, message: Outgoing) -> None:
        self._largest = max(self._largest, len(message.payload))
        if self._barred:
            self._barred.discard(message.topic)

    def explains(self, message: Outgoing, said_so: bool) -> bool:
        """Record a rejected message, and return whether its size was probably the reason."""
        size, topic = len(message.payload), message.topic
        if said_so or (size > max(self._largest, SMALL) and topic not in self._barred):
            self._largest = min(self._largest, size - 1)
            if not self._largest < self._too_large < size:
                self._too_large, self._topic = size, topic
            return True
        self._barred.add(topic)
        if topic == self._topic:
            self._too_large = 0
        return False


class Output(Link):
    """The link that publishes the outbox.

    With `announce`, it also maintains the daemon's retained status. The status becomes "online"
    only after the intake has subscribed, so a client that sees it can safely send requests.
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
        self._unheard: int | None = None  # The latest message that had no subscriber.
        self._reminders: dict[str, int] = {}  # When to log an unheard command again, by stream.

    def send(self) -> None:
        if self.connection and not self.problem:
            for number, message in self._outbox.take(self._now(), self.connection.window):
                self._engine.deliveries.written(number)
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
        # Some brokers give both links one client id. A clean start would then delete the requests.
        return connect(self._mqtt, client_id=self._client_id, persistent=True, will=will)

    async def _serve(self, connection: Connection) -> NoReturn:
        if not connection.retains:
            self._warn_once(
                "the broker retains nothing, so the status and commands are not retained"
            )
        self._limit.known = KNOWN_LIMITS.get(connection.max_packet)
        self._engine.prefer_packets(self._limit.safe)
        await race(connection.closed, partial(self._open, connection))
        raise AssertionError("both jobs run until the connection is lost")

    async def _open(self, connection: Connection) -> NoReturn:
        with anyio.move_on_after(SUBSCRIBE_TIME) as wait:
            if self._status:
                await self._subscribed()
        # Commands wait for this answer, so that a broken link is not blamed on a command.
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
        """Look for a message to blame, unless the broker gave a reason such as a quota."""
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
            retry = self._engine.deliveries.refused(number, message, refusal.reason)
            if retry:
                self._outbox.refused(number, self._now(), retry)
                # The engine reports no attempt at a direct command, so show the cause from here.
                trouble = Trouble(self._now(), "retried", refusal.reason)
                self._totals.of(message.stream).add_trouble(trouble)
            else:
                self._outbox.delivered(number)
            facts = self._count_refusal(message, refusal.reason)
            self._refusals("command refused; trying again", stream=message.stream, **facts)

    def _on_unheard(self, number: int) -> None:
        self._unheard = number

    def _taken(self, number: int, message: Outgoing, *, heard: bool) -> None:
        if message.stream and not heard:
            self._count_unheard(message.stream, message.topic)
        self._limit.taken(message)
        self._outbox.delivered(number)
        self._engine.deliveries.accepted(number, heard)

    def _give_up(self, number: int, message: Outgoing, reason: str, *, too_large: bool) -> None:
        """The broker will never take this message as it is."""
        self._answered()
        self._outbox.delivered(number)
        self._engine.prefer_packets(self._limit.safe)
        facts = self._count_refusal(message, reason)
        if message.stream is None:  # Keeping rejections and replies would fill the journal.
            self._engine.deliveries.rejected(number, reason)
            self._refusals("notice refused and dropped", **facts)
        elif too_large and self._engine.deliveries.too_large(number, message, self._outbox):
            event = "command too large; sent in parts. Set max_bytes below the broker's limit"
            self._refusals(event, stream=message.stream, **facts)
        else:
            self._engine.deliveries.rejected(number, reason)
            self._log.error("command set aside", stream=message.stream, **facts)

    def _count_refusal(self, message: Outgoing, reason: str) -> dict[str, object]:
        """Count a refusal, and return its fields for the log."""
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


class Reports(SubscribingLink):
    """The link that hears the `done` topics. It connects only once a stream has one.

    A report is acknowledged as soon as it is read. If Tarry is killed before the next commit, the
    command is sent again, just as if the report had not yet arrived.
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
        """Subscribe to the engine's present filters. They must already be journalled."""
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
        # Unsubscribe first. If an old filter overlaps a new one, a report could come twice.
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
        """Hold the streams that need reports until this link is back.

        The broker keeps the reports that come meanwhile. They must arrive before the next command
        goes out, or one without an id would seem to be about that command.
        """
        self._engine.listen(())
