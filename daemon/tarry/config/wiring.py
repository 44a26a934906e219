"""Checks across streams: each message has one stream, and no command comes back as a request."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

from tarry.config.settings import Mqtt, Stream
from tarry.config.table import Table
from tarry.config.topics import Filter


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
                problem = f"reaches the daemon's own topics, {own.text}; start it another way"
            elif embedded and " " in topic.text:
                problem = "has a space, which the embedded broker refuses; remove it"
            else:
                continue
            raise table.table(stream.name).error(key, f"{topic.text!r} {problem}")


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
