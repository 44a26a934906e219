"""The journal in PostgreSQL, for a cluster of workers.

`database` has the connection pool and the tables. `roster` records which workers are alive and
which shards they own. `journal` stores one shard's records.

Every claim of a shard increments its fencing token, and every commit checks that token in the same
statement. So a former owner cannot write, however long it was paused.
"""

from tarry.errors import TarryError

try:
    import psycopg  # noqa: F401
except ImportError:  # On 32-bit machines, psycopg does not bundle libpq.
    raise TarryError(
        "state.url needs PostgreSQL's client library, and psycopg has found none: "
        "install libpq (libpq5 on Debian and Raspberry Pi OS)"
    ) from None
