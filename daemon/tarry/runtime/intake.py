"""The connection that requests come in on: it stamps them, and holds back when it must."""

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

GROUP = 1_000  # messages: enough to make a commit's own cost small
TRICKLE = 4  # messages in a read, after which it is not worth a turn to look for more
GATHERING = SECOND // 200  # the longest, since a scrape or another shard may make turns slow
GROUP_BYTES = 2**20
LONGEST_REST = 15 * SECOND // 1_000  # from reading, and so the most that it makes a stamp late
SHORTEST_REST = 3 * SECOND // 1_000
HANDFUL = 32  # messages, which are enough to share the cost of waking
INBOX_MESSAGES = 2_000
INBOX_BYTES = 4 * 2**20
_LONG_TOPIC = 256  # characters
STALL = 3 * SECOND  # with no step for this long, the process itself was held up
QUIET = SECOND // 2  # with nothing read or acknowledged for this long, a session is empty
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
        self._group = self._group_size = 0  # the messages and bytes taken since the last commit
        self._group_began = 0
        self._tickets: list[int] = []  # of this connection, since the last commit
        self._tickets_size = 0
        self._window = BrokerWindow()
        self._gap: int | None = None  # between two of the messages that were last taken
        self._held_back = False
        self._taken = now()
        self._missed_traffic = True  # at some time since then: disconnected, or holding back
        self._listening = Wakeup()
        self._had_session = engine.resumed
        self._acknowledged: float = 0  # when the last group was; never, while one is committed

    async def gather(self) -> None:
        """While each turn of the loop reads more, let one commit take it all. This never sleeps."""
        before = TRICKLE
        while before < len(self._messages) < GROUP:
            if self._now() - self._messages[0][0] > GATHERING:
                return
            before = len(self._messages)
            await checkpoint()

    def rest_time(self, most: int) -> int:
        """How long to leave the socket unread, so that one wakeup serves several messages."""
        if self._gap is None or self._group < TRICKLE:
            return 0
        # A pace that is taken too slow would rest through a flood, or let the window fill.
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
        self._missed_traffic, self._taken = not self.connection or self._held_back, now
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
        connection, tickets, window = self.connection, self._tickets, self._window
        self._tickets, self._tickets_size = [], 0
        self._acknowledged = inf if self._group else self._acknowledged
        self._group = self._group_size = 0
        began = self._taken

        def acknowledge() -> None:
            if connection and tickets:
                connection.ack(tickets)
            window.acknowledged(began, now := self._now())
            self._acknowledged = min(self._acknowledged, now)

        return acknowledge

    def hold_back(self, held_back: bool) -> None:
        self._held_back = held_back
        self._missed_traffic |= held_back
        if self.connection and (held_back or self._inbox_is_full()):
            self.connection.pause()
        elif self.connection:
            self.connection.resume()

    def update_filters(self) -> None:
        """Take up the engine's filters. Call it once they are journalled."""
        if self._filters is not self._engine.filters:
            if not {*self._filters}.issuperset(self._engine.filters):
                self.problem = self.problem or "not yet subscribed"
            self._filters = self._engine.filters
            self._changed.set()

    async def subscribed(self) -> None:
        """Wait until the broker keeps every stream's requests for us."""
        while self.problem:
            await self._listening.wait()

    def _on_message(self, topic: str, payload: bytes, retained: bool, ticket: int) -> None:
        if not self._messages:
            self._arrived()
        self._messages.append((self._now(), topic, payload, retained))
        self._size += (size := len(topic) + len(payload))
        if len(topic) > _LONG_TOPIC:  # a tree's command spells out the path of each level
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
        """A session that is older than the journal has subscriptions that nobody can list, and
        each may bring a copy of a request. So it is emptied, and then replaced."""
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
        """Read on until the broker holds nothing for us, if that time comes."""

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
        # A packet id means nothing on the next connection. The broker sends these again.
        self._tickets.clear()
        self._tickets_size, self._window = 0, BrokerWindow()
        self._missed_traffic = True
        self._arrived()  # to commit what was read, in case the broker has lost it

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
