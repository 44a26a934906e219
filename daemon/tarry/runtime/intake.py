"""The connection on which requests arrive.

It timestamps each message as it is read, keeps it until the pipeline takes it, and acknowledges it
after the commit. When Tarry cannot keep up, it stops reading, and the rest waits with the broker.
"""

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from math import inf
from typing import NoReturn

import anyio
from anyio.lowlevel import checkpoint
from structlog.typing import FilteringBoundLogger

from tarry.config.settings import Mqtt
from tarry.core.durations import SECOND
from tarry.engine.effects import Effects
from tarry.engine.engine import Engine
from tarry.mqtt import Connection, connect, end_session
from tarry.mqtt.link import SubscribingLink
from tarry.runtime.pipeline import Message
from tarry.runtime.window import BrokerWindow
from tarry.tasks import Wakeup, race

# This many messages force a commit. It is enough to make the commit's fixed cost negligible.
GROUP = 1_000
TRICKLE = 4  # If a read brings no more messages than this, we do not look for more.
# The time limit for `gather`. A scrape or another shard can slow the loop.
GATHERING = SECOND // 200
GROUP_BYTES = 2**20
LONGEST_REST = 15 * SECOND // 1_000  # the longest pause in reading, which delays timestamps
SHORTEST_REST = 3 * SECOND // 1_000
# A pause in reading aims to collect this many messages, which share the cost of waking up.
HANDFUL = 32
INBOX_MESSAGES = 2_000
INBOX_BYTES = 4 * 2**20
_LONG_TOPIC = 256  # characters
STALL = 3 * SECOND  # A longer gap between steps means that the process itself was stalled.
QUIET = SECOND // 2  # A session is empty if nothing was read or acknowledged for this long.
EMPTYING_TIME = 5.0  # seconds


class Intake(SubscribingLink):
    """The link that reads requests, and the inbox that it fills."""

    def __init__(
        self,
        mqtt: Mqtt,
        client_id: str,
        engine: Engine,
        now: Callable[[], int],
        arrived: Callable[[], None],
        log: FilteringBoundLogger,
    ) -> None:
        super().__init__(log.bind(link="intake"))
        self._mqtt = mqtt
        self._client_id = client_id
        self._engine = engine
        self._now = now
        self._arrived = arrived
        self._messages: list[Message] = []
        self._size = 0
        self._group = self._group_size = 0  # messages and bytes taken since the last commit
        self._group_began = 0
        self._tickets: list[int] = []  # this connection's unacknowledged packet ids
        self._tickets_size = 0
        self._window = BrokerWindow()
        self._gap: int | None = None  # the mean interval between the messages last taken
        self._held_back = False
        self._taken = now()
        self._missed_traffic = True  # whether we were disconnected or paused since `_taken`
        self._listening = Wakeup()
        self._had_session = engine.resumed
        self._acknowledged: float = 0  # when the last group was acknowledged; inf during a commit

    async def gather(self) -> None:
        """Yield to the loop while it reads more messages, so that one commit covers them all.

        This never sleeps.
        """
        before = TRICKLE
        while before < len(self._messages) < GROUP:
            if self._now() - self._messages[0][0] > GATHERING:
                return
            before = len(self._messages)
            await checkpoint()

    def rest_time(self, most: int) -> int:
        """Microseconds to leave the socket unread, so that one wakeup serves several messages."""
        if self._gap is None or self._group < TRICKLE:
            return 0
        # Use the faster estimate. A slow one would rest during a flood, or let the window fill.
        gap = min(self._gap, (self._taken - self._group_began) // self._group)
        expected = min(HANDFUL, self._window.room // 4) if self._tickets else HANDFUL
        rest = min(most, LONGEST_REST, expected * gap)
        return rest if rest >= max(SHORTEST_REST, 2 * self._gap) else 0

    @contextmanager
    def resting(self) -> Iterator[None]:
        if self.connection:
            self.connection.pause()
        try:
            yield
        finally:
            self.hold_back(self._held_back)

    def take(self) -> Sequence[Message]:
        now = self._now()
        if self._missed_traffic or now - self._taken > STALL:
            self._engine.expect_repeats(now)
        messages, self._messages = self._messages, []
        self._gap = (now - self._taken) // len(messages) if messages else None
        self._missed_traffic = not self.connection or self._held_back
        self._taken = now
        if messages and not self._group:
            self._group_began = messages[0][0]
        self._group += len(messages)
        self._group_size += self._size
        self._size = 0
        self._window.unacknowledged(len(self._tickets), self._tickets_size, now)
        return messages

    def routed(self, effects: Effects) -> None:
        if effects.outcomes:
            counts = [(stream, count) for (stream, _), count in effects.outcomes.items()]
            self._window.routed(counts, self._taken)

    def commit_by(self) -> int | None:
        if not self._group:
            return None
        if self._group >= GROUP or self._group_size >= GROUP_BYTES:
            return 0
        if not (self.connection and self._had_session):
            return 0
        return self._window.due()

    def receipt(self) -> Callable[[], None]:
        connection = self.connection
        tickets = self._tickets
        window = self._window
        self._tickets = []
        self._tickets_size = 0
        if self._group:
            self._acknowledged = inf
        self._group = self._group_size = 0
        began = self._taken

        def acknowledge() -> None:
            if connection and tickets:
                connection.ack(tickets)
            now = self._now()
            window.acknowledged(began, now)
            self._acknowledged = min(self._acknowledged, now)

        return acknowledge

    def hold_back(self, held_back: bool) -> None:
        """Stop or resume reading. A full inbox stops it in any case."""
        self._held_back = held_back
        self._missed_traffic |= held_back
        if self.connection and (held_back or self._inbox_is_full()):
            self.connection.pause()
        elif self.connection:
            self.connection.resume()

    def update_filters(self) -> None:
        """Subscribe to the engine's current filters. Call this only after they are journalled."""
        if self._filters is not self._engine.filters:
            if not {*self._filters}.issuperset(self._engine.filters):
                self.problem = self.problem or "not yet subscribed"
            self._filters = self._engine.filters
            self._changed.set()

    async def subscribed(self) -> None:
        """Wait until every stream's filters are subscribed."""
        while self.problem:
            await self._listening.wait()

    def _on_message(self, topic: str, payload: bytes, retained: bool, ticket: int) -> None:
        if not self._messages:
            self._arrived()
        self._messages.append((self._now(), topic, payload, retained))
        size = len(topic) + len(payload)
        self._size += size
        if len(topic) > _LONG_TOPIC:  # A tree's command repeats the path for each level.
            self._size += len(topic) * topic.count("/") // 2
        if ticket:
            self._tickets.append(ticket)
            self._tickets_size += size
        if self._inbox_is_full() and self.connection:
            self.connection.pause()

    def _inbox_is_full(self) -> bool:
        return len(self._messages) >= INBOX_MESSAGES or self._size >= INBOX_BYTES

    @asynccontextmanager
    async def _connect(self) -> AsyncIterator[Connection]:
        """Connect, and replace the broker's session if it is older than the journal.

        We cannot list such a session's subscriptions, and each of them may deliver its own copy of
        a request. So we read all of its messages, and then start a new session.
        """
        mqtt, client_id = self._mqtt, self._client_id
        resume = partial(
            connect, mqtt, client_id=client_id, persistent=True, on_message=self._on_message
        )
        async with resume() as connection:
            inherited = connection.session_present and not self._had_session
            if not (inherited and await self._empty(connection)):
                yield connection
                return
        self.connection = None
        await end_session(mqtt, client_id)
        self._log.info("replaced a session that was older than the journal")
        async with resume() as connection:
            yield connection

    async def _empty(self, connection: Connection) -> bool:
        """Read until the broker has no more messages. Return False after EMPTYING_TIME."""

        async def until_quiet() -> None:
            while True:
                await anyio.sleep(QUIET / SECOND)
                busy = self._messages or self._group or self._held_back
                if not busy and self._now() - self._acknowledged >= QUIET:
                    return

        self._take_up(connection)
        with anyio.move_on_after(EMPTYING_TIME):
            await race(connection.closed, until_quiet)
            return True
        self._log.warning(
            "the broker's session is older than the journal, and too busy to replace; if "
            "`subscribe` has changed, requests may count twice until mqtt.client_id does too"
        )
        return False

    def _take_up(self, connection: Connection) -> None:
        self.connection = connection
        if connection.max_packet:
            self._engine.limit_packets(connection.max_packet)
        self.hold_back(self._held_back)

    async def _serve(self, connection: Connection) -> NoReturn:
        self._take_up(connection)
        if self._had_session and not connection.session_present:
            self._log.warning("the broker has no session for us; requests sent meanwhile are lost")
        self._had_session = True
        await super()._serve(connection)

    def _lost(self) -> None:
        # Packet ids are not valid on the next connection. The broker will resend these messages.
        self._tickets.clear()
        self._tickets_size = 0
        self._window = BrokerWindow()
        self._missed_traffic = True
        self._arrived()  # Commit what we have read, in case the broker has lost it.

    async def _update_subscriptions(self, connection: Connection, granted: set[str]) -> str | None:
        refusal = await self._subscribe_missing(connection, granted)
        while self._filters is self._engine.filters and (stale := self._engine.stale_filters):
            granted -= {*stale}
            await connection.unsubscribe(stale)
            self._engine.unsubscribed(stale)
            if not refusal:
                break
            # A broker that limits the number of subscriptions may have room now.
            refusal = await self._subscribe_missing(connection, granted)
        # A reload may have added filters while we were waiting for the broker.
        if not refusal and granted and granted.issuperset(self._filters):
            self.problem = None
            self._listening.set()
        return refusal
