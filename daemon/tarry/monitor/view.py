"""What monitoring sees of the daemon. It only ever reads."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from tarry.config.settings import Settings
from tarry.monitor.totals import Totals
from tarry.streams.engine import Engine
from tarry.streams.flow import Flow
from tarry.streams.outbox import Outbox


class SessionView(Protocol):
    @property
    def engine(self) -> Engine: ...
    @property
    def outbox(self) -> Outbox: ...
    @property
    def now(self) -> Callable[[], int]: ...


class Work(Protocol):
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
    @property
    def settings(self) -> Settings: ...
    @property
    def totals(self) -> Totals: ...
    @property
    def healthy(self) -> bool: ...
    @property
    def work(self) -> Work: ...


def flows_of(view: View, stream: str) -> list[Flow]:
    """One in a lone daemon. In a worker, one for each shard of the stream that it owns."""
    engines = (session.engine for session in view.work.sessions)
    return [engine.flows[stream] for engine in engines if stream in engine.flows]
