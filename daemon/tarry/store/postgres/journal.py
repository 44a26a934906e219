"""One shard's journal, for as long as one token is the latest."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from tarry.engine.records import Changes
from tarry.engine.recovery import Recovered
from tarry.store.journal import FencedError
from tarry.store.postgres.database import Database, InDoubtError

PAGE_ROWS = 5_000
PAGE_BYTES = 4 * 2**20  # a page ends with the record that reaches this

_CLAIMED = "another worker has claimed the shard"

_OWNED = """
SELECT id FROM tarry_shards WHERE id = %(shard)s AND token = %(token)s AND worker = %(worker)s
"""
# The row lock orders each commit against a claim: the new owner either loads it, or it fails.
_COMMIT = f"""
WITH owned AS ({_OWNED} FOR SHARE), dropped AS (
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
_READ = """
SELECT number, body FROM tarry_records
WHERE shard = %(shard)s AND number = ANY (%(numbers)s::bigint[])
"""
_PAGE = f"""
SELECT number, body FROM (
    SELECT number, body, sum(length(body)) OVER (ORDER BY number) - length(body) AS before
    FROM tarry_records WHERE shard = %(shard)s AND number > %(after)s::bigint
    ORDER BY number LIMIT {PAGE_ROWS}
) page WHERE before < {PAGE_BYTES} ORDER BY number
"""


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
        return await load_shard(self._ask, self._fence["shard"])

    async def read(self, numbers: Sequence[int]) -> dict[int, bytes]:
        records: dict[int, bytes] = dict(await self._ask(_READ, numbers=_array(numbers)))
        if len(records) < len(numbers) and not await self._ask(_OWNED):
            self._fenced = _CLAIMED  # what a new owner has dropped must not be taken for damage
            self._check()
        return records

    async def commit(self, changes: Changes) -> None:
        self._check()
        values = {
            "drop": _array(changes.drop),
            "numbers": _array([*changes.put]),
            "bodies": [*changes.put.values()],
        }
        try:
            if not await self._ask(_COMMIT, **values):
                self._fenced = _CLAIMED
        except InDoubtError as error:
            # It may yet land, even after later commits. Only a new token rules that out.
            self._fenced = str(error)
        self._check()

    async def _ask(self, statement: str, **values: Any) -> list[Any]:
        return await self._database.ask(statement, self._fence | values)

    def _check(self) -> None:
        if not self._fenced and not self._held():
            self._fenced = "the lease has run out"
        if self._fenced:
            raise FencedError(self._fenced)


async def load_shard(ask: Callable[..., Awaitable[list[Any]]], shard: int) -> Recovered:
    """A page at a time, since a journal may be far larger than what the engine keeps of it.

    If another worker claims the shard between two pages, the first commit finds that out.
    """
    recovered = Recovered()
    while page := await ask(_PAGE, shard=shard, after=recovered.last_number):
        for row in page:
            recovered.add(*row)
    recovered.finish()
    return recovered


def _array(numbers: Sequence[int]) -> str:
    """As text: psycopg would pick a type by the largest number, and prepare a plan for each."""
    return f"{{{','.join(map(str, numbers))}}}"
