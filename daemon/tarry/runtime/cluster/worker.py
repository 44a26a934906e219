"""One worker of a cluster. It holds a lease, claims a fair share of the shards and serves them."""

import gc
import os
import secrets
import socket
from collections import Counter, defaultdict
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Mapping,
    Sequence,
)
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from threading import Thread
from time import monotonic
from typing import Any, NoReturn

import anyio
import structlog
from anyio.abc import TaskGroup

from tarry.config.settings import Secret, Settings, Shard, Stream, difference, shards_of
from tarry.delivery.run import longest_stop_timeout
from tarry.errors import ConfigError
from tarry.monitor.totals import Totals
from tarry.runtime.cluster.owned_shard import OwnedShard
from tarry.runtime.cluster.presence import Presence
from tarry.runtime.health import Heartbeat
from tarry.runtime.session import Session
from tarry.store.postgres.database import Database, DatabaseError
from tarry.store.postgres.journal import PostgresJournal
from tarry.store.postgres.roster import LEASE, Roster
from tarry.tasks import Wakeup, race

TICK = 0.5  # seconds between surveys, and between attempts to join
CONNECTIONS = 4  # These are for commits. The roster and the lease each have one more.
FIRST_JOIN = 1.0  # seconds that a start waits for the database
STOP_TIME = 2.5  # seconds for the shards to finish
LEAVE_TIME = 0.5  # Seconds to wait for the database. The wait for the broker has the same limit.

log = structlog.get_logger()

RENEWAL = 1.0  # seconds between renewals
MARGIN = 0.5  # The worker gives up this many seconds before another may claim its shards.
STALL = 60.0  # If the main loop is stuck for this many seconds, the lease is not renewed.

Renewer = AbstractAsyncContextManager[Callable[[], Awaitable[bool]]]

Owners = Mapping[str, str | None]


class Lease:
    """The worker's own view of its lease.

    The lease counts from when each renewal was requested, so it ends here before it ends in the
    database.

    Renewals run in their own thread. Recovering a large shard can block the main loop for longer
    than a lease, and the shard would then pass from worker to worker for ever.
    """

    def __init__(self, asked: float) -> None:
        self._until = asked + LEASE - MARGIN
        self._turned = monotonic()
        self._ended = False

    def held(self) -> bool:
        """Whether the lease is still valid. Once it has ended, it stays ended."""
        if monotonic() >= self._until:
            self._ended = True
        return not self._ended

    async def keep(self, renewer: Renewer) -> NoReturn:
        """Renew the lease, and raise DatabaseError when it is lost.

        `renewer` is entered on the renewal thread.
        """
        Thread(target=anyio.run, args=(self._renew, renewer), name="lease", daemon=True).start()
        try:
            while self.held():
                self._turned = monotonic()
                await anyio.sleep(min(RENEWAL, self._until - self._turned))
        finally:
            self._ended = True
        raise DatabaseError("the lease ran out: the database was silent, or this worker was paused")

    async def _renew(self, renewer: Renewer) -> None:
        async with renewer as renew:
            while True:
                await anyio.sleep(RENEWAL)
                asked = monotonic()
                if not self.held() or asked - self._turned > STALL:
                    return
                with suppress(DatabaseError), anyio.move_on_after(self._until - asked):
                    if await renew():
                        self._until = asked + LEASE - MARGIN
                    else:
                        self._ended = True


def quota(worker: str, owners: Owners, fit: Collection[str]) -> int:
    """How many shards this worker should own. Every worker computes this from the same survey.

    If the shards do not divide evenly, the extra ones stay with their owners, so that few move.
    """
    owned = Counter(owners.values())
    if not fit:  # No worker can reach the broker, so moving shards would not help.
        return owned[worker]
    if worker not in fit:
        return 0
    each, extra = divmod(len(owners), len(fit))
    most_entitled_first = sorted(fit, key=lambda it: (owned[it] <= each, it))
    return each + 1 if worker in most_entitled_first[:extra] else each


def share(worker: str, owners: Owners, count: int) -> list[str]:
    """Choose up to `count` shards: the worker's own first, then free ones."""
    kept = _evenly((it for it in owners if owners[it] == worker), count, [])
    return kept + _evenly((it for it in owners if owners[it] is None), count - len(kept), kept)


def _evenly(shards: Iterable[str], count: int, beside: list[str]) -> list[str]:
    """Take shards from each stream in turn, because streams differ in load."""
    taken = defaultdict(int, Counter(map(_stream, beside)))
    turns = []
    for shard in sorted(shards):
        taken[_stream(shard)] += 1
        turns.append((taken[_stream(shard)], shard))
    return [shard for _, shard in sorted(turns)[:count]]


def _stream(shard: str) -> str:
    return shard.partition("/")[0]


class Worker:
    """One process of a cluster."""

    def __init__(
        self, settings: Settings, url: Secret, totals: Totals, heartbeat: Heartbeat
    ) -> None:
        tag = secrets.token_hex(4)
        self.name = f"{socket.gethostname()}-{tag}"
        self._settings = settings
        self._totals = totals
        self._heartbeat = heartbeat
        self._shards = {str(it): it for it in shards_of(settings.streams.values())}
        self._database = Database(url)
        self._roster = Roster(self._database, settings.mqtt.client_id, self.name)
        self._wakeup = Wakeup()
        self._presence = Presence(settings.mqtt, tag, self._wakeup)
        self._owned: dict[str, OwnedShard] = {}
        self._owners: dict[str, str | None] = {}
        self._seed = 0
        # A running program keeps its `stop_timeout` through a reload, so this never falls.
        self._stop_timeout = longest_stop_timeout(settings.streams.values())
        self._problem: str | None = "not yet connected to the database"
        self._stopping = self._collect_garbage = False
        self._work = anyio.CancelScope()

    @property
    def sessions(self) -> Sequence[Session]:
        return [it.session for it in self._owned.values() if it.session]

    @property
    def connected(self) -> bool:
        return bool(self._presence.connection) and all(it.connected for it in self.sessions)

    @property
    def problem(self) -> str | None:
        if self._stopping:
            return "stopping"
        problems = (it.problem for it in self._owned.values())
        return self._presence.problem or self._problem or next(filter(None, problems), None)

    def shards(self) -> list[dict[str, Any]]:
        owners = {name: self._owners.get(name) for name in self._shards}
        return [{"shard": k, "worker": v, "mine": v == self.name} for k, v in owners.items()]

    def reload(self, streams: Mapping[str, Stream]) -> None:
        if change := difference(self._shards, map(str, shards_of(streams.values()))):
            raise ConfigError(
                f"a reload cannot change the shards, and this config {change}. "
                "Stop every worker, then start them on it"
            )
        self._settings = replace(self._settings, streams=streams)
        self._stop_timeout = max(self._stop_timeout, longest_stop_timeout(streams.values()))
        for owned in self._owned.values():
            owned.reload(streams)

    def stop(self) -> None:
        self._stopping = True
        # Keep the lease while programs stop, or another worker could start their commands again.
        grace = STOP_TIME + self._stop_timeout if self._owned else 0
        self._work.deadline = min(self._work.deadline, anyio.current_time() + grace)
        for owned in self._owned.values():
            owned.stop()

    async def check(self) -> None:
        """Raise for a wrong config or schema before startup, if the database answers quickly."""
        async with self._database:
            with suppress(DatabaseError), anyio.move_on_after(FIRST_JOIN):
                await self._join()

    async def run(self) -> None:
        await race(self._take_part, self._presence.run, self._beat)

    async def _beat(self) -> NoReturn:
        """Keep the heartbeat going. A worker is healthy even without shards or a database."""
        with self._heartbeat.watching() as beat:
            while True:
                beat()
                # A dropped session is a reference cycle, and may be very large.
                if self._collect_garbage:
                    self._collect_garbage = False
                    gc.collect()
                await anyio.sleep(TICK)

    async def _take_part(self) -> None:
        with self._work:
            while not self._stopping:
                async with self._database:
                    await self._term()
                await anyio.sleep(TICK)
        self._presence.fall_silent()
        others = False  # If other workers do remain, they will correct the status.
        async with self._database:
            with suppress(DatabaseError), anyio.move_on_after(LEAVE_TIME):
                others = await self._roster.leave()
        with anyio.move_on_after(LEAVE_TIME):
            await self._presence.say_goodbye(others)

    async def _term(self) -> None:
        """Work under one lease. When the lease ends, for any reason, every shard is dropped."""
        try:
            lease = await self._join()
        except DatabaseError as error:
            self._complain(error)
            return
        log.info("joined", worker=self.name, shards=len(self._shards))
        async with self._database.beside(CONNECTIONS) as pool, anyio.create_task_group() as tasks:
            try:
                await race(
                    partial(lease.keep, self._renewer()),
                    partial(self._keep_share, lease, pool, tasks),
                )
            except DatabaseError as error:
                self._complain(error)
            tasks.cancel_scope.cancel()

    async def _join(self) -> Lease:
        self._seed, removed, asked = await self._roster.join(self._shards)
        for name in removed:
            client_id = Shard(*name.split("/")).client_id(self._settings.mqtt.client_id)
            log.warning("shard removed; end its MQTT session", shard=name, client_id=client_id)
        return Lease(asked)

    @asynccontextmanager
    async def _renewer(self) -> AsyncIterator[Callable[[], Awaitable[bool]]]:
        async with self._database.beside() as database:
            yield Roster(database, self._settings.mqtt.client_id, self.name).renew

    async def _keep_share(self, lease: Lease, pool: Database, tasks: TaskGroup) -> NoReturn:
        fit = False
        while True:
            if fit != (self._presence.fit and not self._stopping):
                fit = not fit
                await self._roster.declare(fit)
            owners, tokens, workers = await self._roster.survey()
            self._owners = owners
            due = quota(self.name, owners, workers)
            wanted = set() if self._stopping else {*share(self.name, owners, due)}
            for name in self._owned.keys() - wanted:
                self._owned[name].stop()
            idle = [name for name in self._shards if name not in self._owned]
            if surplus := [it for it in idle if it not in wanted and owners.get(it) == self.name]:
                await self._roster.release(surplus)
            if claims := {name: tokens[name] for name in idle if name in wanted}:
                for name, fence in (await self._roster.claim(claims)).items():
                    log.info("shard claimed", shard=name, token=fence.token)
                    self._start(name, PostgresJournal(pool, fence, lease.held), tasks)
            settled = fit and len(self._owned) >= due
            self._problem = None if settled else "waiting for its share of the shards"
            if not self.problem and all(owners.values()):
                self._presence.vouch()
            await self._wakeup.wait(TICK)

    def _start(self, name: str, journal: PostgresJournal, tasks: TaskGroup) -> None:
        self._owned[name] = OwnedShard(self._shards[name], self._settings, self._seed, journal)
        self._owners[name] = self.name
        if self._stopping:
            self._owned[name].stop()
        tasks.start_soon(self._serve, name)

    async def _serve(self, name: str) -> None:
        try:
            await self._owned[name].run(self._totals, self._heartbeat)
        finally:
            self._collect_garbage = True
            if self._owned.pop(name).stopping:
                self._wakeup.set()
            else:
                self._problem = self._problem or f"shard {name}: dropped"
            if self._stopping and not self._owned:
                self._work.cancel()

    def _complain(self, error: DatabaseError) -> None:
        self._owners = {}
        if self._problem != str(error):
            log.error("not acknowledging until the database works", cause=str(error))
        self._problem = str(error)


@asynccontextmanager
async def open_worker(
    settings: Settings, url: Secret, totals: Totals, heartbeat: Heartbeat
) -> AsyncIterator[Worker]:
    former = settings.state.dir / "journal.db"
    if os.access(former, os.F_OK):
        log.warning("a worker does not serve the requests in this SQLite journal", file=str(former))
    worker = Worker(settings, url, totals, heartbeat)
    await worker.check()
    yield worker
