"""The journal: durable storage for everything that Tarry has acknowledged and not yet finished.

A journal is a set of numbered records. This package does not interpret them; `engine.records`
defines their format. The engine produces `Changes`, which are records to put and records to drop,
and the journal commits each `Changes` atomically. So the journal holds only live state, and never
needs compaction. At startup, `load` reads the records back in order.

`Journal` defines that interface. `sqlite` implements it for a standalone daemon, in one file that a
lock reserves for one process. `postgres` implements it for a cluster, with one journal for each
shard.

A commit can fail in two ways. After a `JournalError`, the caller retries the same changes and
acknowledges nothing in the meantime. After a `FencedError`, another worker may own the shard, and
the caller must stop serving it.
"""

from collections.abc import Sequence
from typing import Protocol

from tarry.engine.records import FORMAT, Changes
from tarry.engine.recovery import Recovered
from tarry.errors import JournalError


class FencedError(JournalError):
    """This worker may no longer write to the journal, and must not retry."""


class Journal(Protocol):
    """A durable set of numbered records."""

    async def wall_time(self) -> int:
        """Microseconds since 1970, on the clock that all users of this journal share."""

    async def load(self) -> Recovered: ...

    async def read(self, numbers: Sequence[int]) -> dict[int, bytes]:
        """Return those of these records that exist, by number. Raises JournalError."""

    async def commit(self, changes: Changes) -> None:
        """Make all of the changes durable, or none of them.

        After a JournalError, the caller may retry the same changes. After a FencedError, it must
        not commit again.
        """


def check_format(found: int, where: str) -> None:
    """Refuse a journal that a newer Tarry has written."""
    if found > FORMAT:
        raise JournalError(
            f"{where} has format {found}, from a newer Tarry; this one reads format {FORMAT}. "
            "Nothing was changed; upgrade Tarry"
        )
