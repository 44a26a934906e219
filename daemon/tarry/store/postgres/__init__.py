"""The journal in PostgreSQL, and the tables by which workers share out the shards."""

from tarry.errors import TarryError

try:
    import psycopg  # noqa: F401
except ImportError:  # on 32-bit machines it comes without a libpq of its own
    raise TarryError(
        "state.url needs PostgreSQL's client library, and psycopg has found none: "
        "install libpq (libpq5 on Debian and Raspberry Pi OS)"
    ) from None
