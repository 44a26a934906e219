"""Topic filters with named levels, and the output topics that are filled from them."""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Generic, TypeVar

TOPIC_LENGTH = 1_024  # The most characters in a filter or an output topic.

T = TypeVar("T")

NAME = re.compile(r"\{([A-Za-z_][A-Za-z0-9_]*)\}")
# MQTT lets a broker close the connection over control characters and non-characters.
UNSAFE = re.compile(
    "[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef"
    + "".join(chr(plane << 16 | last) for plane in range(17) for last in (0xFFFE, 0xFFFF))
    + "]"
)


class Filter:
    """A subscription. `{name}` is a level of the key; `+` and `#` match the location."""

    def __init__(self, text: str) -> None:
        _check(text)
        if text.startswith(("$share/", "$queue/")):
            raise ValueError(
                "a shared subscription spreads one key over several consumers, which splits its "
                "batches; to use several workers, set state.url, shard_by and shards"
            )
        self.text = text
        written = text.split("/")
        names: list[str] = []
        self.levels: list[str] = []  # As they are sent to the broker, with + for each {name}.
        self._key_at: list[int] = []
        for at, level in enumerate(written):
            if named := NAME.fullmatch(level):
                if named[1] in names:
                    raise ValueError(f"{level} appears twice; give each level its own name")
                names.append(named[1])
                self._key_at.append(at)
            elif level == "#" and at != len(written) - 1:
                raise ValueError("# must be the last level; use + to match one level")
            elif level not in ("+", "#") and re.search("[+#{}]", level):
                raise ValueError(
                    f"in {level!r}, +, # or {{name}} must fill a whole level, "
                    "as in sites/{site}/changed/#"
                )
            self.levels.append("+" if named else level)
        self.names = tuple(names)
        self._location_at = [at for at, level in enumerate(written) if level == "+"]
        self._literals = [(at, x) for at, x in enumerate(self.levels) if x not in ("+", "#")]
        self._open_ended = written[-1] == "#"
        self._depth = len(written) - self._open_ended

    def order_key(self, names: Sequence[str]) -> None:
        """Make `match` give the key's parts in this order, instead of the order of the levels."""
        self._key_at = [self._key_at[self.names.index(name)] for name in names]
        self.names = tuple(names)

    def mqtt(self, pinned: Mapping[str, str] | None = None) -> str:
        """The filter to send to the broker, with any `pinned` names narrowed to one value."""
        levels = list(self.levels)
        for name, at in zip(self.names, self._key_at, strict=True):
            levels[at] = (pinned or {}).get(name, "+")
        return "/".join(levels)

    def match(self, topic: str) -> tuple[tuple[str, ...], list[str]] | None:
        """The key and the location's levels, or None if the topic is not under this filter."""
        levels = topic.split("/")
        if len(levels) < self._depth or (len(levels) > self._depth and not self._open_ended):
            return None
        for at, literal in self._literals:
            if levels[at] != literal:
                return None
        if topic.startswith("$") and self.levels[0] in ("+", "#"):
            return None
        location = levels[self._depth :]
        if self._location_at:
            location = [levels[at] for at in self._location_at] + location
        return tuple([levels[at] for at in self._key_at]), location

    def meets(self, levels: Sequence[str]) -> bool:
        """Whether some topic is under both this filter and the given filter or template."""
        firsts = (self.levels[0], levels[0])
        if {"+", "#"} & {*firsts} and any(first.startswith("$") for first in firsts):
            return False
        for mine, theirs in zip_longest(self.levels, levels):
            if "#" in (mine, theirs):
                return True
            if mine is None or theirs is None:
                return False
            if "+" not in (mine, theirs) and not _could_be(theirs, mine):
                return False
        return True


class Subscription:
    """A stream's filters. They have the same `{name}` levels, and no topic is under two."""

    def __init__(self, filters: Sequence[Filter]) -> None:
        if not filters:
            raise ValueError("the list is empty; put a filter in it")
        self.filters = tuple(filters)
        self.names = filters[0].names
        self.text = ", ".join(it.text for it in filters)
        for it in filters:
            if {*it.names} != {*self.names}:
                raise ValueError(
                    f"{it.text!r} and {filters[0].text!r} must have the same {{name}} levels; "
                    "rename them, or make two streams"
                )
            it.order_key(self.names)


class TopicTemplate:
    """An output topic. `{name}` stands for that part of the batch's key."""

    def __init__(self, text: str) -> None:
        _check(text)
        if re.search("[+#]", text):
            raise ValueError("a command goes to one topic, so + and # cannot be used; try {name}")
        if re.search("[{}]", NAME.sub("", text)):
            raise ValueError("braces must hold a name from subscribe, as in sites/{site}/purge")
        self.text = text
        self.levels = text.split("/")
        self.names: tuple[str, ...] = tuple(NAME.findall(text))

    @property
    def filter(self) -> str:
        """A filter that matches every topic that this template can give."""
        return "/".join("+" if NAME.search(level) else level for level in self.levels)

    def fill(self, key: Mapping[str, str]) -> str:
        return self.text.format_map(key)


class DoneTopic(TopicTemplate):
    """The topic on which a consumer reports. Each `{name}` must fill a whole level."""

    def __init__(self, text: str) -> None:
        if re.search("[+#]", text):
            raise ValueError("cannot contain + or #; use {name} for each part of the key")
        super().__init__(text)
        self.reports = Filter(text)


class TopicIndex(Generic[T]):
    """Values indexed by topic filter. It handles + and #, but not MQTT's special rule for $."""

    __slots__ = ("_below", "_values")

    def __init__(self) -> None:
        self._below: dict[str, TopicIndex[T]] = {}
        self._values: list[T] = []

    def add(self, levels: Sequence[str], value: T) -> None:
        node = self
        for level in levels:
            if level not in node._below:
                node._below[level] = TopicIndex()
            node = node._below[level]
        node._values.append(value)

    def find(self, levels: Sequence[str]) -> list[T]:
        """The values whose filters share a topic with this topic or filter."""
        found: list[T] = []
        nodes = [self]
        for level in levels:
            if level == "#":
                for node in nodes:  # The list grows until it has every node below.
                    found += node._values
                    nodes += node._below.values()
                return found
            reached: list[TopicIndex[T]] = []
            for node in nodes:
                below = node._below
                if "#" in below:
                    found += below["#"]._values
                if level == "+":
                    reached += (it for name, it in below.items() if name != "#")
                    continue
                if level in below:
                    reached.append(below[level])
                if "+" in below:
                    reached.append(below["+"])
            nodes = reached
            if not nodes:
                return found
        for node in nodes:
            found += node._values
            if "#" in node._below:
                found += node._below["#"]._values
        return found


def embedded_problem(topic: str) -> str | None:
    """Why the embedded broker cannot carry a topic that MQTT allows, or None if it can."""
    if " " in topic:
        problem = "contains a space"
    elif ">" in topic.split("/"):
        problem = 'has a level that is exactly ">"'
    else:
        return None
    return (
        f"the topic {problem}, which the embedded broker does not allow; "
        "change the topic, or set mqtt.url to use another broker"
    )


def _check(text: str) -> None:
    if not text:
        raise ValueError("the topic is empty")
    if len(text) > TOPIC_LENGTH:
        raise ValueError(f"the topic is longer than {TOPIC_LENGTH} characters")
    if unsafe := UNSAFE.search(text):
        raise ValueError(f"a topic cannot hold the character {unsafe[0]!r}; remove it")


def _could_be(template: str, literal: str) -> bool:
    pattern = ".*".join(re.escape(part) for part in NAME.split(template)[::2])
    return re.fullmatch(pattern, literal) is not None
