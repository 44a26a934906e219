"""An open batch as the engine holds it: a command in the making, and its place in the journal."""

from array import array
from collections.abc import Mapping
from dataclasses import replace

from msgspec.json import encode

from tarry.config.settings import Stream
from tarry.core.batch import Batch
from tarry.core.limits import CACHED_TEXT
from tarry.core.model import Footprint
from tarry.streams.command import SHORT_SERVICE, LastListing, Listing
from tarry.streams.router import Key

_PACKET_HEADER = 16  # bytes of a PUBLISH beside its topic and payload

# Bytes of memory beside the text, as measured on CPython 3.11. They make up `Draft.held`.
REQUEST_BYTES = 64
NAME_BYTES = 160  # a node or resource in a service
BATCH_BYTES = 2_048  # not in `held`, since `max_keys` limits the batches
_ID_BYTES = 320
_PIECE_BYTES = 128


class Draft:
    __slots__ = ("by_id", "header", "held", "listing", "records", "size")

    def __init__(self, stream: Stream, key: Key, frame: int) -> None:
        key_bytes, topic = len(encode(key)), stream.publish
        self.listing = _listing(stream)
        # The most bytes that the command takes so far, and that its packet adds.
        self.size = frame + key_bytes
        self.header = _PACKET_HEADER + len(topic.text.encode()) + len(topic.names) * key_bytes
        self.held = 0
        self.records = array("q")
        # Where requests have ids: the stamp, footprint and entry of each that is not cancelled.
        self.by_id: dict[str, tuple[int, Footprint, bytes]] | None = (
            {} if stream.fields.id else None
        )

    def without_cancelled(self, stream: Stream, batch: Batch) -> Batch:
        """Take cancelled requests out of the listing, the service and the cost."""
        if self.by_id is None or len(self.by_id) == batch.count:
            return batch
        self.listing, cover = _listing(stream), stream.cost.cover()
        for stamp, footprint, entry in self.by_id.values():
            self.listing.add(stamp, footprint.location, entry)
            cover.add(footprint)
        if not self.by_id:
            return replace(batch, opened=batch.served, count=0, service=None, service_cost=0)
        batch = replace(batch, opened=self.listing.stamps[0], count=len(self.by_id))
        # A user's function may refuse the rest, or outgrow the room kept. Then all is served.
        service = cover.service()
        refused = service is None and batch.service is not None
        if refused or len(encode(service)) > len(encode(batch.service)) + SHORT_SERVICE:
            return batch
        return replace(batch, service=service, service_cost=cover.cost)


def id_bytes(request_id: str, footprint: Footprint) -> int:
    """What it takes to be able to cancel a request. A short location's footprint is shared."""
    location = footprint.location
    if isinstance(location, str) and len(location) <= CACHED_TEXT:
        return _ID_BYTES + len(request_id)
    return _ID_BYTES + len(request_id) + sum(_PIECE_BYTES + len(it[0]) for it in footprint.pieces)


def named_key(stream: Stream, key: Key) -> Mapping[str, str]:
    return dict(zip(stream.key_names, key, strict=True))


def _listing(stream: Stream) -> Listing | LastListing:
    return LastListing() if stream.keep == "last" else Listing()
