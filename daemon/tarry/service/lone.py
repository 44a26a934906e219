"""The default way to run: one process, with its journal in SQLite."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from tarry.config.settings import Settings, Stream
from tarry.monitor.totals import Totals
from tarry.service.broker import embedded_broker
from tarry.service.pulse import Pulse
from tarry.service.session import Session
from tarry.store.sqlite import open_sqlite


class Lone:
    def __init__(self, session: Session, pulse: Pulse) -> None:
        self._session = session
        self._pulse = pulse
        self.sessions: Sequence[Session] = [session]

    @property
    def connected(self) -> bool:
        return self._session.connected

    @property
    def problem(self) -> str | None:
        return self._session.problem

    def shards(self) -> list[dict[str, Any]] | None:
        return None

    def reload(self, streams: Mapping[str, Stream]) -> None:
        self._session.reload(streams)

    def stop(self) -> None:
        self._session.stop()

    async def run(self) -> None:
        with self._pulse.watching() as beat:
            await self._session.run(beat)


@asynccontextmanager
async def open_lone(settings: Settings, totals: Totals, pulse: Pulse) -> AsyncIterator[Lone]:
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(open_sqlite(settings.state.dir))
        session = await Session.recover(settings, journal, totals)
        if settings.broker:
            broker = embedded_broker(settings.broker, settings.state.dir / "broker")
            await stack.enter_async_context(broker)
        yield Lone(session, pulse)
