"""The room that a command must leave, where it is a request of other streams."""

from collections.abc import Sequence

from tarry.config.settings import Downstream, Fields, Stream

PARSED_BYTES = 2**20  # of a payload that `when` or `fields` read, as in the engine

_FRAME_BYTES = 1_024  # a command beside its one request's payload and topic
_KEY_BYTES = 256
# Each command nests the last three levels deeper, and what is too deep is listed as a string.
_HOPS_AS_JSON = 16
_MOST_GROWTH = 2**24  # from here on, every request goes alone anyway


def downstream_of(source: Stream, fed: Sequence[Stream], hops: int) -> Downstream:
    """What the streams `fed` by `source` need. Their own `downstream` is already known."""
    assert source.publish
    topic = len(source.publish.text.encode()) + _KEY_BYTES * len(source.publish.names)
    # The topic is in the listing, the key and the packet, and in each node of a tree's service.
    overhead = _FRAME_BYTES + topic * (3 + len(source.publish.levels))
    needs = [_needs(stream, overhead, hops) for stream in fed]
    return Downstream(
        max_bytes=min(it.max_bytes for it in needs),
        growth=max(it.growth for it in needs),
        overhead=max(it.overhead for it in needs),
    )


def _needs(stream: Stream, overhead: int, hops: int) -> Downstream:
    reads = stream.when or stream.fields != Fields()
    readable = PARSED_BYTES if reads else Downstream().max_bytes
    as_string = stream.payloads != "auto" or hops % _HOPS_AS_JSON == 0
    growth = 0 if stream.keep == "none" else 2 if as_string else 1
    growth += bool(stream.fields.location)  # which the service repeats
    if not growth:
        return Downstream(max_bytes=readable)
    later = stream.downstream
    return Downstream(
        max_bytes=min(readable, (stream.full_at(None) - overhead) // growth),
        growth=min(growth * later.growth, _MOST_GROWTH),
        overhead=overhead * later.growth + later.overhead,
    )
