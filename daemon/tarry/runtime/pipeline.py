"""The path from messages to commands. The order of its steps ensures that a crash loses nothing."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from tarry.config.settings import Stream
from tarry.engine.commands.outbox import Outbox
from tarry.engine.effects import Effects
from tarry.engine.engine import Engine
from tarry.engine.limits import OUTBOX_BYTES, OUTBOX_MARGIN
from tarry.store import Journal

Message = tuple[int, str, bytes, bool]  # timestamp, topic, payload, retained


class Inbox(Protocol):
    """Holds timestamped messages until the next step, and acknowledges them after the commit."""

    def take(self) -> Sequence[Message]:
        """Return the messages that have arrived since the last call."""

    def routed(self, effects: Effects) -> None:
        """Record which streams those messages went to."""

    def commit_by(self) -> int | None:
        """The time by which taken messages must be committed, regardless of the delay, or None."""

    def receipt(self) -> Callable[[], None]:
        """Return a function that acknowledges every message taken so far.

        Call this before the next await, so that no more messages can arrive in between.
        """


class Pipeline:
    """Moves messages from the inbox, through the engine and the journal, to the outbox.

    The engine receives each message at once, but the commit waits for up to `delay` microseconds,
    because an unacknowledged request is safe with the broker. The commit never waits when a command
    has to be sent.

    The pipeline knows nothing of sockets or timers, so the fault simulator runs it unchanged.
    """

    def __init__(
        self, engine: Engine, journal: Journal, inbox: Inbox, now: Callable[[], int], delay: int
    ) -> None:
        self.engine = engine
        self.outbox = Outbox()
        self.commit_time: int | None = None  # how long the last step's commit took, if any
        self._journal = journal
        self._inbox = inbox
        self._now = now
        self._delay = delay
        # When the delay ends. It starts at 0, so that the first step commits the config.
        self._due: int | None = 0
        self._streams: Mapping[str, Stream] | None = None
        self._uncommitted: tuple[Effects, Callable[[], None]] | None = None

    @property
    def full(self) -> bool:
        """Whether to stop reading, and leave further requests with the broker."""
        waiting = self.outbox.size
        return waiting > OUTBOX_BYTES and waiting > self.engine.room + OUTBOX_MARGIN

    def reload(self, streams: Mapping[str, Stream]) -> None:
        """Change the streams in the next step, after the messages that have already arrived."""
        self._streams = streams

    def stop_delaying(self) -> None:
        self._delay = self._due = 0

    def next_commit(self) -> int | None:
        """The latest time for the next step, if anything is not yet journalled."""
        due, pressed = self._due, self._inbox.commit_by()
        return pressed if due is None or (pressed is not None and pressed < due) else due

    async def step(self) -> Effects:
        """Receive, commit, acknowledge, and then release the commands.

        The returned attempts are already journalled, and the caller must start them. After a
        JournalError, the next call retries the same commit.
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
        """Advance the engine to the present, and return whether it is time to commit."""
        engine, messages = self.engine, self._inbox.take()
        for message in messages:
            engine.receive(*message)
        if self._streams is not None:
            engine.configure(self._streams, self._now())
            self._streams = None
            self._due = 0  # Commit now, because the intake subscribes only to journalled filters.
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
