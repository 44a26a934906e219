"""The PostgreSQL database: connections to it, and its tables.

No error message from this module repeats the URL, which may contain a password.
"""

import logging
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, Self

import anyio
import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.rows import TupleRow

from tarry.config.settings import Secret
from tarry.engine.records import FORMAT
from tarry.errors import ConfigError, JournalError
from tarry.store import check_format

Connection = psycopg.AsyncConnection[TupleRow]

# The time limit for one transaction, in seconds. If the whole database is silent, the lease ends
# sooner.
PATIENCE = 60.0

# The URL and libpq's variables override these.
_DEFAULTS = {
    "fallback_application_name": "tarry",
    "target_session_attrs": "read-write",
    "connect_timeout": "3",
    "keepalives_idle": "2",
    "keepalives_interval": "1",
    "keepalives_count": "3",
    "tcp_user_timeout": "5000",
}
_VARIABLES = {
    "target_session_attrs": "PGTARGETSESSIONATTRS",
    "connect_timeout": "PGCONNECT_TIMEOUT",
}

_SETTINGS = """
SELECT set_config('synchronous_commit', 'on', false)
WHERE current_setting('synchronous_commit') IN ('off', 'local');
SET default_transaction_isolation = 'read committed';
-- A timeout while waiting for a standby would report a commit that the standby does not have.
SET statement_timeout = 0;
-- A worker that is paused while it joins must not keep the others out.
SET idle_in_transaction_session_timeout = '5s';
-- A plan made while the journal was empty must still be good when it is full.
SET enable_seqscan = off;
SET jit = off;
"""

# We raise errors, so psycopg need not log them.
logging.getLogger("psycopg").addHandler(logging.NullHandler())

SCHEMA = 1

_LOCK = int.from_bytes(b"Trry")

# Users' databases contain these tables, so a change needs a new SCHEMA and a migration.
_TABLES = f"""
CREATE TABLE tarry_version (schema integer NOT NULL, format integer NOT NULL);
INSERT INTO tarry_version VALUES ({SCHEMA}, {FORMAT});

CREATE TABLE tarry_clusters (
    name text PRIMARY KEY,
    seed bigint NOT NULL
);
CREATE TABLE tarry_workers (
    cluster text NOT NULL REFERENCES tarry_clusters ON DELETE CASCADE,
    name text NOT NULL,
    fit boolean NOT NULL,
    renewed timestamptz NOT NULL,
    PRIMARY KEY (cluster, name)
);
CREATE TABLE tarry_shards (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    cluster text NOT NULL REFERENCES tarry_clusters ON DELETE CASCADE,
    name text NOT NULL,
    worker text,
    token bigint NOT NULL DEFAULT 0,
    UNIQUE (cluster, name)
);
-- Records live for seconds, so vacuum by the count of dead rows, and spend nothing on compression.
CREATE TABLE tarry_records (
    shard integer NOT NULL REFERENCES tarry_shards ON DELETE CASCADE,
    number bigint NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (shard, number)
) WITH (
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 1000,
    autovacuum_vacuum_cost_delay = 0
);
ALTER TABLE tarry_records ALTER body SET STORAGE EXTERNAL;
"""


class DatabaseError(JournalError):
    """The database is unreachable, or refused the statement. Nothing was changed."""


class InDoubtError(DatabaseError):
    """A statement got no response. It may have taken effect, or may still do so."""


class Database:
    """A pool of up to `size` connections, opened on demand. Leaving the context closes them."""

    def __init__(self, url: Secret, size: int = 1, **server: str) -> None:
        self._url = url
        self._conninfo = make_conninfo(_conninfo(url), **server)
        self._reached: dict[str, str] = {}
        self._turns = anyio.Semaphore(size, fast_acquire=True)
        self._idle: list[Connection] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        while self._idle:
            await self._idle.pop().close()

    def beside(self, size: int = 1) -> "Database":
        """A new pool for the server that we last reached.

        Trying the URL's dead hosts again could take longer than a lease.
        """
        return Database(self._url, size, **self._reached)

    async def ask(self, statement: str, values: Mapping[str, Any] | None = None) -> list[TupleRow]:
        """Run one statement in its own transaction, so that a paused caller holds no lock."""
        async with self.connection() as connection:
            cursor = await connection.execute(statement, values, binary=True)
            return await cursor.fetchall() if cursor.rownumber is not None else []

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        async with self._turns:
            connection = None
            sound = False
            try:
                with anyio.fail_after(PATIENCE):
                    connection = self._idle.pop() if self._idle else await self._connect()
                    yield connection
                sound = True
            except TimeoutError:
                raise InDoubtError(f"the database gave no answer in {PATIENCE:g} s") from None
            except psycopg.Error as error:
                # Omit the server's details, which may quote a row and so a payload.
                cause = error.diag.message_primary or " ".join(str(error).split())
                if connection is None:
                    raise DatabaseError(f"cannot reach the database: {cause}") from None
                if error.diag.severity_nonlocalized == "ERROR":
                    raise DatabaseError(f"the database refused: {cause}") from None
                raise InDoubtError(f"lost the database: {cause}") from None
            finally:
                if connection and sound:
                    self._idle.append(connection)
                elif connection:
                    await connection.close()

    async def _connect(self) -> Connection:
        connection = await psycopg.AsyncConnection.connect(self._conninfo, autocommit=True)
        try:
            await connection.execute(_SETTINGS)
        except BaseException:
            await connection.close()
            raise
        info = connection.info
        self._reached = {"host": info.host, "hostaddr": info.hostaddr, "port": str(info.port)}
        return connection


def _conninfo(url: Secret) -> str:
    wrong = ConfigError(
        'state.url: must be like "postgresql://user:password@host:5432/database", with only '
        "libpq's parameters after a ?; in a password, write @ as %40, / as %2F and % as %25"
    )
    # libpq would mistake a part of such a password for the host or port, and quote it in errors.
    login, _, _ = url.text.partition("://")[2].rpartition("@")
    if "@" in login or "/" in login or "?" in login or "\0" in url.text:
        raise wrong
    try:
        given = conninfo_to_dict(url.text)
    except (psycopg.Error, UnicodeError):
        raise wrong from None
    defaults = {k: v for k, v in _DEFAULTS.items() if _VARIABLES.get(k, "") not in os.environ}
    # With the encoding SQL_ASCII, psycopg would return bytes instead of text.
    return make_conninfo("", **{**defaults, **given, "client_encoding": "UTF8"})


async def prepare(connection: Connection) -> bool:
    """Create the tables, or check their version. Return whether they need an `upgrade`.

    Other callers wait until this transaction ends.
    """
    await connection.execute("SELECT pg_advisory_xact_lock(%s)", [_LOCK])
    found = await connection.execute(
        "SELECT FROM pg_tables WHERE tablename = 'tarry_version' AND schemaname = current_schema()"
    )
    if not found.rowcount:
        await connection.execute(_TABLES)
    versions = await connection.execute("SELECT schema, format FROM tarry_version")
    older = False
    for schema, record_format in await versions.fetchall():
        if schema > SCHEMA:
            raise JournalError(
                f"the database has schema {schema}, from a newer Tarry; this one reads schema "
                f"{SCHEMA}. Nothing was changed; upgrade Tarry"
            )
        check_format(record_format, "the journal in the database")
        older |= record_format < FORMAT
    return older


async def upgrade(connection: Connection) -> None:
    """Raise the format number, to keep an older Tarry out. The records need no conversion."""
    await connection.execute(f"UPDATE tarry_version SET format = {FORMAT}")
