"""The units that workers share out among themselves."""

from collections.abc import Iterable
from typing import NamedTuple

from tarry.config.settings import Stream


class Shard(NamedTuple):
    """A whole stream, or the part of it with one value at its `shard_by` level."""

    stream: str
    value: str | None = None

    def __str__(self) -> str:
        return self.stream if self.value is None else f"{self.stream}/{self.value}"


def shards_of(streams: Iterable[Stream]) -> list[Shard]:
    """In one order, however the config lists them."""
    found = (Shard(it.name, value) for it in streams for value in it.shards or [None])
    return sorted(found, key=str)
