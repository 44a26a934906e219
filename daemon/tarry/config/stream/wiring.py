"""Checks across streams: filters do not overlap, and no stream's commands loop back to it.

Several streams may have the same filter, whatever they name its levels. Tarry then subscribes once
and gives each message to all of them. Filters that merely overlap are refused, because brokers
differ in how many copies they send of a message that matches two subscriptions.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from tarry.config.settings import PARSED_BYTES, Downstream, Fields, Mqtt, Stream
from tarry.config.stream.destination import Publish
from tarry.config.table import Table
from tarry.config.topics import Filter, TopicIndex, TopicTemplate

# The limit for all streams together. With wildcards, every pair may have to be compared.
FILTERS = 2_000
# The 65,535 packet ids, divided by its window of 1,024, minus one for the control topic.
EMBEDDED_FILTERS = 62

_FRAME_BYTES = 1_024  # The size of a command with one request, apart from the payload and topic.
_KEY_BYTES = 256
# In a chain of streams, each command wraps the previous one in three more levels of JSON. After
# this many streams the payload is too deep, and is listed as a string.
_HOPS_AS_JSON = 16
_MOST_GROWTH = 2**24  # With more growth than this, every batch has one request anyway.


class _Input(NamedTuple):
    """A filter on which a stream listens."""

    stream: Stream
    key: str  # "subscribe" or "done"
    filter: Filter

    def could_share_with(self, other: "_Input") -> bool:
        return self.key == other.key == "subscribe" and self.stream is not other.stream

    def is_shared_with(self, other: "_Input") -> bool:
        return self.could_share_with(other) and self.filter.levels == other.filter.levels

    def __str__(self) -> str:
        what = "the done topic " if self.key == "done" else ""
        return f"{what}{self.filter.text!r} of stream {self.stream.name}"


def wire(
    table: Table, streams: Mapping[str, Stream], mqtt: Mqtt, embedded: bool
) -> dict[str, Stream]:
    """Check the streams against each other, and give each one its `downstream`."""
    inputs: TopicIndex[_Input] = TopicIndex()
    filters = 0
    for stream in streams.values():
        filters += len(stream.subscribe.filters)
        if filters > FILTERS:
            problem = f"the streams have more than {FILTERS} filters; combine some with + or #"
            raise table.table(stream.name).error("subscribe", problem)
        for new in _inputs(stream):
            for old in inputs.find(new.filter.levels):
                if old.filter.meets(new.filter.levels) and not old.is_shared_with(new):
                    raise table.table(stream.name).error(new.key, _overlap(old, new))
            inputs.add(new.filter.levels, new)
    feeds = {name: _fed_by(stream, inputs, table) for name, stream in streams.items()}
    last_first = _in_order(table, streams, feeds)
    own = Filter(f"tarry/{mqtt.client_id}/+")
    for stream in streams.values():
        for key, topic in _topics(stream):
            if own.meets(topic.levels):
                raise table.table(stream.name).error(
                    key,
                    f"{topic.text!r} reaches the daemon's own topics, {own.text}; "
                    "choose another first level",
                )
    if embedded:
        _check_embedded(table, streams)
    wired = dict(streams)
    # The number of steps from each stream to the end of its longest chain.
    hops: dict[str, int] = {}
    for name in last_first:
        hops[name] = max((hops[it] + 1 for it in feeds[name]), default=0)
        if feeds[name]:
            needs = _downstream_of(wired[name], [wired[it] for it in feeds[name]], hops[name])
            wired[name] = replace(wired[name], downstream=needs)
    return wired


def filters_of(streams: Iterable[Stream], shard: str | None = None) -> list[str]:
    """The topic filters to subscribe to for these streams. A shared filter is listed once."""
    return list(dict.fromkeys(it for stream in streams for it in stream.filters(shard)))


def _overlap(old: _Input, new: _Input) -> str:
    fix = "narrow one, so that each topic is under one filter"
    if old.could_share_with(new):
        fix += ", or give both streams the same filter and choose messages with `when`"
    return f"{new.filter.text!r} overlaps {old}; {fix}"


def _inputs(stream: Stream) -> Iterator[_Input]:
    for it in stream.subscribe.filters:
        yield _Input(stream, "subscribe", it)
    if stream.done:
        yield _Input(stream, "done", stream.done.reports)


def _topics(stream: Stream) -> Iterator[tuple[str, Filter | TopicTemplate]]:
    for it in _inputs(stream):
        yield it.key, it.filter
    if isinstance(stream.destination, Publish):
        yield "publish", stream.destination.topic


def _fed_by(stream: Stream, inputs: TopicIndex[_Input], table: Table) -> dict[str, _Input]:
    """The streams that take this one's commands as requests."""
    if not isinstance(stream.destination, Publish):
        return {}
    publish = stream.destination.topic
    fed = [it for it in inputs.find(publish.filter.split("/")) if it.filter.meets(publish.levels)]
    for it in fed:
        if it.key == "done":
            raise table.table(stream.name).error(
                "publish",
                f"{publish.text!r} overlaps {it}, so a command would count as a report; change one",
            )
    return {it.stream.name: it for it in fed}


def _in_order(
    table: Table, streams: Mapping[str, Stream], feeds: Mapping[str, Mapping[str, _Input]]
) -> list[str]:
    """The names of the streams, each after all the streams that it feeds."""
    try:
        return [*TopologicalSorter(feeds).static_order()]
    except CycleError as error:
        cycle: list[str] = error.args[1][::-1]
        source = streams[cycle[0]]
        raise table.table(source.name).error(
            "publish",
            f"{source.destination.label!r} feeds {feeds[source.name][cycle[1]]}, so "
            f"commands would loop ({' → '.join(cycle)}); publish outside that filter",
        ) from None


def _check_embedded(table: Table, streams: Mapping[str, Stream]) -> None:
    """Refuse the topics that MQTT allows but the embedded broker cannot handle."""
    used = 0
    counted: set[str] = set()
    for stream in streams.values():
        error = table.table(stream.name).error
        for key, topic in _topics(stream):
            if " " in topic.text:
                raise error(key, "has a space, which the embedded broker refuses; remove it")
            if topic.levels[0] == "$MQTT":
                raise error(key, "the embedded broker reserves $MQTT/; choose another topic")
        if isinstance(stream.destination, Publish) and ">" in stream.destination.topic.levels:
            problem = "the embedded broker can lose messages if a level is >; rename that level"
            raise error("publish", problem)
        for _, key, it in _inputs(stream):
            if {"*", ">"} & {*it.levels}:
                raise error(key, "the embedded broker misreads a level * or >; use + or #")
            if it.mqtt() in counted:
                continue
            counted.add(it.mqtt())
            used += 2 if it.levels[-1] == "#" else 1
            if used > EMBEDDED_FILTERS:
                raise error(
                    key,
                    f"the embedded broker allows {EMBEDDED_FILTERS} filters, and one that ends in "
                    "# counts twice; combine streams with a {name} level, or set mqtt.url",
                )


def _downstream_of(source: Stream, fed: Sequence[Stream], hops: int) -> Downstream:
    """The size limits that the streams in `fed` put on the commands of `source`.

    The `downstream` of those streams is already known.
    """
    assert isinstance(source.destination, Publish)
    template = source.destination.topic
    topic = len(template.text.encode()) + _KEY_BYTES * len(template.names)
    # The topic is in the listing, the key and the packet, and in a tree's root and each node.
    overhead = _FRAME_BYTES + topic * (4 + len(template.levels))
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
    growth = 2 if as_string else 1
    if stream.keep == "none":
        growth = 0
    if stream.fields.location:  # The service repeats the location.
        growth += 1
    if not growth:
        return Downstream(max_bytes=readable)
    later = stream.downstream
    return Downstream(
        max_bytes=min(readable, (stream.full_at(None) - overhead) // growth),
        growth=min(growth * later.growth, _MOST_GROWTH),
        overhead=overhead * later.growth + later.overhead,
    )
