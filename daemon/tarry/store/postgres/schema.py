"""The tables. Users' databases hold these, so a change needs a new SCHEMA and a migration."""

from tarry.engine.records import FORMAT
from tarry.errors import JournalError
from tarry.store.journal import check_format
from tarry.store.postgres.database import Connection

SCHEMA = 1

_LOCK = int.from_bytes(b"Trry")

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


async def prepare(connection: Connection) -> bool:
    """Create the tables, or check their version. Returns whether they need an `upgrade`.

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
    """Older records are valid as they are. The new number keeps an older Tarry out."""
    await connection.execute(f"UPDATE tarry_version SET format = {FORMAT}")
