"""An open batch in the engine: its command as it grows, and its records in the journal."""

from array import array
from collections.abc import Mapping, Sequence
from dataclasses import replace

from msgspec.json import encode

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish
from tarry.core.batch import Batch
from tarry.core.capacity import CACHED_PIECES, CACHED_TEXT
from tarry.core.costs.model import NO_GAIN, Footprint, Gain, LinearModel
from tarry.core.tuning import Tuning
from tarry.engine.commands.encode import (
    SHORT_SERVICE,
    LastListing,
    Listing,
    encode_entry,
    frame_size,
)
from tarry.engine.inbound.router import Key, Request
from tarry.engine.records import Arrival, Cancelled, ChangeBuffer, Due, Pending

_PACKET_HEADER = 16  # Bytes in a PUBLISH packet, apart from its topic and payload.

# These are bytes of memory in addition to the text itself, as measured on CPython 3.11.
REQUEST_OVERHEAD = 64
BATCH_BYTES = 2_048  # This is not part of `memory_bytes`, because `max_keys` limits it.
_FREE_NAMES = 4  # BATCH_BYTES covers this many names.
_NAME_BYTES = 160  # For each node or resource in a service.
_ID_BYTES = 320
_PIECE_BYTES = 128


class OpenBatch:
    """One key's requests, their ids and journal records, and the size of their command."""

    __slots__ = (
        "by_id", "header", "listing", "memory_bytes", "records", "room", "size", "tuning",
        "unsaved",
    )  # fmt: skip

    def __init__(self, stream: Stream, key: Key, frame: int, tuning: Tuning) -> None:
        key_bytes = len(encode(key))
        self.tuning = tuning  # The costs, policy and caps that it opened under.
        self.listing = _listing(stream)
        # An upper bound on the command's size so far, and on the overhead of its MQTT packet.
        self.size = frame + key_bytes
        self.header: int | None = None
        if isinstance(stream.destination, Publish):
            topic = stream.destination.topic
            self.header = _PACKET_HEADER + len(topic.text.encode()) + len(topic.names) * key_bytes
        self.room = 0  # The size to which the command may grow.
        self.memory_bytes = 0  # Its size in memory or in the journal, whichever is larger.
        self.records = array("q")
        self.unsaved: list[Arrival] | None = None  # The requests that are not yet journalled.
        # If requests have ids: the stamp, footprint and entry of each one that is not cancelled.
        self.by_id: dict[str, tuple[int, Footprint, bytes]] | None = (
            {} if stream.fields.id else None
        )

    def reserve(self, footprint: Footprint, entry: bytes, gain: Gain, room: int) -> int:
        """Reserve space for a request if it fits in `room`. Returns the size that it would need."""
        size = self.size + self.listing.growth(footprint.location, entry)
        first = not self.listing.stamps
        if first or gain is not NO_GAIN:
            size += len(encode(gain.names)) + gain.other_bytes
        if size <= room:
            self.size = size
            if gain is not NO_GAIN:
                names = gain.names[_FREE_NAMES:] if first else gain.names
                text = sum(map(len, names)) + gain.other_bytes
                self.memory_bytes += _NAME_BYTES * len(names) + text
        return size

    def add(self, footprint: Footprint, identity: str, entry: bytes, arrival: Arrival) -> None:
        """List a request whose space has been reserved."""
        stamp, topic, payload = arrival
        self.listing.add(stamp, footprint.location, entry)
        if self.unsaved is None:
            self.unsaved = []
        self.unsaved.append(arrival)
        self.memory_bytes += REQUEST_OVERHEAD + max(len(entry), len(topic) + len(payload))
        if self.by_id is not None:
            self.by_id[identity] = stamp, footprint, entry
            self.memory_bytes += _id_bytes(identity, footprint)

    def cancel(self, stream: str, request_id: str, changes: ChangeBuffer) -> None:
        assert self.by_id is not None
        stamp, _, _ = self.by_id.pop(request_id)
        self.records.append(changes.put(Cancelled(stream, stamp, request_id)))

    def save(self, stream: str, due: Due, changes: ChangeBuffer) -> None:
        """Journal all the new requests in one record."""
        if self.unsaved:
            self.records.append(changes.put(Pending(stream, self.unsaved, due)))
            self.unsaved = None

    def adopt(self, number: int, record: Pending) -> bool:
        """During recovery, keep the journal's record if `save` would write the same requests."""
        if self.unsaved != record.requests:
            return False
        self.records.append(number)
        self.unsaved = None
        return True

    def drop_records(self, changes: ChangeBuffer) -> None:
        self.unsaved = None
        for number in self.records:
            changes.drop(number)

    def without_cancelled(self, stream: Stream, batch: Batch) -> Batch:
        """Take cancelled requests out of the listing, the service and the cost."""
        if self.by_id is None or len(self.by_id) == batch.count:
            return batch
        self.listing, cover = _listing(stream), self.tuning.model.cover()
        for stamp, footprint, entry in self.by_id.values():
            self.listing.add(stamp, footprint.location, entry)
            cover.add(footprint)
        if not self.by_id:
            return replace(
                batch, opened=batch.served, count=0, service=None, service_cost=0, held=0
            )
        opened = self.listing.stamps[0]
        held = min(batch.held, batch.served - opened)
        batch = replace(batch, opened=opened, count=len(self.by_id), held=held)
        service = cover.service()
        if not isinstance(self.tuning.model, LinearModel):
            # A user's function may refuse the remaining requests, or outgrow the reserved room.
            # Then the command keeps the service of the whole batch.
            refused = service is None and batch.service is not None
            if refused or len(encode(service)) > len(encode(batch.service)) + SHORT_SERVICE:
                return batch
        return replace(batch, service=service, service_cost=cover.cost)


class OpenBatches(dict[Key, OpenBatch]):
    """A stream's open batches, oldest first. Change it only through `open` and `close`."""

    def __init__(self, key_names: Sequence[str]) -> None:
        self._names = key_names
        # The keys by the name and value of each part. It is built when it is first needed.
        self._index: dict[tuple[str, str], dict[Key, None]] | None = None

    def open(self, key: Key, batch: OpenBatch) -> None:
        self[key] = batch
        if self._index is not None:
            for part in zip(self._names, key, strict=True):
                self._index.setdefault(part, {})[key] = None

    def close(self, key: Key) -> None:
        del self[key]
        if self._index is not None:
            for part in zip(self._names, key, strict=True):
                del self._index[part][key]
                if not self._index[part]:
                    del self._index[part]

    def keys_with(self, parts: Mapping[str, str]) -> list[Key]:
        if not parts:
            return [*self]
        if len(parts) == len(self._names):
            key = tuple(parts[name] for name in self._names)
            return [key] if key in self else []
        if self._index is None:
            self._index = {}
            for key, batch in self.items():
                self.open(key, batch)
        fewest, *others = sorted((self._index.get(part, {}) for part in parts.items()), key=len)
        return [key for key in fewest if all(key in other for other in others)]


def _id_bytes(request_id: str, footprint: Footprint) -> int:
    """The memory needed to be able to cancel a request. Short locations share one footprint."""
    location = footprint.location
    short = isinstance(location, str) and len(location) <= CACHED_TEXT
    if short and len(footprint.pieces) <= CACHED_PIECES:
        return _ID_BYTES + len(request_id)
    return _ID_BYTES + len(request_id) + sum(_PIECE_BYTES + len(it[0]) for it in footprint.pieces)


def lone_size(request: Request, topic: str, payload: bytes) -> int:
    """An upper bound on the size of a command that holds only this request."""
    stream, footprint = request.stream, request.footprint
    frame = frame_size(stream.name, stream.key_names, bool(stream.start_limits))
    entry = b""
    if stream.keep != "none":
        entry = encode_entry(0, topic, payload, request.id, stream.payloads)
    gain = stream.cost.cover().gain(footprint)
    names = len(encode(request.key)) + len(encode(gain.names)) + gain.other_bytes
    return frame + names + _listing(stream).growth(footprint.location, entry)


def _listing(stream: Stream) -> Listing | LastListing:
    return LastListing() if stream.keep == "last" else Listing()
