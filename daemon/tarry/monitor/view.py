"""The read-only view of the daemon that monitoring uses."""

from collections.abc import Callable, Sequence
from time import time_ns
from typing import Any, NamedTuple, Protocol

from tarry.config.settings import Settings
from tarry.core.durations import SECOND
from tarry.engine.commands.outbox import Outbox
from tarry.engine.engine import Engine
from tarry.engine.stream_state import StreamState
from tarry.monitor.totals import Totals


class SessionView(Protocol):
    """The interface through which monitoring reads a session."""

    @property
    def engine(self) -> Engine: ...
    @property
    def outbox(self) -> Outbox: ...
    @property
    def now(self) -> Callable[[], int]: ...
    @property
    def clock_skew(self) -> int: ...


class Work(Protocol):
    """The interface through which monitoring reads a standalone daemon or a worker."""

    @property
    def sessions(self) -> Sequence[SessionView]: ...

    @property
    def connected(self) -> bool: ...

    @property
    def problem(self) -> str | None:
        """Why the daemon is not ready, if it is not."""

    def shards(self) -> list[dict[str, Any]] | None:
        """With several workers, for each shard: `shard`, `worker` (or None) and `mine`."""


class View(Protocol):
    """The interface through which monitoring reads the process."""

    @property
    def settings(self) -> Settings: ...
    @property
    def totals(self) -> Totals: ...
    @property
    def healthy(self) -> bool: ...
    @property
    def work(self) -> Work: ...

    @property
    def problem(self) -> str | None:
        """Why the process is not ready. A problem of the work comes before one of the webhook."""


class Backlog(NamedTuple):
    """Counts of a stream's unfinished work, by stage."""

    held: int = 0  # This counts batches. The other fields count commands.
    # Not yet taken by the broker or begun by a handler. This includes commands set aside.
    outbox: int = 0
    set_aside: int = 0
    in_flight: int = 0
    retrying: int = 0  # Those in flight or in the outbox that have had a temporary failure.
    failed: int = 0  # This includes commands set aside.


def backlog_of(view: View, stream: str) -> Backlog:
    """The backlog of a stream, which may be one that was removed from the config."""
    parts = (_backlog(session, stream) for session in view.work.sessions)
    return Backlog(*map(sum, zip(*parts, strict=True)))


def _backlog(session: SessionView, stream: str) -> Backlog:
    state = session.engine.states.get(stream)
    commands = session.engine.commands
    queue = commands.queues.get(stream)
    set_aside = commands.failed.direct[stream]
    return Backlog(
        held=state.scheduler.held if state else 0,
        outbox=session.outbox.commands[stream] + set_aside + (queue.waiting if queue else 0),
        set_aside=set_aside,
        in_flight=len(queue.in_flight) if queue else 0,
        retrying=commands.refused[stream] + (len(queue.retrying) if queue else 0),
        failed=len(commands.failed.by_stream.get(stream, ())),
    )


def now_of(view: View) -> int:
    """The current time, as a stamp. A worker with no shard has only the wall clock."""
    return max((it.now() for it in view.work.sessions), default=time_ns() // 1_000)


def clock_skew(view: View) -> float:
    """The sum of the wall clock's steps, in seconds. A worker reports its largest."""
    return max((it.clock_skew for it in view.work.sessions), key=abs, default=0) / SECOND


def stream_names(view: View) -> list[str]:
    """The streams of the config, and then any removed streams that still have commands."""
    names = dict.fromkeys(view.settings.streams)
    for session in view.work.sessions:
        names |= dict.fromkeys(filter(None, session.outbox.commands))
        names |= dict.fromkeys(session.engine.commands.failed.by_stream)
    return [*names]


def states_of(view: View, stream: str) -> list[StreamState]:
    """A stream's states: one in a standalone daemon, and one for each shard in a worker."""
    engines = (session.engine for session in view.work.sessions)
    return [engine.states[stream] for engine in engines if stream in engine.states]
