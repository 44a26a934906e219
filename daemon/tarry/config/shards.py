"""The units that workers share out among themselves."""

import re
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from tarry.config.settings import Stream


class Shard(NamedTuple):
    """A whole stream, or the part of it with one value at its `shard_by` level."""

    stream: str
    value: str | None = None

    def __str__(self) -> str:
        return self.stream if self.value is None else f"{self.stream}/{self.value}"

    def client_id(self, base: str) -> str:
        """The shard's MQTT client id. It names a session at the broker, so it must never change."""
        name = str(self)
        return f"{base}-{re.sub(r'[^A-Za-z0-9]', '-', name)}-{zlib.crc32(name.encode()):08x}"


def shards_of(streams: Iterable[Stream]) -> list[Shard]:
    """The shards of these streams, sorted by name."""
    found = (Shard(it.name, value) for it in streams for value in it.shards or [None])
    return sorted(found, key=str)


def first_shard(streams: Iterable[Stream]) -> Shard:
    """The first of `shards_of`, without the work of listing them."""
    return min((Shard(it.name, min(it.shards, default=None)) for it in streams), key=str)


def difference(old: Iterable[str], new: Iterable[str]) -> str:
    """Describe a change, as in "adds a/eu and lacks a/us". The result is empty for none."""
    before, after = set(old), set(new)
    changes = {"adds": after - before, "lacks": before - after}
    return " and ".join(f"{verb} {_some(names)}" for verb, names in changes.items() if names)


def _some(names: set[str], most: int = 10) -> str:
    more = f" (and {len(names) - most} more)" if len(names) > most else ""
    return ", ".join(sorted(names)[:most]) + more
