"""What the engine keeps in the journal: format 1.

The journal is a set of numbered records, each put once and later dropped. Users' journals hold
these, so a change to them needs a new FORMAT and a migration.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import msgspec

from tarry.errors import JournalError

FORMAT = 1

Row = tuple[int, bytes]


class _Record(msgspec.Struct, array_like=True, gc=False):
    pass


class Definition(_Record, tag="stream"):
    """A stream's config as JSON, and what its policy wants to remember."""

    stream: str
    table: str
    memory: dict[str, str]


class Pending(_Record, tag="pending"):
    """What one commit added to one open batch."""

    stream: str
    requests: list[tuple[int, str, bytes]]  # stamp, topic, payload
    cancelled: list[tuple[int, str]]  # the stamp and id of a request here or in an earlier record


class Seen(_Record, tag="seen"):
    """The digests of the ids that one commit accepted, and the last of their stamps."""

    stream: str
    stamp: int
    digests: bytes


class Outgoing(_Record, tag="outgoing"):
    """A message in the outbox: a command or, with no stream, a rejection or a reply."""

    stream: str | None
    key: tuple[str, ...]
    topic: str
    payload: bytes


class Filters(_Record, tag="filters"):
    """Every filter that the broker's session may hold."""

    filters: list[str]


class Stamp(_Record, tag="stamp"):
    """The time of the last commit."""

    stamp: int


Record = Definition | Pending | Seen | Outgoing | Filters | Stamp

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Record).decode


@dataclass(slots=True)
class Changes:
    """One transaction."""

    put: dict[int, bytes] = field(default_factory=dict)
    drop: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.put or self.drop)


class Ledger:
    """Numbers the records, and gathers the changes for the next commit."""

    def __init__(self, last: int) -> None:
        self.changes = Changes()
        self._last = last

    def put(self, record: Record) -> int:
        body = _encode(record)
        self._last += 1
        self.changes.put[self._last] = zlib.crc32(body).to_bytes(4) + body
        return self._last

    def drop(self, number: int | None) -> None:
        if number is not None and self.changes.put.pop(number, None) is None:
            self.changes.drop.append(number)

    def replace(self, number: int | None, record: Record) -> int:
        self.drop(number)
        return self.put(record)

    def take(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes


def decode(rows: Iterable[Row]) -> Iterator[tuple[int, Record]]:
    for number, data in rows:
        try:
            if zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
                raise ValueError("its checksum is wrong")
            yield number, _decode(data[4:])
        except (TypeError, ValueError, msgspec.DecodeError) as error:
            raise JournalError(
                f"the journal is damaged at record {number}: {error}. "
                "Nothing was changed; restore a backup, or move the journal aside"
            ) from None
