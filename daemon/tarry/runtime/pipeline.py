"""The one path from messages to commands, in the order on which "loses nothing" rests."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from tarry.config.settings import Stream
from tarry.engine.effects import Effects
from tarry.engine.engine import Engine
from tarry.engine.limits import OUTBOX_BYTES, OUTBOX_MARGIN
from tarry.engine.outbound.outbox import Outbox
from tarry.store.journal import Journal

Message = tuple[int, str, bytes, bool]  # stamp, topic, payload, retained


class Inbox(Protocol):
    """Where stamped messages wait for the next step."""

    def take(self) -> tuple[Sequence[Message], Callable[[], None]]:
        """Everything that has been stamped, and the call that acknowledges it."""


class Pipeline:
    """The steps from the inbox to the outbox.

    It knows nothing of sockets or timers, so the fault simulator can drive it as it is.
    """

    def __init__(
        self, engine: Engine, journal: Journal, inbox: Inbox, now: Callable[[], int]
    ) -> None:
        self.engine = engine
        self.outbox = Outbox()
        self.commit_time: int | None = None  # that the last step spent, if it had to commit
        self._journal = journal
        self._inbox = inbox
        self._now = now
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

    async def step(self) -> Effects:
        """Receive, journal, acknowledge, publish. After a JournalError, it tries the same."""
        effects, acknowledge = self._uncommitted = self._uncommitted or self._receive()
        self.commit_time = None
        if effects.changes:
            began = self._now()
            await self._journal.commit(effects.changes)
            self.commit_time = self._now() - began
        self._uncommitted = None
        acknowledge()
        self.outbox.add(effects.outgoing)
        return effects

    def _receive(self) -> tuple[Effects, Callable[[], None]]:
        messages, acknowledge = self._inbox.take()
        engine = self.engine
        for message in messages:
            engine.receive(*message)
        if self._streams is not None:
            engine.configure(self._streams, self._now())
            self._streams = None
        engine.advance(self._now())
        return engine.drain(), acknowledge
