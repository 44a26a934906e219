"""Which workers are alive, and who owns each shard.

A worker has one lease for all its shards, timed by the database's clock. A shard is free unless its
owner has a valid lease. A claim increments the shard's token, so the former owner cannot write.
"""

import secrets
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

from psycopg.rows import TupleRow

from tarry.config.settings import difference
from tarry.engine.recovery import Recovered
from tarry.errors import ConfigError
from tarry.store.postgres.database import Connection, Database, DatabaseError, prepare, upgrade
from tarry.store.postgres.journal import FencingToken, load_shard

LEASE = 5  # seconds

# Use abs(), so that a dead worker does not stay alive when the clock steps back.
_ALIVE = f"abs(extract(epoch FROM clock_timestamp() - renewed)) < {LEASE}"
_ME = "cluster = %(cluster)s AND name = %(worker)s"
_OTHERS = f"""
SELECT name, fit FROM tarry_workers
WHERE cluster = %(cluster)s AND name <> %(worker)s AND {_ALIVE} ORDER BY name
"""
_SURVEY = f"""
WITH alive AS (SELECT name, fit FROM tarry_workers WHERE cluster = %(cluster)s AND {_ALIVE})
SELECT shard.name, alive.name, token, ARRAY(SELECT name FROM alive WHERE fit)
FROM tarry_shards shard LEFT JOIN alive ON alive.name = shard.worker
WHERE cluster = %(cluster)s
"""
_CLAIM = """
UPDATE tarry_shards SET worker = %(worker)s, token = token + 1
WHERE id IN (
    SELECT id FROM tarry_shards
    JOIN unnest(%(shards)s::text[], %(tokens)s::bigint[]) AS seen (name, token) USING (name, token)
    WHERE cluster = %(cluster)s
    FOR UPDATE OF tarry_shards SKIP LOCKED
)
RETURNING name, id, token
"""


class Survey(NamedTuple):
    """Who owns each shard, and which workers are fit to own one."""

    owners: dict[str, str | None]  # by shard name
    tokens: dict[str, int]
    fit: list[str]  # the living workers that can reach the broker


class Joined(NamedTuple):
    """What a worker learns when it joins."""

    seed: int  # random, and the same for the whole cluster
    removed: list[str]  # shards that the config no longer lists
    asked: float  # when the lease was requested, by the monotonic clock


class Roster:
    """One worker's access to the tables of workers and shards."""

    def __init__(self, database: Database, cluster: str, worker: str) -> None:
        self._database = database
        self._worker = worker
        self._names = {"cluster": cluster, "worker": worker}

    async def join(self, shards: Collection[str]) -> Joined:
        """Take a lease. If no other worker is alive, `shards` becomes the cluster's list."""
        async with self._database.connection() as connection, connection.transaction():
            if await prepare(connection):
                await self._exclude_older(connection)
                await upgrade(connection)
            [(seed,)] = await self._within(
                connection,
                "INSERT INTO tarry_clusters VALUES (%(cluster)s, %(seed)s) "
                "ON CONFLICT (name) DO UPDATE SET name = excluded.name RETURNING seed",
                seed=secrets.randbits(63),
            )
            removed = await self._agree(connection, shards)
            await self._within(
                connection,
                f"DELETE FROM tarry_workers WHERE {_ME} OR cluster = %(cluster)s AND NOT {_ALIVE}",
            )
            asked = monotonic()
            await self._within(
                connection,
                "INSERT INTO tarry_workers "
                "VALUES (%(cluster)s, %(worker)s, false, clock_timestamp())",
            )
        return Joined(seed, removed, asked)

    async def renew(self) -> bool:
        """Renew the lease. Return False if it has already expired."""
        renewal = f"UPDATE tarry_workers SET renewed = clock_timestamp() WHERE {_ME} AND {_ALIVE}"
        return bool(await self._ask(f"{renewal} RETURNING name"))

    async def declare(self, fit: bool) -> None:
        await self._ask(f"UPDATE tarry_workers SET fit = %(fit)s WHERE {_ME}", fit=fit)

    async def survey(self) -> Survey:
        rows = await self._ask(_SURVEY)
        return Survey(
            owners={shard: owner for shard, owner, _, _ in rows},
            tokens={shard: token for shard, _, token, _ in rows},
            fit=rows[0][3] if rows else [],
        )

    async def claim(self, tokens: Mapping[str, int]) -> dict[str, FencingToken]:
        """Claim the shards that still have these tokens. If workers compete, only one succeeds."""
        rows = await self._ask(_CLAIM, shards=[*tokens], tokens=[*tokens.values()])
        return {name: FencingToken(shard, token, self._worker) for name, shard, token in rows}

    async def release(self, shards: Sequence[str]) -> None:
        await self._ask(
            "UPDATE tarry_shards SET worker = NULL "
            "WHERE cluster = %(cluster)s AND worker = %(worker)s AND name = ANY (%(shards)s)",
            shards=shards,
        )

    async def leave(self) -> bool:
        """End the lease, which frees the shards. Return whether a fit worker remains."""
        await self._ask(f"DELETE FROM tarry_workers WHERE {_ME}")
        return any(fit for _, fit in await self._ask(_OTHERS))

    async def _exclude_older(self, connection: Connection) -> None:
        """Refuse to upgrade while an older Tarry, in any cluster, uses the database.

        It would mistake new records for damage. Expired leases are deleted, so they cannot be
        renewed, and their workers are refused when they join again.
        """
        await self._within(connection, f"DELETE FROM tarry_workers WHERE NOT {_ALIVE}")
        running = "SELECT name, cluster FROM tarry_workers ORDER BY name LIMIT 1"
        for name, cluster in await self._within(connection, running):
            raise DatabaseError(
                f"the database cannot be upgraded while an older Tarry uses it: the worker {name}, "
                f"with the client id {cluster}. Nothing was changed. Stop every older worker, "
                "and this one will take over"
            )

    async def _agree(self, connection: Connection, shards: Collection[str]) -> list[str]:
        """Make the database's list of shards match ours, and return the removed ones."""
        listed = "SELECT name, id FROM tarry_shards WHERE cluster = %(cluster)s"
        known: dict[str, int] = dict(await self._within(connection, listed))
        if not (change := difference(known, shards)):
            return []
        if others := await self._within(connection, _OTHERS):
            raise ConfigError(
                f"the shards differ from those of the running worker {others[0][0]}: this config "
                f"{change}. Give every worker the same list. To change it, stop them all first; "
                f"one that was killed counts as running for {LEASE} s"
            )
        await self._within(connection, f"{listed} FOR UPDATE")  # Block commits by a paused owner.
        removed = sorted(known.keys() - {*shards})
        for name in removed:
            _check_empty(name, await load_shard(partial(self._within, connection), known[name]))
            await self._within(
                connection, "DELETE FROM tarry_shards WHERE id = %(id)s", id=known[name]
            )
        await self._within(
            connection,
            "INSERT INTO tarry_shards (cluster, name) SELECT %(cluster)s, unnest(%(new)s::text[])",
            new=[name for name in shards if name not in known],
        )
        return removed

    async def _ask(self, statement: str, **values: Any) -> list[TupleRow]:
        return await self._database.ask(statement, self._names | values)

    async def _within(self, transaction: Connection, statement: str, **values: Any) -> list[Any]:
        cursor = await transaction.execute(statement, self._names | values, binary=True)
        return await cursor.fetchall() if cursor.description else []


def _check_empty(shard: str, journal: Recovered) -> None:
    pending = journal.requests
    commands = sum(message.stream is not None for _, message in journal.outbox)
    commands += len(journal.commands) + len(journal.failed)
    if pending or commands:
        raise ConfigError(
            f"this config lacks the shard {shard}, whose journal is not empty (pending requests: "
            f"{pending}, unsent commands: {commands}). Nothing was changed. Start a worker on the "
            "former config, stop that shard's publishers, run `tarry flush`, empty `tarry failed`, "
            "stop the worker, and then remove the shard"
        )
