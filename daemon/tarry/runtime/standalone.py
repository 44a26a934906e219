"""The default way to run: one process, with its journal in SQLite."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from tarry.config.settings import Settings, Stream
from tarry.monitor.totals import Totals
from tarry.mqtt.embedded import embedded_broker
from tarry.runtime.heartbeat import Heartbeat
from tarry.runtime.session import Session
from tarry.store.sqlite import open_sqlite


class Standalone:
    """A daemon that runs alone, with one session."""

    def __init__(self, session: Session, heartbeat: Heartbeat) -> None:
        self._session = session
        self._heartbeat = heartbeat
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
        await self._session.run(self._heartbeat)


@asynccontextmanager
async def open_standalone(
    settings: Settings, totals: Totals, heartbeat: Heartbeat
) -> AsyncIterator[Standalone]:
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(open_sqlite(settings.state.dir))
        session = await Session.recover(settings, journal, totals)
        if settings.broker:
            own = settings.mqtt.client_id, f"{settings.mqtt.client_id}-done"
            broker = embedded_broker(settings.broker, settings.state.dir / "broker", own)
            await stack.enter_async_context(broker)
        yield Standalone(session, heartbeat)
