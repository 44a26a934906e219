"""The one path from messages to commands, in the order on which "loses nothing" rests."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from tarry.config.settings import Stream
from tarry.engine.commands.outbox import Outbox
from tarry.engine.effects import Effects
from tarry.engine.engine import Engine
from tarry.engine.limits import OUTBOX_BYTES, OUTBOX_MARGIN
from tarry.store.journal import Journal

Message = tuple[int, str, bytes, bool]  # stamp, topic, payload, retained


class Inbox(Protocol):
    """Where stamped messages wait for the next step, and then for their acknowledgement."""

    def take(self) -> Sequence[Message]:
        """Everything that has been stamped since the last call."""

    def routed(self, effects: Effects) -> None:
        """Hear which streams those messages went to."""

    def commit_by(self) -> int | None:
        """When what was taken must be journalled, whatever the delay, if there is such a time."""

    def receipt(self) -> Callable[[], None]:
        """The call that acknowledges all that was taken. Ask for it before more can arrive."""


class Pipeline:
    """The steps from the inbox to the outbox.

    The engine hears of each message at once, but the commit waits for up to `delay`: a request
    that is not acknowledged is safe with the broker. It never waits when something has to leave.

    It knows nothing of sockets or timers, so the fault simulator can drive it as it is.
    """

    def __init__(
        self, engine: Engine, journal: Journal, inbox: Inbox, now: Callable[[], int], delay: int
    ) -> None:
        self.engine = engine
        self.outbox = Outbox()
        self.commit_time: int | None = None  # that the last step spent, if it had to commit
        self._journal = journal
        self._inbox = inbox
        self._now = now
        self._delay = delay
        self._due: int | None = 0  # when the delay ends. The first step journals the config
        self._streams: Mapping[str, Stream] | None = None
        self._uncommitted: tuple[Effects, Callable[[], None]] | None = None

    @property
    def full(self) -> bool:
        """Whether to stop reading, and leave the rest with the broker."""
        waiting = self.outbox.size
        return waiting > OUTBOX_BYTES and waiting > self.engine.room + OUTBOX_MARGIN

    def reload(self, streams: Mapping[str, Stream]) -> None:
        """Takes effect in the next step, after the messages that are already stamped."""
        self._streams = streams

    def stop_delaying(self) -> None:
        self._delay = self._due = 0

    def next_commit(self) -> int | None:
        """The latest time for the next step, if anything is not yet journalled."""
        due, pressed = self._due, self._inbox.commit_by()
        return pressed if due is None or (pressed is not None and pressed < due) else due

    async def step(self) -> Effects:
        """Receive, journal, acknowledge, publish. After a JournalError, it tries the same.

        The attempts that it returns are journalled, for the caller to make.
        """
        self.commit_time = None
        if self._uncommitted is None:
            asked = self.engine.wanted
            rows = await self._journal.read(asked) if asked else {}
            if not self._receive(asked, rows):
                effects = self.engine.report()
                self._inbox.routed(effects)
                return effects
            self._uncommitted = self._drain()
        effects, acknowledge = self._uncommitted
        if effects.changes:
            began = self._now()
            await self._journal.commit(effects.changes)
            self.commit_time = self._now() - began
        self._uncommitted = None
        acknowledge()
        self.outbox.add(effects.outgoing)
        return effects

    def _receive(self, asked: list[int], rows: Mapping[int, bytes]) -> bool:
        """Bring the engine up to now, and tell whether it is time to commit."""
        engine, messages = self.engine, self._inbox.take()
        for message in messages:
            engine.receive(*message)
        if self._streams is not None:
            engine.configure(self._streams, self._now())
            self._streams, self._due = None, 0  # the intake may follow only journalled filters
        if asked:
            engine.supply(self._now(), asked, rows)
        engine.answer(self._now())
        now = self._now()
        engine.advance(now)
        if self._due is None and engine.has_changes:
            self._due = (messages[0][0] if messages else now) + self._delay
        due = self.next_commit()
        return engine.must_commit or (due is not None and due <= now)

    def _drain(self) -> tuple[Effects, Callable[[], None]]:
        self._due = None
        effects = self.engine.drain()
        self._inbox.routed(effects)
        return effects, self._inbox.receipt()
