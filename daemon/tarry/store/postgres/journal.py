"""One shard's journal. It accepts commits only while its fencing token is the latest."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from tarry.engine.records import Changes
from tarry.engine.recovery import Recovered
from tarry.store import FencedError
from tarry.store.postgres.database import Database, InDoubtError

PAGE_ROWS = 5_000
PAGE_BYTES = 4 * 2**20  # A page ends with the record that reaches this size.

_CLAIMED = "another worker has claimed the shard"

_OWNED = """
SELECT id FROM tarry_shards WHERE id = %(shard)s AND token = %(token)s AND worker = %(worker)s
"""
# The row lock serialises a commit and a claim. Either the new owner loads the commit, or the commit
# fails.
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
    """Permission to write to a shard. Each claim gets a higher token."""

    shard: int
    token: int
    worker: str


class PostgresJournal:
    """One shard's records.

    `held` returns whether the worker's lease is still valid by its own clock. It only stops the
    worker early: safety comes from the token, and depends on no clock.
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
            self._fenced = _CLAIMED  # A new owner dropped the records, so they are not damaged.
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
            # The commit may still take effect, even after later ones. Only a new token prevents
            # that.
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
    """Load a shard one page at a time. A journal may be far larger than what the engine keeps.

    If another worker claims the shard between two pages, our first commit will fail.
    """
    recovered = Recovered()
    while page := await ask(_PAGE, shard=shard, after=recovered.last_number):
        for row in page:
            recovered.add(*row)
    recovered.finish()
    return recovered


def _array(numbers: Sequence[int]) -> str:
    """Format an array as text.

    Given a list, psycopg would choose a type by the largest number, and prepare a plan for each
    type.
    """
    return f"{{{','.join(map(str, numbers))}}}"
