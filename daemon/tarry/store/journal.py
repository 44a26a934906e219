"""What the daemon needs of a database."""

from collections.abc import Sequence
from typing import Protocol

from tarry.engine.records import FORMAT, Changes
from tarry.engine.recovery import Recovered
from tarry.errors import JournalError


class FencedError(JournalError):
    """The loss of the right to write to the journal. Trying again would be wrong."""


class Journal(Protocol):
    """A durable set of numbered records."""

    async def wall_time(self) -> int:
        """Microseconds since 1970, by the clock that all who open this journal share."""

    async def load(self) -> Recovered: ...

    async def read(self, numbers: Sequence[int]) -> dict[int, bytes]:
        """Those of these records that are committed, by number. Raises JournalError."""

    async def commit(self, changes: Changes) -> None:
        """Make all of the changes durable, or none.

        After a JournalError the same changes may be offered again; after a FencedError, nothing.
        """


def check_format(found: int, where: str) -> None:
    if found > FORMAT:
        raise JournalError(
            f"{where} has format {found}, from a newer Tarry; this one reads format {FORMAT}. "
            "Nothing was changed; upgrade Tarry"
        )
