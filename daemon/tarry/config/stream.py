"""The table of one stream."""

import json
import re
from dataclasses import fields as dataclass_fields
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tarry.config.cost import LEARNING, read_cost
from tarry.config.settings import FieldPath, Fields, Stream
from tarry.config.streams.destination import NEEDS_HANDLER, read_destination, read_limits
from tarry.config.streams.meaning import meaning_of
from tarry.config.table import Table, flag, is_off, many, one_of, span, text, whole
from tarry.config.topics import Filter, Subscription
from tarry.core.batch import Caps
from tarry.core.costs.model import Location
from tarry.core.policies.base import Policy
from tarry.core.policies.envelope import GlobalShift
from tarry.core.policies.parse import parse_policy

if TYPE_CHECKING:
    from tarry.config.streams.expression import Expression

COMMAND_BYTES = 16 * 2**20
SHARDS = 1_024

KEYS = (
    "subscribe", "when", "retained", "fields", "dedupe_window", "dedupe_by", "shard_by", "shards",
    "policy", "seed", "cost", "locations",
    "max_wait", "max_requests", "max_bytes", "max_keys", "max_locations",
    "keep", "payloads", "body", "publish", "retain_commands", "done", "post", "headers_file",
    "ca_file", "run", "timeout", "retry_for", "on_failure", "concurrency", "rate", "cooldown",
)  # fmt: skip

COMMAND_FIELDS = (
    "id", "stream", "key", "reason", "opened_at", "due_at", "cost", "service", "count", "requests",
)  # fmt: skip

_FIRST_GUESS = {"model": "fixed", "setup": "1s"}


def read_stream(name: str, table: Table, *, stored: bool = False) -> Stream:
    table.allow(*KEYS)
    subscribe = table.need("subscribe", _subscription, '"requests/#"')
    fields = _fields(table.table("fields"))
    if fields.key and "key" in subscribe.names:
        raise table.error("subscribe", "{key} is the name of fields.key; choose another")
    key_names = (*subscribe.names, "key") if fields.key else subscribe.names
    destination = read_destination(table, key_names, stored=stored)
    policy = _policy(table, "adaptive" if destination.is_handler else "envelope")
    caps = _caps(table)
    weights, learn, worth = _split_cost(table.table("cost"), destination.is_handler)
    cost = read_cost(weights)

    def priced(value: Any) -> Location:
        cost.footprint(value)
        return value  # type: ignore[no-any-return]

    shard_by, shards = _shards(table, subscribe)
    hidden = {"post": destination.post.alias} if destination.post else {}
    stream = Stream(
        name=name,
        definition=json.dumps({**table.values, **hidden}, sort_keys=True, default=str),
        subscribe=subscribe,
        when=table.get("when", lambda value: _expression(value, ("topic", "payload"))),
        accept_retained=table.default("retained", one_of("ignore", "accept"), "ignore") == "accept",
        fields=fields,
        dedupe_window=table.default("dedupe_window", span, "10m"),
        dedupe_by=table.default("dedupe_by", one_of("stream", "key"), "stream"),
        shard_by=shard_by,
        shards=shards,
        policy=policy,
        caps=caps,
        limits=read_limits(table, destination),
        cost=cost,
        model_name=_model_name(weights),
        learn=learn,
        worth=worth,
        locations=table.table("locations").each(priced),
        keep=table.default("keep", one_of("all", "last", "none"), "all"),
        payloads=table.default("payloads", one_of("auto", "text", "base64"), "auto"),
        body=table.get("body", lambda value: _expression(value, COMMAND_FIELDS)),
        publish=destination.publish,
        retain_commands=table.default("retain_commands", flag, False),
        done=destination.done,
        post=destination.post,
        run=destination.run,
        timeout=table.default("timeout", _timeout, "30s" if destination.post else "1h"),
        retry_for=table.default("retry_for", span, "1d"),
        drop_failed=table.default("on_failure", one_of("keep", "drop"), "keep") == "drop",
    )
    _check_effects(stream, table)
    return replace(stream, meaning=meaning_of(stream, table, weights))


def stored_stream(name: str, definition: str, folder: Path) -> Stream:
    """The stream that a journal's pending requests were accepted under, less URL and headers."""
    source = "the journal's copy of an earlier config"
    table = Table(json.loads(definition), source, folder, f"streams.{name}")
    return read_stream(name, table, stored=True)


def _check_effects(stream: Stream, table: Table) -> None:
    if stream.retain_commands and not stream.publish:
        raise table.error("retain_commands", "has no effect without publish; remove it")
    if stream.dedupe_by == "key" and not stream.fields.id:
        raise table.error("dedupe_by", "has no effect without ids; set fields.id, or remove it")
    if stream.payloads != "auto" and stream.keep == "none":
        raise table.error("payloads", 'has no effect with keep = "none"; remove one of them')


def _subscription(value: object) -> Subscription:
    return Subscription([Filter(text(it)) for it in (value if type(value) is list else [value])])


def _expression(value: object, fields: tuple[str, ...]) -> "Expression":
    from tarry.config.streams.syntax import read_expression  # and with it the library

    return read_expression(text(value), fields)


def _policy(table: Table, usual: str) -> Policy:
    seed = table.get("seed", whole(0, 2**63 - 1))
    policy = table.default("policy", lambda value: parse_policy(text(value), seed=seed), usual)
    if seed is not None and not isinstance(policy, GlobalShift):
        raise table.error("seed", 'only policy = "global-shift" has a seed; remove it')
    return policy


def _caps(table: Table) -> Caps:
    return Caps(
        max_wait=table.need("max_wait", _max_wait, '"30s", or "off" for no cap'),
        max_requests=table.default("max_requests", whole(1, 10**9), 10_000),
        max_bytes=table.default("max_bytes", whole(512, COMMAND_BYTES), 1_000_000),
        max_keys=table.default("max_keys", whole(1, 10**7), 100_000),
        max_locations=table.get("max_locations", whole(1, 10**9)),
    )


def _split_cost(table: Table, handler: bool) -> tuple[Table, bool, float]:
    """The `cost` table's model and weights, its `learn` and its `worth`."""
    weights = {key: it for key, it in table.values.items() if key not in LEARNING}
    guessed = handler and not weights
    learn, worth = table.default("learn", flag, guessed), table.default("worth", _worth, 1)
    if not handler and (learn or worth != 1):
        raise table.error("learn" if learn else "worth", NEEDS_HANDLER)
    table = replace(table, values=_FIRST_GUESS if guessed else weights)
    if learn and _model_name(table) == "python":
        raise table.error("learn", "a python model has no weights to learn; remove it")
    return table, learn, worth


def _model_name(cost: Table) -> str:
    return str(cost.values.get("model")).strip().lower()


def _worth(value: object) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]*\.?[0-9]+\s*", value):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1e-6 <= value <= 1e6:
        raise ValueError("must be a number from 0.000001 to 1000000, such as 2 or 0.5")
    return float(value)


def _timeout(value: object) -> int:
    if not (timeout := span(value)):
        raise ValueError('must be more than 0, such as "30s"')
    return timeout


def _max_wait(value: object) -> int | None:
    return None if is_off(value) else span(value)


def _fields(table: Table) -> Fields:
    table.allow(*(field.name for field in dataclass_fields(Fields)))
    return Fields(**table.each(_field_path))


def _field_path(value: object) -> FieldPath:
    steps = value if isinstance(value, list) else text(value).split(".")
    if not steps or not all(type(step) in (str, int) and str(step) for step in steps):
        raise ValueError(
            'must be a dotted path into the payload, such as "meta.id", '
            'or a list of steps, such as ["host.name"]'
        )
    return tuple(map(str, steps))


def _shards(table: Table, subscribe: Subscription) -> tuple[str | None, tuple[str, ...]]:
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
