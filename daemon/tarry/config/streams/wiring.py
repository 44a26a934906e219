"""Checks across streams: each message has one stream, and no command comes back as a request."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from tarry.config.settings import Mqtt, Stream
from tarry.config.streams.chain import downstream_of
from tarry.config.table import Table
from tarry.config.topics import Filter, Template, TopicIndex

FILTERS = 2_000  # of all streams. With wildcards, each may have to be compared with every other
EMBEDDED_FILTERS = 62  # 65,535 packet ids over its window of 1,024, less the control topic


class _Input(NamedTuple):
    """A filter on which a stream listens."""

    stream: Stream
    key: str  # "subscribe" or "done"
    filter: Filter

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
            problem = f"the streams have more than {FILTERS} filters; join some with + or #"
            raise table.table(stream.name).error("subscribe", problem)
        for new in _inputs(stream):
            for old in inputs.find(new.filter.levels):
                if old.filter.meets(new.filter.levels):
                    raise table.table(stream.name).error(
                        new.key,
                        f"{new.filter.text!r} overlaps {old}; "
                        "narrow one, so that each topic is under one filter",
                    )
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
                    "start it another way",
                )
    if embedded:
        _check_embedded(table, streams)
    wired = dict(streams)
    hops: dict[str, int] = {}  # to the end of the longest chain
    for name in last_first:
        hops[name] = max((hops[it] + 1 for it in feeds[name]), default=0)
        if feeds[name]:
            needs = downstream_of(wired[name], [wired[it] for it in feeds[name]], hops[name])
            wired[name] = replace(wired[name], downstream=needs)
    return wired


def _inputs(stream: Stream) -> Iterator[_Input]:
    for it in stream.subscribe.filters:
        yield _Input(stream, "subscribe", it)
    if stream.done:
        yield _Input(stream, "done", stream.done.reports)


def _topics(stream: Stream) -> Iterator[tuple[str, Filter | Template]]:
    for it in _inputs(stream):
        yield it.key, it.filter
    if stream.publish:
        yield "publish", stream.publish


def _fed_by(stream: Stream, inputs: TopicIndex[_Input], table: Table) -> dict[str, _Input]:
    """The streams that take this one's commands as requests."""
    if not (publish := stream.publish):
        return {}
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
    """Each stream after all those that it feeds."""
    try:
        return [*TopologicalSorter(feeds).static_order()]
    except CycleError as error:
        cycle: list[str] = error.args[1][::-1]
        source = streams[cycle[0]]
        raise table.table(source.name).error(
            "publish",
            f"{source.destination!r} feeds {feeds[source.name][cycle[1]]}, so "
            f"commands would loop ({' → '.join(cycle)}); publish outside that filter",
        ) from None


def _check_embedded(table: Table, streams: Mapping[str, Stream]) -> None:
    """What MQTT allows, and the embedded broker does not."""
    used = 0
    for stream in streams.values():
        error = table.table(stream.name).error
        for key, topic in _topics(stream):
            if " " in topic.text:
                raise error(key, "has a space, which the embedded broker refuses; remove it")
            if topic.levels[0] == "$MQTT":
                raise error(key, "the embedded broker keeps $MQTT/ for itself; choose another")
        if stream.publish and ">" in stream.publish.levels:
            problem = "the embedded broker can lose messages under a level >; rename it"
            raise error("publish", problem)
        for _, key, it in _inputs(stream):
            if {"*", ">"} & {*it.levels}:
                raise error(key, "the embedded broker misreads a level * or >; use + or #")
            used += 2 if it.levels[-1] == "#" else 1
            if used > EMBEDDED_FILTERS:
                raise error(
                    key,
                    f"the embedded broker holds {EMBEDDED_FILTERS} filters, and one that ends in # "
                    "counts twice; join streams with a {name} level, or set mqtt.url",
                )
