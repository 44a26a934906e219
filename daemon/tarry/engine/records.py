"""The records that the engine keeps in the journal, in format 3.

The journal is a set of numbered records, each put once and later dropped. Users' journals hold
these records, so a change to them needs a new FORMAT and a migration.

A stored record is a big-endian CRC-32, then a MessagePack array: the tag, and the fields in order.
Each format only adds kinds of record, and fields that have defaults. So the records of formats 1
and 2 are valid as they are, and the migration changes only the number.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import msgspec

from tarry.errors import JournalError

FORMAT = 3

Row = tuple[int, bytes]
Due = tuple[int, str, str]  # A deadline, the reason that it gives the command, and its cause.
Arrival = tuple[int, str, bytes]  # a request's stamp, topic and payload


class _Record(msgspec.Struct, array_like=True, gc=False):
    """A record of the journal."""


class Definition(_Record, tag="stream"):
    """A stream's config as JSON.

    A stream has several while it has open batches from before a reload that changed its policy or
    its caps. Each applies to the batches that opened after its `since`.
    """

    stream: str
    table: str
    memory: dict[str, str]  # This is empty since format 2, which has `Learned` instead.
    since: int = 0


class Learned(_Record, tag="learned"):
    """The learned state of a stream's policy and cost model."""

    stream: str
    memory: dict[str, str]


class Pending(_Record, tag="pending"):
    """The requests that one commit added to one open batch."""

    stream: str
    requests: list[Arrival]
    due: Due | None = None  # The batch's deadline after these requests.


class Flushed(_Record, tag="flushed"):
    """An open batch was flushed, and is held until its command can start."""

    stream: str
    key: tuple[str, ...]
    stamp: int


class Cancelled(_Record, tag="cancelled"):
    """A pending request that its command will leave out. It still counts for the deadline."""

    stream: str
    stamp: int
    id: str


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
    retain: bool = False
    id: str = ""  # The command's id, if the message is a command.


class CommandRecord(_Record, tag="command"):
    """A command that goes through its stream's gate. The config decides where each attempt goes."""

    stream: str
    key: dict[str, str]
    id: str
    opened: int
    served: int
    service_cost: int
    counts: tuple[float, ...]  # The counts that the cost model learns from.
    payload: bytes  # The command's JSON, before `body` or `template` is applied.
    place: tuple[int, int] | None = None  # Its place in the gate.


class ProgressRecord(_Record, tag="flight"):
    """The attempts at a command so far. The class `Command` explains the fields.

    With no attempts, it is a failed command that someone has put back in the queue.
    """

    command: int  # The number of the command's record.
    first: int
    attempts: int
    not_before: int
    backing_off: bool = False
    place: tuple[int, int] | None = None
    cause: str = "a temporary failure"
    interruptions: int = 0
    silent: bool = False
    delivered: bool = False
    work: str = ""
    first_body: str = ""


class Attempted(_Record, tag="attempted"):
    """An attempt that still counts for `rate` or `cooldown`."""

    stream: str
    key: tuple[str, ...]
    started: int | None  # It is not read.
    reached: int | None  # None until the attempt is known to have reached the handler.


class FailureRecord(_Record, tag="failed"):
    """Why a command failed. The command stays until someone retries or drops it."""

    command: int  # The number of the command's record.
    stamp: int
    attempts: int
    cause: str
    output: str
    first_body: str = ""


class Filters(_Record, tag="filters"):
    """Every filter that the broker's session may hold."""

    filters: list[str]
    done: list[str] = []  # The filters of the session that receives `done` reports.


class Stamp(_Record, tag="stamp"):
    """The time of the last commit."""

    stamp: int
    skew: int = 0  # Wall-clock time minus stamp time, in microseconds.


Record = (
    Definition | Learned | Pending | Flushed | Cancelled | Seen | Outgoing | CommandRecord
    | ProgressRecord | Attempted | FailureRecord | Filters | Stamp
)  # fmt: skip


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Record).decode


@dataclass(slots=True)
class Changes:
    """One transaction."""

    put: Mapping[int, bytes] = field(default_factory=dict)
    drop: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.put or self.drop)


class _Encoded(Mapping[int, bytes]):
    """Records that are encoded as they are read, so that a commit is never in memory twice."""

    def __init__(self, records: dict[int, Record]) -> None:
        self._records = records

    def __getitem__(self, number: int) -> bytes:
        body = _encode(self._records[number])
        return zlib.crc32(body).to_bytes(4) + body

    def __iter__(self) -> Iterator[int]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)


class ChangeBuffer:
    """The changes for the next commit. It gives each record its number."""

    def __init__(self, last: int) -> None:
        self._last = last
        self._put: dict[int, Record] = {}
        self._drop: list[int] = []

    @property
    def changed(self) -> bool:
        return bool(self._put or self._drop)

    def next_number(self) -> int:
        """A number that no record has or will have."""
        self._last += 1
        return self._last

    def uncommitted(self, number: int) -> Record | None:
        return self._put.get(number)

    def put(self, record: Record) -> int:
        """Add a record to the next commit. The caller must not change the record afterwards."""
        self._last += 1
        self._put[self._last] = record
        return self._last

    def drop(self, number: int | None) -> None:
        if number is not None and self._put.pop(number, None) is None:
            self._drop.append(number)

    def replace(self, number: int | None, record: Record) -> int:
        self.drop(number)
        return self.put(record)

    def take(self) -> Changes:
        changes = Changes(_Encoded(self._put), self._drop)
        self._put, self._drop = {}, []
        return changes


def decode(number: int, data: bytes) -> Record:
    try:
        body = memoryview(data)[4:]
        if zlib.crc32(body).to_bytes(4) != data[:4]:
            raise ValueError("its checksum is wrong")
        record: Record = _decode(body)
    except (TypeError, ValueError, msgspec.DecodeError) as error:
        raise damaged(number, str(error)) from None
    return record


def damaged(number: int, sign: str) -> JournalError:
    return JournalError(
        f"the journal is damaged at record {number}: {sign}. "
        "Nothing was deleted; restore a backup, or move the journal aside"
    )
