"""Checks across streams: each message has one stream, and no command comes back as a request."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

from tarry.config.settings import Mqtt, Stream
from tarry.config.table import Table
from tarry.config.topics import Filter

EMBEDDED_FILTERS = 62  # 65,535 packet ids over its window of 1,024, less the control topic


def check_wiring(table: Table, streams: Mapping[str, Stream], mqtt: Mqtt, embedded: bool) -> None:
    for first, second in combinations(streams.values(), 2):
        if first.subscribe.meets(second.subscribe.levels):
            raise table.table(second.name).error(
                "subscribe",
                f"{second.subscribe.text!r} overlaps {first.subscribe.text!r} of stream "
                f"{first.name}; narrow one, so that each topic has one stream",
            )
    _check_cycles(table, streams)
    own = Filter(f"tarry/{mqtt.client_id}/+")
    for stream in streams.values():
        for key, topic in (("subscribe", stream.subscribe), ("publish", stream.publish)):
            if own.meets(topic.levels):
                raise table.table(stream.name).error(
                    key,
                    f"{topic.text!r} reaches the daemon's own topics, {own.text}; "
                    "start it another way",
                )
    if embedded:
        _check_embedded(table, streams)


def _check_cycles(table: Table, streams: Mapping[str, Stream]) -> None:
    fed_by = {
        name: [other.name for other in streams.values() if it.subscribe.meets(other.publish.levels)]
        for name, it in streams.items()
    }
    try:
        TopologicalSorter(fed_by).prepare()
    except CycleError as error:
        cycle: list[str] = error.args[1]
        source, target = streams[cycle[0]], streams[cycle[1]]
        raise table.table(source.name).error(
            "publish",
            f"{source.publish.text!r} feeds {target.subscribe.text!r} of stream {target.name}, so "
            f"commands would loop ({' → '.join(cycle)}); publish outside that filter",
        ) from None


def _check_embedded(table: Table, streams: Mapping[str, Stream]) -> None:
    """What MQTT allows, and the embedded broker does not."""
    used = 0
    for stream in streams.values():
        error, levels = table.table(stream.name).error, stream.subscribe.levels
        for key, topic in (("subscribe", stream.subscribe), ("publish", stream.publish)):
            if " " in topic.text:
                raise error(key, "has a space, which the embedded broker refuses; remove it")
            if key == "publish" and ">" in topic.levels:
                raise error(key, "the embedded broker can lose messages under a level >; rename it")
            if topic.levels[0] == "$MQTT":
                raise error(key, "the embedded broker keeps $MQTT/ for itself; choose another")
        if {"*", ">"} & {*levels}:
            raise error("subscribe", "the embedded broker misreads a level * or >; use + or #")
        used += 2 if levels[-1] == "#" else 1
        if used > EMBEDDED_FILTERS:
            raise error(
                "subscribe",
                f"the embedded broker holds {EMBEDDED_FILTERS} filters, and one that ends in # "
                "counts twice; join streams with a {name} level, or set mqtt.url",
            )
