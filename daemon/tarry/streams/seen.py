"""The ids that a stream has accepted within its `dedupe_window`."""

from collections import deque
from hashlib import blake2b

from tarry.streams.limits import REMEMBERED_IDS
from tarry.streams.records import Ledger, Seen

_SIZE = 16  # bytes of digest: memory does not depend on how long the ids are


def digest(request_id: str) -> bytes:
    return blake2b(request_id.encode(), digest_size=_SIZE).digest()


class SeenIds:
    """Ids are journalled, and forgotten, a commit at a time."""

    def __init__(self, stream: str, ledger: Ledger) -> None:
        self._stream = stream
        self._ledger = ledger
        self._digests: set[bytes] = set()
        self._records: deque[tuple[int, int, bytes]] = deque()  # number, stamp, digests
        self._unsaved: list[bytes] = []
        self._latest = 0

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._digests

    def add(self, digest: bytes, stamp: int) -> None:
        self._digests.add(digest)
        self._unsaved.append(digest)
        self._latest = stamp

    def restore(self, number: int, record: Seen) -> None:
        self._digests.update(_split(record.digests))
        self._records.append((number, record.stamp, record.digests))

    def save(self) -> None:
        if self._unsaved:
            record = Seen(self._stream, self._latest, b"".join(self._unsaved))
            self._records.append((self._ledger.put(record), record.stamp, record.digests))
            self._unsaved.clear()

    def forget(self, before: int) -> None:
        records = self._records
        while records and (records[0][1] < before or len(self._digests) > REMEMBERED_IDS):
            number, _, digests = records.popleft()
            self._digests.difference_update(_split(digests))
            self._ledger.drop(number)


def _split(digests: bytes) -> list[bytes]:
    return [digests[at : at + _SIZE] for at in range(0, len(digests), _SIZE)]
