"""A command as JSON.

Each request is encoded once, when it arrives. So the size of a batch's command is known while the
batch grows, and closing the batch only joins the pieces.
"""

from array import array
from collections.abc import Hashable, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from random import Random
from typing import Any

from msgspec import Raw, Struct
from msgspec.json import decode, encode
from msgspec.structs import replace

from tarry.config.settings import Payloads
from tarry.core.batch import REASONS, Batch
from tarry.core.durations import SECOND
from tarry.engine.inbound.payload import member
from tarry.engine.records import Outgoing

_COMMAND = (
    b'{"id":"%b","stream":%b,"key":%b,"reason":"%b","opened_at":"%b","due_at":"%b",'
    b'"cost":{"service":%b,"wait":%b%b},"service":%b,"count":%d,"requests":[%b]}'
)
SHORT_SERVICE = 34  # The size in bytes of an empty service, or of any service of a line.
_LONGEST = {  # The greatest size in bytes of each value that has one.
    "id": 26,
    "reason": max(map(len, REASONS)),
    "opened_at": len("2026-01-01T00:00:00.000000Z"),
    "due_at": len("2026-01-01T00:00:00.000000Z"),
    "cost.service": 24,  # This fits any float.
    "cost.wait": 24,
    "service": SHORT_SERVICE,
    "count": 10,
}
_HELD = b',"held":%b'  # Only streams that can hold a batch have this field.
_FRAME = len(_COMMAND.replace(b"%b", b"").replace(b"%d", b"")) + sum(_LONGEST.values())
_ID_TIME = 10  # The characters of a ULID that hold its time.
_RECEIVED_AT = b'"received_at":"'
_CROCKFORD = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ" * 8  # Maps a byte's low five bits to a digit.


class Listing:
    """The requests that a command lists under keep = "all" or "none", and when each came."""

    __slots__ = ("_entries", "stamps")

    def __init__(self) -> None:
        self.stamps = array("q")
        self._entries: list[bytes] = []

    def growth(self, location: Hashable, entry: bytes) -> int:
        return len(entry) + 1 if entry else 0

    def add(self, stamp: int, location: Hashable, entry: bytes) -> None:
        self.stamps.append(stamp)
        if entry:
            self._entries.append(entry)

    def entries(self) -> Sequence[bytes]:
        return self._entries


class LastListing:
    """The requests that a command lists under keep = "last", and when each request came.

    Each location reserves space for its longest entry, because a cancellation can bring it back.
    """

    __slots__ = ("_last", "stamps")

    def __init__(self) -> None:
        self.stamps = array("q")
        self._last: dict[Hashable, tuple[bytes, int]] = {}

    def growth(self, location: Hashable, entry: bytes) -> int:
        _, room = self._last.get(location, (b"", 0))
        return max(0, len(entry) + 1 - room)

    def add(self, stamp: int, location: Hashable, entry: bytes) -> None:
        self.stamps.append(stamp)
        _, room = self._last.pop(location, (b"", 0))
        self._last[location] = entry, max(room, len(entry) + 1)

    def entries(self) -> Sequence[bytes]:
        return [entry for entry, _ in self._last.values()]


def encode_entry(
    time: int, topic: str, payload: bytes, request_id: str | int | None, mode: Payloads
) -> bytes:
    return b'{%b"topic":%b,"received_at":"%b",%b}' % (
        b"" if request_id is None else b'"id":%b,' % encode(request_id),
        encode(topic),
        timestamp(time),
        member(payload, mode),
    )


def retimed(entry: bytes, step: int) -> bytes:
    """Correct an entry's `received_at` for a step of the wall clock."""
    start = entry.index(_RECEIVED_AT) + len(_RECEIVED_AT)  # Inside a string, quotes are escaped.
    end = start + _LONGEST["opened_at"]
    time = _stamp_of(entry[start : end - 8]) + int(entry[end - 7 : end - 1])
    return entry[:start] + timestamp(time + step) + entry[end:]


def frame_size(stream: str, key_names: Sequence[str], can_hold: bool = False) -> int:
    """An upper bound on a command's size, without its requests, service names and key values."""
    names = len(encode(stream)) + sum(len(encode(name)) + 1 for name in key_names)
    held = len(_HELD % b"") + _LONGEST["cost.wait"] if can_hold else 0
    return _FRAME + names + held


def encode_command(
    command_id: str,
    stream: str,
    key: Mapping[str, str],
    batch: Batch,
    entries: Sequence[bytes],
    skew: int = 0,
    can_hold: bool = False,
) -> bytes:
    return _COMMAND % (
        command_id.encode(),
        encode(stream),
        encode(key),
        batch.reason.encode(),
        timestamp(batch.opened + skew),
        timestamp(batch.served + skew),
        encode(batch.service_cost / SECOND),
        encode(batch.wait / SECOND),
        _HELD % encode(batch.held / SECOND) if can_hold else b"",
        encode(batch.service),
        batch.count,
        b",".join(entries),
    )


class _Command(Struct, forbid_unknown_fields=True):
    """A decoded command. The fields that a split does not change stay as raw JSON."""

    id: str
    stream: Raw
    key: Raw
    reason: Any
    opened_at: Raw
    due_at: Raw
    cost: Raw
    service: Raw
    count: int
    requests: list[Raw]


def split(message: Outgoing, below: int) -> list[Outgoing]:
    """Halve a command until its parts are below this size, or can shrink no further.

    Each part has a share of the requests, a new id and the whole `service`. A message that is not
    in Tarry's own format, such as the result of `body`, cannot be split.
    """
    if len(message.payload) < below:
        return [message]
    try:
        whole = decode(message.payload, type=_Command)
    except (ValueError, RecursionError):
        return [message]
    listed = whole.requests
    if len(listed) < 2 or 4 * sum(map(len, listed)) < len(message.payload):
        return [message]
    middle = len(listed) // 2
    count = whole.count * middle // len(listed)  # With `keep`, fewer may be listed than counted.
    random, parts = Random(whole.id), []
    for requests, served in (listed[:middle], count), (listed[middle:], whole.count - count):
        new_id = whole.id[:_ID_TIME] + ulid(0, random)[_ID_TIME:]
        part = replace(whole, id=new_id, reason="max_bytes", count=served, requests=requests)
        parts += split(replace(message, id=new_id, payload=encode(part)), below)
    return parts


def ulid(stamp: int, random: Random) -> str:
    """An id that sorts by time: 48 bits of milliseconds, then 80 random ones."""
    return (_milliseconds(stamp // 1_000) + random.randbytes(16)).translate(_CROCKFORD).decode()


def timestamp(stamp: int) -> bytes:
    return b"%b.%06dZ" % (_second(stamp // SECOND), stamp % SECOND)


@lru_cache(maxsize=1)
def _milliseconds(time: int) -> bytes:
    return bytes([time >> shift & 31 for shift in range(45, -1, -5)])


@lru_cache(maxsize=1_024)
def _second(second: int) -> bytes:
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%S").encode()


@lru_cache(maxsize=1_024)
def _stamp_of(second: bytes) -> int:
    return int(datetime.fromisoformat(f"{second.decode()}Z").timestamp()) * SECOND
