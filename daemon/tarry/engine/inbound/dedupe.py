"""The ids that a stream has accepted within its `dedupe_window`."""

from collections import defaultdict
from hashlib import blake2b
from struct import Struct

from tarry.engine.limits import REMEMBERED_IDS
from tarry.engine.records import ChangeBuffer, Seen

_SIZE = 16  # bytes in a digest. Keeping digests makes memory independent of the ids' length.
_BUCKETS = 2**14
_RECORD = Struct("qqI")  # a journal record's number, its stamp, and its count of ids


def digest(request_id: str) -> bytes:
    return blake2b(request_id.encode(), digest_size=_SIZE).digest()


class SeenIds:
    """The digests of one stream's ids. The ids of one commit are saved and forgotten together.

    The digests are packed into byte arrays, oldest first. As a set of Python objects, a full
    window would take more memory than is allowed for all the open batches.
    """

    def __init__(self, stream: str, changes: ChangeBuffer) -> None:
        self._stream = stream
        self._changes = changes
        self._buckets: dict[int, bytearray] = defaultdict(bytearray)
        self._order = bytearray()  # two bytes for each saved id, which give its bucket
        self._records = bytearray()
        self._unsaved: list[bytes] = []
        self._latest = 0

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._buckets.get(_bucket(digest), b"")

    def add(self, digest: bytes, stamp: int) -> None:
        self._buckets[_bucket(digest)] += digest
        self._unsaved.append(digest)
        self._latest = stamp

    def restore(self, number: int, record: Seen) -> None:
        for at in range(0, len(record.digests), _SIZE):
            self.add(record.digests[at : at + _SIZE], record.stamp)
        self._saved_as(number)

    def save(self) -> None:
        if self._unsaved:
            record = Seen(self._stream, self._latest, b"".join(self._unsaved))
            self._saved_as(self._changes.put(record))

    def forget(self, before: int) -> None:
        """Forget the ids stamped before this time, and the oldest ids if there are too many."""
        while self._records:
            number, stamp, count = _RECORD.unpack_from(self._records)
            if stamp >= before and len(self._order) <= 2 * REMEMBERED_IDS:
                break
            for at in range(0, 2 * count, 2):
                del self._buckets[_bucket(self._order[at : at + 2])][:_SIZE]
            del self._order[: 2 * count]
            del self._records[: _RECORD.size]
            self._changes.drop(number)

    def _saved_as(self, number: int) -> None:
        self._records += _RECORD.pack(number, self._latest, len(self._unsaved))
        self._order += b"".join([digest[:2] for digest in self._unsaved])
        self._unsaved.clear()


def _bucket(digest: bytes | bytearray) -> int:
    return (digest[0] << 8 | digest[1]) % _BUCKETS
