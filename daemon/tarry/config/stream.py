"""The table of one stream."""

import json
import re
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import Any

from tarry.config.cost import read_cost
from tarry.config.settings import FieldPath, Fields, Stream
from tarry.config.table import Table, is_off, many, one_of, span, text, whole
from tarry.config.topics import Filter, Template
from tarry.core.batch import Caps
from tarry.core.costs.model import Location
from tarry.core.policies.envelope import GlobalShift
from tarry.core.policies.parse import parse_policy

COMMAND_BYTES = 16 * 2**20
SHARDS = 1_024

_KEYS = (
    "subscribe", "publish", "policy", "seed", "max_wait", "max_requests", "max_bytes", "max_keys",
    "keep", "retained", "dedupe_window", "shard_by", "shards", "fields", "cost", "locations",
)  # fmt: skip


def read_stream(name: str, table: Table) -> Stream:
    table.allow(*_KEYS)
    subscribe = table.need("subscribe", lambda value: Filter(text(value)), '"requests/#"')
    publish = table.need("publish", lambda value: Template(text(value)), '"batches"')
    seed = table.get("seed", whole(0, 2**63 - 1))
    policy = table.default("policy", lambda value: parse_policy(text(value), seed=seed), "envelope")
    if seed is not None and not isinstance(policy, GlobalShift):
        raise table.error("seed", 'only policy = "global-shift" has a seed; remove it')
    caps = Caps(
        max_wait=table.need("max_wait", _max_wait, '"30s", or "off" for no cap'),
        max_requests=table.default("max_requests", whole(1, 10**9), 10_000),
        max_bytes=table.default("max_bytes", whole(512, COMMAND_BYTES), 1_000_000),
        max_keys=table.default("max_keys", whole(1, 10**7), 100_000),
    )
    cost = read_cost(table.table("cost"))

    def priced(value: Any) -> Location:
        cost.footprint(value)
        return value  # type: ignore[no-any-return]

    shard_by, shards = _shards(table, subscribe)
    stream = Stream(
        name=name,
        subscribe=subscribe,
        publish=publish,
        policy=policy,
        caps=caps,
        keep=table.default("keep", one_of("all", "last", "none"), "all"),
        accept_retained=table.default("retained", one_of("ignore", "accept"), "ignore") == "accept",
        dedupe_window=table.default("dedupe_window", span, "10m"),
        fields=_fields(table.table("fields")),
        cost=cost,
        locations=table.table("locations").each(priced),
        shard_by=shard_by,
        shards=shards,
        definition=json.dumps(table.values, sort_keys=True, default=str),
    )
    if stream.key_names.count("key") > 1:
        raise table.error("subscribe", "{key} is the name of fields.key; choose another")
    for used in publish.names:
        if used not in stream.key_names:
            cure = "set fields.key" if used == "key" else f"add a {{{used}}} level to subscribe"
            raise table.error("publish", f"{{{used}}} is not part of the key; {cure}")
    return stream


def stored_stream(name: str, definition: str, folder: Path) -> Stream:
    """The stream that a journal's pending requests were accepted under."""
    source = "the journal's copy of an earlier config"
    return read_stream(name, Table(json.loads(definition), source, folder, f"streams.{name}"))


def _max_wait(value: object) -> int | None:
    return None if is_off(value) else span(value)


def _fields(table: Table) -> Fields:
    table.allow(*(field.name for field in dataclass_fields(Fields)))
    return Fields(**table.each(_field_path))


def _field_path(value: object) -> FieldPath:
    steps = tuple(text(value).split("."))
    if not all(steps):
        raise ValueError('must be a dotted path into the payload, such as "meta.id"')
    return steps


def _shards(table: Table, subscribe: Filter) -> tuple[str | None, tuple[str, ...]]:
    if "shard_by" not in table.values and "shards" not in table.values:
        return None, ()
    shard_by = table.need("shard_by", text, '"site"')
    if shard_by not in subscribe.names:
        raise table.error("shard_by", f"must name a level of subscribe; add {{{shard_by}}} there")
    shards = table.need("shards", many(_shard, '["eu", "us"]'), '["eu", "us"]')
    if not 0 < len(shards) <= SHARDS or len(set(shards)) < len(shards):
        raise table.error("shards", f"list from 1 to {SHARDS} values, each once")
    return shard_by, tuple(shards)


def _shard(value: object) -> str:
    shard = str(value) if type(value) is int else text(value)
    if not re.fullmatch(r"[\w.:@=-]{1,64}", shard):
        raise ValueError(f"{shard!r} must be one topic level of letters, digits or . : @ = - _")
    return shard
