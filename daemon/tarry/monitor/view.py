"""What monitoring sees of the daemon. It only ever reads."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from tarry.config.settings import Settings
from tarry.engine.engine import Engine
from tarry.engine.outbound.outbox import Outbox
from tarry.engine.stream_state import StreamState
from tarry.monitor.totals import Totals


class SessionView(Protocol):
    """What monitoring sees of a session."""

    @property
    def engine(self) -> Engine: ...
    @property
    def outbox(self) -> Outbox: ...
    @property
    def now(self) -> Callable[[], int]: ...


class Work(Protocol):
    """What monitoring sees of a standalone daemon or a worker."""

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
    """What monitoring sees of the process."""

    @property
    def settings(self) -> Settings: ...
    @property
    def totals(self) -> Totals: ...
    @property
    def healthy(self) -> bool: ...
    @property
    def work(self) -> Work: ...


def states_of(view: View, stream: str) -> list[StreamState]:
    """One in a standalone daemon. In a worker, one for each of its shards of the stream."""
    engines = (session.engine for session in view.work.sessions)
    return [engine.states[stream] for engine in engines if stream in engine.states]
