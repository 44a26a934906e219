"""A real PostgreSQL: one server for each test process, and a database for each test."""

import atexit
import functools
import itertools
from contextlib import asynccontextmanager

import psycopg

from deploy.cluster.servers import Postgres, postgres_programs
from tarry.config.settings import Secret
from tarry.store.postgres.database import Database
from tarry.store.postgres.journal import PostgresJournal
from tarry.store.postgres.roster import Roster
from tests.support.programs import absent, free_port

_numbers = itertools.count()


@functools.cache
def server():
    """A test that stops it must start it again."""
    if not postgres_programs():
        absent("PostgreSQL")
    # No test cuts the power, and what was written survives the end of a process without a sync.
    postgres = Postgres(free_port(), "fsync=off", "shared_buffers=16MB").__enter__()
    atexit.register(postgres.__exit__)
    return postgres


def new_database(options=""):
    """Its URL."""
    name = f"test{next(_numbers)}"
    sql(server().url(), f"CREATE DATABASE {name} {options}")
    return server().url(name)


def sql(url, statement, *values):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else None


def shift_clock(url, by):
    """Put this database's clock off by an interval, on the connections that are opened next."""
    sql(
        url,
        f"ALTER DATABASE {url.rpartition('/')[2]} SET search_path = public, pg_catalog;"
        "CREATE OR REPLACE FUNCTION public.clock_timestamp() RETURNS timestamptz "
        f"RETURN pg_catalog.clock_timestamp() + interval '{by}'",
    )


@asynccontextmanager
async def open_postgres(url, worker="one", cluster="tarry", shard="s", held=lambda: True):
    """The journal of a cluster's only shard, claimed from whoever had it."""
    async with Database(Secret(url)) as database:
        roster = Roster(database, cluster, worker)
        await roster.join([shard])
        titles = await roster.claim((await roster.survey()).tokens)
        yield PostgresJournal(database, titles[shard], held)
