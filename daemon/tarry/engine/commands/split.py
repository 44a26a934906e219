"""Cutting a command that is too large for the broker into several that it may take."""

from random import Random
from typing import Any

import msgspec
from msgspec import Raw
from msgspec.json import decode, encode
from msgspec.structs import replace

from tarry.engine.commands.command import ulid
from tarry.engine.records import Outgoing

_TIME = 10  # characters of a ULID


class _Command(msgspec.Struct, forbid_unknown_fields=True):
    """A command, with the parts that a split leaves alone as their bytes."""

    id: str
    stream: Raw
    key: Raw
    reason: Any
    opened_at: Raw
    due_at: Raw
    cost: Raw
    service: Raw
    count: int
    requests: list[Raw]


def split(message: Outgoing, below: int) -> list[Outgoing]:
    """Halve a command until its parts are below this size, or can shrink no further.

    The parts share the requests out, and each has a new id and the whole `service`, which covers
    them. Whatever is not a command as Tarry writes it, such as a `body`, stays whole.
    """
    if len(message.payload) < below:
        return [message]
    try:
        whole = decode(message.payload, type=_Command)
    except (ValueError, RecursionError):
        return [message]
    listed = whole.requests
    if len(listed) < 2 or 4 * sum(map(len, listed)) < len(message.payload):
        return [message]
    middle = len(listed) // 2
    count = whole.count * middle // len(listed)  # `keep` may list fewer than were served
    random, parts = Random(whole.id), []
    for requests, served in (listed[:middle], count), (listed[middle:], whole.count - count):
        new_id = whole.id[:_TIME] + ulid(0, random)[_TIME:]
        part = replace(whole, id=new_id, reason="max_bytes", count=served, requests=requests)
        parts += split(replace(message, id=new_id, payload=encode(part)), below)
    return parts
