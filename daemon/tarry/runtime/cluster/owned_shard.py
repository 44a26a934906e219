"""One shard under one token: recover it, and serve it until it is handed over or lost."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import anyio
import structlog

from tarry.config.settings import Settings, Stream
from tarry.config.shards import Shard
from tarry.config.stream.destination import Run
from tarry.core.policies.envelope import GlobalShift
from tarry.errors import TarryError
from tarry.monitor.totals import Totals
from tarry.runtime.heartbeat import Heartbeat
from tarry.runtime.session import Session
from tarry.store.journal import FencedError, Journal
from tarry.store.postgres.database import DatabaseError

RECOVERY_RETRY = 5.0  # seconds
# A worker that is cut off ends its programs just before its lease does, and they have 1 s to obey.
PROGRAM_GRACE = 1.5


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
        if self.stopping:  # a hand-over is no fault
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
                queues = self.session.engine.deliveries.queues.values()
                if any(
                    isinstance(queue.stream.destination, Run) and queue.flights for queue in queues
                ):
                    await anyio.sleep(PROGRAM_GRACE)
            if self.session and not self.stopping:
                with heartbeat.watching() as beat:
                    await self.session.run(beat)
            self._log.info("shard handed over")
        except (FencedError, DatabaseError) as error:
            totals.journal_failures += 1
            self._log.warning("shard dropped", cause=str(error))

    async def _recover(self, totals: Totals) -> Session:
        """A damaged shard stays here and is reported. It would stop any other worker too."""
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
    """Seed each global-shift stream from the cluster's seed, so that all its shards draw one Θ."""

    def seeded(stream: Stream) -> Stream:
        if stream.policy != GlobalShift():
            return stream
        digest = hashlib.sha256(f"{seed}/{stream.name}".encode()).digest()
        return replace(stream, policy=GlobalShift(seed=int.from_bytes(digest[:7])))

    return {name: seeded(stream) for name, stream in streams.items()}
