"""The interface that both journals implement."""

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
