"""The keys of a stream's table.

Each key is declared once, in `KEYS`. Parsing, the effect of a reload and the JSON Schema all follow
from that declaration. To add a key, add an entry here, and a field of the same name to `Stream`,
`Publish`, `Post` or `Run`.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from dataclasses import fields as dataclass_fields
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tarry.config.settings import FieldPath, Fields, Stream
from tarry.config.stream.cost import Cost, cost_table, read_cost
from tarry.config.stream.destination import read_arguments
from tarry.config.stream.post import alias_of, read_header_table, read_method, read_url
from tarry.config.table import Table, flag, is_off, many, one_of, span, text, whole
from tarry.config.topics import DoneTopic, Filter, Subscription, TopicTemplate
from tarry.core.durations import SECOND
from tarry.core.gate import Rate
from tarry.core.policies.parse import parse_policy

if TYPE_CHECKING:
    from tarry.config.stream.expression import Expression
    from tarry.config.stream.template.read import Template

COMMAND_BYTES = 16 * 2**20
CONCURRENCY = 10_000
RATE_ATTEMPTS = 100_000
SHARDS = 1_024
STOP_TIMEOUT = 3_600 * SECOND

COMMAND_FIELDS = (
    "id", "stream", "key", "reason", "opened_at", "due_at", "cost", "service", "count", "requests",
)  # fmt: skip

HANDLER = "a handler"  # In `Key.needs`, this stands for any of `run`, `post` and `done`.

Schema = Mapping[str, Any]


@dataclass(frozen=True)
class Kind:
    """A type of value: how to read it, and how a JSON Schema describes it."""

    read: Callable[[Table, str], Any]  # Reads the named key of the stream's table.
    schema: Schema
    # Turns a value into something that is equal for two spellings of the same value.
    meaning: Callable[[Any], object] = lambda value: value


@dataclass(frozen=True)
class Key:
    """One key of a stream's table."""

    kind: Kind
    help: str
    # The default as a user would write it, or a function that derives it from the written table.
    default: object | Callable[[Mapping[str, Any]], object] = None
    needs: tuple[str, ...] = ()  # The key is an error unless the stream has one of these.
    closes_batches: bool = False  # Whether a reload that changes it serves the open batches.


def has_handler(written: Mapping[str, Any]) -> bool:
    """Whether the stream with this table learns when each command is done."""
    return any(name in written for name in ("run", "post", "done"))


def keeps_batches_open(old: Stream, new: Stream) -> bool:
    """Whether a reload from one config of a stream to another can leave its batches open.

    Without start limits, a command's size and topic are fixed as its batch grows, so any change
    closes the batches.
    """
    changed = [key for name, key in KEYS.items() if old.meaning[name] != new.meaning[name]]
    if old.start_limits and new.start_limits:
        return not any(key.closes_batches for key in changed)
    return not changed


def _value(
    read: Callable[[Any], Any], schema: Schema, meaning: Callable[[Any], object] = lambda it: it
) -> Kind:
    """The kind of a value that can be read without the rest of the table."""
    return Kind(lambda table, name: table.get(name, read), schema, meaning)


def _choice(*choices: str) -> Kind:
    return _value(one_of(*choices), {"enum": [*choices]})


def _whole(least: int, most: int) -> Kind:
    return _value(whole(least, most), {"type": "integer", "minimum": least, "maximum": most})


def _expression(*fields: str) -> Kind:
    def read(value: object) -> "Expression":
        from tarry.config.stream.expression import read_expression  # This loads JMESPath.

        return read_expression(text(value), fields)

    return _value(read, _STRING, attrgetter("meaning"))


def _template(table: Table, name: str) -> "Template":
    from tarry.config.stream.template.read import read_template  # This loads Jinja.

    return table.default(name, lambda value: read_template(value, Path(table.source)), None)


def _subscription(value: object) -> Subscription:
    return Subscription([Filter(text(it)) for it in (value if type(value) is list else [value])])


def _fields(stream: Table, name: str) -> Fields:
    table = stream.table(name)
    table.allow(*_FIELD_NAMES)
    return Fields(**table.each(_field_path))


def _field_path(value: object) -> FieldPath:
    steps = value if isinstance(value, list) else text(value).split(".")
    if not steps or not all(type(step) in (str, int) and str(step) for step in steps):
        raise ValueError(
            'must be a dotted path into the payload, such as "meta.id", '
            'or a list of steps, such as ["host.name"]'
        )
    return tuple(map(str, steps))


def _shards(value: object) -> tuple[str, ...]:
    shards = many(_shard, '["eu", "us"]')(value)
    if not 0 < len(shards) <= SHARDS or len(set(shards)) < len(shards):
        raise ValueError(f"list from 1 to {SHARDS} values, each once")
    return tuple(shards)


def _shard(value: object) -> str:
    shard = str(value) if type(value) is int else text(value)
    if not re.fullmatch(r"[\w.:@=-]{1,64}", shard):
        raise ValueError(f"{shard!r} must be one topic level of letters, digits or . : @ = - _")
    return shard


def _as_stored(value: object) -> object:
    """A value as the journal's copy of the config has it, where a date has become text."""
    return json.loads(json.dumps(value, default=str), parse_constant=str)


def _cost(stream: Table, name: str) -> Cost:
    return read_cost(cost_table(stream, name), has_handler(stream.values))


def _positive_duration(value: object) -> int:
    duration = span(value)
    if not duration:
        raise ValueError('must be more than 0, such as "30s"')
    return duration


def _stop_timeout(value: object) -> int:
    duration = span(value)
    if duration > STOP_TIMEOUT:
        raise ValueError('must be at most "1h"')
    return duration


def _retry_on(stream: Table, name: str) -> frozenset[int]:
    if "run" in stream.values:
        meaning, least, most, example = "exit codes", 1, 255, "[2, 7]"
    else:
        meaning, least, most, example = "HTTP statuses", 300, 599, "[404, 409]"

    def read(value: object) -> frozenset[int]:
        try:
            return frozenset(many(whole(least, most), example)(value))
        except ValueError:
            problem = f"must be a list of {meaning} from {least} to {most}, such as {example}"
            raise ValueError(problem) from None

    return stream.need(name, read, example)


def _rate(value: object) -> Rate | None:
    if is_off(value):
        return None
    parts = re.fullmatch(r"\s*([0-9]{1,20})\s*/\s*(\S.*)", str(value))
    if not parts:
        raise ValueError('must be attempts and a period, such as "5/1m"')
    attempts, period = int(parts[1]), span(f"1{parts[2]}" if parts[2][0].isalpha() else parts[2])
    if not 1 <= attempts <= RATE_ATTEMPTS:
        raise ValueError(f"must allow from 1 to {RATE_ATTEMPTS} attempts in its period")
    if not period:
        raise ValueError('the period must be more than 0, as in "5/1m"')
    return Rate(attempts, period)


_FIELD_NAMES = [field.name for field in dataclass_fields(Fields)]

_STRING: Schema = {"type": "string"}
_STRINGS: Schema = {"type": "array", "items": _STRING, "minItems": 1}
_SPAN: Schema = {"type": ["string", "number"]}
_STEP: Schema = {"type": ["string", "integer"]}
_FIELD_PATH: Schema = {"anyOf": [_STRING, {"type": "array", "items": _STEP, "minItems": 1}]}
_FIELDS: Schema = {
    "type": "object",
    "properties": dict.fromkeys(_FIELD_NAMES, _FIELD_PATH),
    "additionalProperties": False,
}

_TEXT = _value(text, _STRING)
_FLAG = _value(flag, {"type": "boolean"})
_DURATION = _value(span, _SPAN)
_FILE = Kind(lambda table, name: table.get(name, table.file), _STRING)

KEYS: Mapping[str, Key] = {
    # Which messages are requests.
    "subscribe": Key(
        _value(
            _subscription, {"anyOf": [_STRING, _STRINGS]}, lambda it: [f.text for f in it.filters]
        ),
        "The topic filter of the requests, or a list of them. A {name} level is part of the key.",
        closes_batches=True,
    ),
    "when": Key(
        _expression("topic", "payload"),
        "A JMESPath expression over topic and payload. Only messages that match are requests.",
    ),
    "retained": Key(
        _choice("ignore", "accept"),
        "What to do with the retained messages that a new subscription brings.",
        default="ignore",
    ),
    "fields": Key(
        Kind(_fields, _FIELDS),
        "Where to find a request's id, location, key, urgency and max_wait in a JSON payload.",
        default={},
        closes_batches=True,
    ),
    "dedupe_window": Key(_DURATION, "How long a request's id is remembered.", default="10m"),
    "dedupe_by": Key(
        _choice("stream", "key"),
        "Whether ids are unique in the whole stream or within each key.",
        default="stream",
        closes_batches=True,
    ),
    "shard_by": Key(
        _TEXT, "The level of subscribe that divides the stream among workers.", closes_batches=True
    ),
    "shards": Key(
        _value(_shards, {"type": "array", "items": _STEP, "minItems": 1}, frozenset),
        "The values of the shard_by level. Each value has one owner at a time.",
        closes_batches=True,
    ),
    # When a batch is served.
    "policy": Key(
        _value(lambda value: parse_policy(text(value)), _STRING, str),
        "How deadlines are chosen. The default is adaptive with a handler, and otherwise envelope.",
        default=lambda written: "adaptive" if has_handler(written) else "envelope",
    ),
    "seed": Key(_whole(0, 2**63 - 1), "Fixes the random draw of the global-shift policy."),
    "cost": Key(
        Kind(_cost, {"type": ["string", "number", "object"]}, attrgetter("meaning")),
        'What one batch costs, such as "10s", or a table. A stream with a handler can learn this.',
        default={},
        closes_batches=True,
    ),
    "locations": Key(
        Kind(lambda table, name: table.table(name).values, {"type": "object"}, _as_stored),
        "Names for locations, so that senders need not know the cost model's paths or positions.",
        default={},
        closes_batches=True,
    ),
    "max_wait": Key(
        _value(lambda value: None if is_off(value) else span(value), _SPAN),
        'The longest that a batch waits, or "off". It is optional if the policy is immediate or '
        "window, or if it is adaptive and the cost is learned.",
    ),
    "max_requests": Key(
        _whole(1, 10**9), "A batch is served when it has this many requests.", default=10_000
    ),
    "max_bytes": Key(
        _whole(512, COMMAND_BYTES),
        "The largest command, in bytes.",
        default=1_000_000,
        closes_batches=True,
    ),
    "max_keys": Key(
        _whole(1, 10**7),
        "The most open batches. When one more opens, the oldest is served early.",
        default=100_000,
    ),
    "max_locations": Key(
        _whole(1, 10**9), "A batch is served when it has this many distinct locations."
    ),
    # What a command holds.
    "keep": Key(
        _choice("all", "last", "none"),
        "Which requests a command lists: all, the last for each location, or none.",
        default="all",
        closes_batches=True,
    ),
    "payloads": Key(
        _choice("auto", "text", "base64"),
        "How payloads appear in a command. With auto, a payload that is JSON stays JSON.",
        default="auto",
        closes_batches=True,
    ),
    "body": Key(
        _expression(*COMMAND_FIELDS),
        "A JMESPath expression over the command. Its result is sent instead of the command.",
    ),
    "template": Key(
        Kind(_template, {"type": ["string", "object"]}, attrgetter("source")),
        "A Jinja template over the command, which gives text to send instead of the command. "
        "A table of templates gives a JSON object.",
    ),
    # Where a command goes.
    "publish": Key(
        _value(lambda value: TopicTemplate(text(value)), _STRING, attrgetter("text")),
        "The topic that commands are published to. {name} stands for that part of the key.",
    ),
    "retain_commands": Key(_FLAG, "Whether commands are published as retained messages.", False),
    "done": Key(
        _value(lambda value: DoneTopic(text(value)), _STRING, attrgetter("text")),
        "The topic on which the consumer reports that a command is done.",
        needs=("publish",),
    ),
    "post": Key(
        _value(lambda value: read_url(text(value)), _STRING, alias_of),
        "The HTTP or HTTPS URL that commands are sent to. {name} stands for that part of the key.",
    ),
    "method": Key(
        _value(lambda value: read_method(text(value)), _STRING),
        "The HTTP method, such as PUT or PURGE. GET and HEAD send no body.",
        default="POST",
        needs=("post",),
    ),
    "headers": Key(
        Kind(
            lambda table, name: read_header_table(table.table(name)),
            {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}},
        ),
        "A table of headers that are not secret. Each value is a template. "
        "Secrets belong in headers_file.",
        default={},
        needs=("post",),
    ),
    "done_when": Key(
        _expression("status", "body"),
        "A JMESPath expression over status and body of a 2xx response. False fails the command.",
        needs=("post",),
    ),
    "headers_file": Key(
        _FILE, 'A file of "Name: value" lines, for headers that are secret.', needs=("post",)
    ),
    "ca_file": Key(_FILE, "The certificate authorities that verify the server.", needs=("post",)),
    "run": Key(
        _value(read_arguments, _STRINGS),
        "A program and its arguments. It reads the command on its standard input.",
    ),
    # When a command may start, and what happens if it fails.
    "timeout": Key(
        _value(_positive_duration, _SPAN),
        "The longest that one attempt may take. The default is 30s for post, and otherwise 1h.",
        default=lambda written: "30s" if "post" in written else "1h",
        needs=(HANDLER,),
    ),
    "stop_timeout": Key(
        _value(_stop_timeout, _SPAN),
        "How long a program has to exit after SIGTERM, before it gets SIGKILL.",
        default="1s",
        needs=("run",),
    ),
    "retry_on": Key(
        Kind(_retry_on, {"type": "array", "items": {"type": "integer"}}),
        "More exit codes (for run) or HTTP statuses (for post) to treat as temporary failures.",
        default=[],
        needs=("run", "post"),
    ),
    "retry_for": Key(
        _DURATION, "How long temporary failures are retried.", default="1d", needs=(HANDLER,)
    ),
    "on_failure": Key(
        _choice("keep", "drop"),
        "Whether a failed command is kept for `tarry failed`, or dropped.",
        default="keep",
    ),
    "concurrency": Key(
        _whole(1, CONCURRENCY),
        "The most commands that run at once. The default is 8, and no limit for publish.",
        default=lambda written: None if "publish" in written else 8,
        needs=(HANDLER,),
    ),
    "rate": Key(
        _value(_rate, _STRING), 'The most attempts in any period, such as "5/1m" for five a minute.'
    ),
    "cooldown": Key(
        _value(lambda value: 0 if is_off(value) else span(value), _SPAN),
        "The least time between two commands of one key.",
        default=0,
    ),
}
