"""A real PostgreSQL: one server for each test process, and a database for each test."""

import atexit
import functools
import itertools

import psycopg

from deploy.cluster.servers import Postgres, postgres_programs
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


def new_database():
    """Its URL."""
    name = f"test{next(_numbers)}"
    sql(server().url(), f"CREATE DATABASE {name}")
    return server().url(name)


def sql(url, statement, *values):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else None
