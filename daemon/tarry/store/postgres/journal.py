"""One shard's journal, for as long as one token is the latest."""

from collections.abc import Callable
from typing import NamedTuple

from tarry.engine.records import Changes
from tarry.engine.recovery import Recovered
from tarry.store.journal import FencedError
from tarry.store.postgres.database import Database, InDoubtError

# The row lock orders each commit against a claim: the new owner either loads it, or it fails.
_COMMIT = """
WITH owned AS (
    SELECT id FROM tarry_shards
    WHERE id = %(shard)s AND token = %(token)s AND worker = %(worker)s
    FOR SHARE
), dropped AS (
    DELETE FROM tarry_records
    WHERE shard = (SELECT id FROM owned) AND number = ANY (%(drop)s::bigint[])
), put AS (
    INSERT INTO tarry_records
    SELECT id, number, body
    FROM owned, unnest(%(numbers)s::bigint[], %(bodies)b::bytea[]) AS new (number, body)
    ON CONFLICT (shard, number) DO UPDATE SET body = excluded.body
)
SELECT id FROM owned
"""
LOAD = "SELECT number, body FROM tarry_records WHERE shard = %(shard)s ORDER BY number"


class FencingToken(NamedTuple):
    """The right to write to a shard. Each claim takes a higher token."""

    shard: int
    token: int
    worker: str


class PostgresJournal:
    """One shard's records.

    `held` is whether the worker's lease still runs by its own clock. Safety needs no clock.
    """

    def __init__(self, database: Database, fence: FencingToken, held: Callable[[], bool]) -> None:
        self._database = database
        self._fence = fence._asdict()
        self._held = held
        self._fenced: str | None = None

    async def wall_time(self) -> int:
        [(now,)] = await self._database.ask(
            "SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint"
        )
        return int(now)

    async def load(self) -> Recovered:
        return Recovered(await self._database.ask(LOAD, self._fence))

    async def commit(self, changes: Changes) -> None:
        self._check()
        values = {
            "drop": _array(changes.drop),
            "numbers": _array([*changes.put]),
            "bodies": [*changes.put.values()],
        }
        try:
            if not await self._database.ask(_COMMIT, self._fence | values):
                self._fenced = "another worker has claimed the shard"
        except InDoubtError as error:
            # It may yet land, even after later commits. Only a new token rules that out.
            self._fenced = str(error)
        self._check()

    def _check(self) -> None:
        if not self._fenced and not self._held():
            self._fenced = "the lease has run out"
        if self._fenced:
            raise FencedError(self._fenced)


def _array(numbers: list[int]) -> str:
    """As text: psycopg would pick a type by the largest number, and prepare a plan for each."""
    return f"{{{','.join(map(str, numbers))}}}"
