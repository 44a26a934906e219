"""Recover one claimed shard, and serve it until it is handed over or lost."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import anyio
import structlog

from tarry.config.settings import Settings, Shard, Stream
from tarry.config.stream.destination import Run
from tarry.core.policies.envelope import GlobalShift
from tarry.delivery.run import longest_stop_timeout
from tarry.errors import TarryError
from tarry.monitor.totals import Totals
from tarry.runtime.health import Heartbeat
from tarry.runtime.session import Session
from tarry.store import FencedError, Journal
from tarry.store.postgres.database import DatabaseError

RECOVERY_RETRY = 5.0  # seconds
KILL_MARGIN = 0.5  # Seconds, after `stop_timeout`, for a killed program to disappear.


class OwnedShard:
    """A shard that this worker has claimed, and its session."""

    def __init__(self, shard: Shard, settings: Settings, seed: int, journal: Journal) -> None:
        self.session: Session | None = None
        self.stopping = False
        self._shard = shard
        self._seed = seed
        self._settings = replace(settings, streams=_one_shift(settings.streams, seed))
        self._journal = journal
        self._problem = "recovering"
        self._recovery = anyio.CancelScope()
        self._log = structlog.get_logger(shard=str(shard))

    @property
    def problem(self) -> str | None:
        if self.stopping:  # Handing a shard over is not a problem.
            return None
        problem = self.session.problem if self.session else self._problem
        return problem and f"shard {self._shard}: {problem}"

    def reload(self, streams: Mapping[str, Stream]) -> None:
        self._settings = replace(self._settings, streams=_one_shift(streams, self._seed))
        if self.session:
            self.session.reload(self._settings.streams)

    def stop(self) -> None:
        self.stopping = True
        self._recovery.cancel()
        if self.session:
            self.session.stop()

    async def run(self, totals: Totals, heartbeat: Heartbeat) -> None:
        try:
            with self._recovery:
                self.session = await self._recover(totals)
                await self._wait_for_programs(self.session)
            if self.session and not self.stopping:
                await self.session.run(heartbeat)
            self._log.info("shard handed over")
        except (FencedError, DatabaseError) as error:
            totals.journal_failures += 1
            self._log.warning("shard dropped", cause=str(error))

    async def _wait_for_programs(self, session: Session) -> None:
        """Wait until the previous owner's programs must have ended.

        A worker that is killed or cut off sends them SIGTERM before its lease runs out, but they
        may then run for `stop_timeout` more.
        """
        queues = session.engine.commands.queues.values()
        interrupted = [queue.stream for queue in queues if queue.in_flight]
        if any(isinstance(stream.destination, Run) for stream in interrupted):
            seconds = longest_stop_timeout(interrupted) + KILL_MARGIN
            self._log.info("waiting for the previous owner's programs to stop", seconds=seconds)
            await anyio.sleep(seconds)

    async def _recover(self, totals: Totals) -> Session:
        """Retry until the shard is recovered.

        A damaged shard is reported and kept, because it would fail on any other worker too.
        """
        while True:
            settings = self._settings
            try:
                session = await Session.recover(settings, self._journal, totals, self._shard)
            except DatabaseError:
                raise
            except TarryError as error:
                if self._problem != str(error):
                    self._log.error("shard cannot be recovered", cause=str(error))
                self._problem = str(error)
                await anyio.sleep(RECOVERY_RETRY)
            else:
                if settings is not self._settings:
                    session.reload(self._settings.streams)
                return session


def _one_shift(streams: Mapping[str, Stream], seed: int) -> dict[str, Stream]:
    """Derive each global-shift stream's seed from the cluster's, so its shards share a shift."""

    def seeded(stream: Stream) -> Stream:
        if stream.policy != GlobalShift():
            return stream
        digest = hashlib.sha256(f"{seed}/{stream.name}".encode()).digest()
        return replace(stream, policy=GlobalShift(seed=int.from_bytes(digest[:7])))

    return {name: seeded(stream) for name, stream in streams.items()}
