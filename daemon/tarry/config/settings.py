"""The settings, as checked values. Durations are integer microseconds."""

import re
import sys
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from tarry.config.stream.destination import Destination, Publish
from tarry.config.topics import DoneTopic, Subscription
from tarry.core.batch import Caps
from tarry.core.costs.model import CostModel, Location
from tarry.core.durations import SECOND
from tarry.core.gate import StartLimits
from tarry.core.policies.base import Policy

if TYPE_CHECKING:
    from tarry.config.stream.expression import Expression
    from tarry.config.stream.template.read import Template, TextTemplate

PARSED_BYTES = 2**20  # The largest payload that `when` and `fields` can read.

FieldPath = tuple[str, ...]
Payloads = Literal["auto", "text", "base64"]


@dataclass(frozen=True, slots=True)
class Secret:
    """Text that no log line, error or repr can show by accident."""

    text: str = field(repr=False)


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    @property
    def local(self) -> "Address":
        """The address to connect to from this machine, for a listener on this address."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return Address(host, self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Mqtt:
    """How to reach the broker, whether it is embedded or not."""

    address: Address
    scheme: Literal["mqtt", "mqtts", "ws", "wss"] = "mqtt"
    path: str = ""  # The path of a WebSocket URL.
    client_id: str = "tarry"
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    username: str | None = None
    password: Secret | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    keepalive: int = 15_000_000
    embedded: bool = False  # whether this is the broker that Tarry runs itself

    @property
    def url(self) -> str:
        """The broker's URL without credentials, which is safe to log."""
        return f"{self.scheme}://{self.address}{self.path}"

    def topic(self, name: Literal["status", "rejected", "control", "reply"]) -> str:
        """One of the daemon's own topics."""
        return f"tarry/{self.client_id}/{name}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Broker:
    """The embedded broker."""

    listen: Address
    username: str | None = None
    password: Secret | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Webhook:
    """The listener that takes requests over HTTP."""

    listen: Address
    token: Secret


@dataclass(frozen=True, slots=True, kw_only=True)
class State:
    """The `state` table: where the journal is, and how much may be pending."""

    dir: Path
    # The limit for all open batches together. Above it, the oldest is served early.
    max_pending_bytes: int
    url: Secret | None = None  # The PostgreSQL database that holds the journal, if any.
    commit_delay: int = SECOND  # The longest that a request waits to be journalled.


@dataclass(frozen=True, slots=True, kw_only=True)
class Fields:
    """The paths of a request's id, location and other fields in a JSON payload."""

    id: FieldPath | None = None
    location: FieldPath | None = None
    key: FieldPath | None = None
    urgent: FieldPath | None = None
    max_wait: FieldPath | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Downstream:
    """The size limits that come from the streams that take this stream's commands as requests."""

    max_bytes: int = sys.maxsize  # The largest command that those streams accept.
    # By the end of the chain, a command of n bytes has grown to at most n × growth + overhead.
    growth: int = 1
    overhead: int = 0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Stream:
    """One stream's checked table."""

    name: str
    definition: str = field(repr=False)  # The table as written, in JSON, for the journal.
    # Each key's checked value or default. It is equal for tables that differ only in spelling.
    meaning: Mapping[str, object] = field(default_factory=dict, repr=False)

    # These define the requests.
    subscribe: Subscription
    when: "Expression | None"
    accept_retained: bool
    fields: Fields
    dedupe_window: int
    dedupe_by: Literal["stream", "key"]
    shard_by: str | None
    shards: tuple[str, ...]

    # These decide when a batch is served.
    policy: Policy
    caps: Caps
    start_limits: StartLimits
    cost: CostModel
    model_name: str
    learn: bool
    worth: float
    locations: Mapping[str, Location]

    # These define the commands.
    keep: Literal["all", "last", "none"]
    payloads: Payloads
    body: "Expression | None"
    template: "Template | None"
    header_templates: Mapping[str, "TextTemplate"]  # The `headers` whose values are templates.
    destination: Destination
    timeout: int
    retry_for: int
    drop_failed: bool
    downstream: Downstream = Downstream()

    @property
    def key_names(self) -> tuple[str, ...]:
        return (*self.subscribe.names, "key") if self.fields.key else self.subscribe.names

    @property
    def renderers(self) -> "list[Expression | Template]":
        """The expression and the templates that make a body or a header from a command."""
        return [it for it in (self.body, self.template, *self.header_templates.values()) if it]

    @property
    def done(self) -> DoneTopic | None:
        """The topic on which the consumer reports, if the stream has one."""
        return self.destination.done if isinstance(self.destination, Publish) else None

    def named(self, key: tuple[str, ...]) -> dict[str, str]:
        """The parts of a key, by name."""
        return dict(zip(self.key_names, key, strict=True))

    def filters(self, shard: str | None = None) -> list[str]:
        """The topic filters of the stream's requests, or of one shard's."""
        return [it.mqtt(self._pinned(shard)) for it in self.subscribe.filters]

    def done_filters(self, shard: str | None = None) -> list[str]:
        """The topic filter of the consumer's reports. The list is empty without `done`."""
        return [self.done.reports.mqtt(self._pinned(shard))] if self.done else []

    def done_key(self, topic: str) -> tuple[str, ...] | None:
        """The key that a message on this topic reports on, if it is a report."""
        if not self.done or not (matched := self.done.reports.match(topic)):
            return None
        named = dict(zip(self.done.reports.names, matched[0], strict=True))
        return tuple(named[name] for name in self.key_names)

    def full_at(self, packet_room: int | None) -> int:
        """The size in bytes at which a batch is full, if the broker's limit is `packet_room`.

        This leaves room for the commands of later streams. A single request may be larger.
        """
        most = min(self.caps.max_bytes or sys.maxsize, self.downstream.max_bytes)
        if packet_room is None:
            return most
        return min(most, (packet_room - self.downstream.overhead) // self.downstream.growth)

    def _pinned(self, shard: str | None) -> dict[str, str]:
        return {self.shard_by: shard} if self.shard_by and shard is not None else {}


@dataclass(frozen=True, slots=True, kw_only=True)
class BrokerAccess:
    """The part of the config that a client of the daemon's broker needs."""

    mqtt: Mqtt
    broker: Broker | None  # The embedded broker, or None if mqtt.url is set.


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings(BrokerAccess):
    """The whole config."""

    file: Path | None
    http: Address | None
    webhook: Webhook | None = None
    state: State
    streams: Mapping[str, Stream]

    @property
    def folder(self) -> Path:
        """The folder that relative paths in the config start from."""
        return self.file.absolute().parent if self.file else Path.cwd()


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
    """The first of `shards_of`, found without listing them all."""
    return min((Shard(it.name, min(it.shards, default=None)) for it in streams), key=str)


def difference(old: Iterable[str], new: Iterable[str]) -> str:
    """Describe a change, as in "adds a/eu and lacks a/us". Return "" if nothing changed."""
    before, after = set(old), set(new)
    changes = {"adds": after - before, "lacks": before - after}
    return " and ".join(f"{verb} {_some(names)}" for verb, names in changes.items() if names)


def _some(names: set[str], most: int = 10) -> str:
    more = f" (and {len(names) - most} more)" if len(names) > most else ""
    return ", ".join(sorted(names)[:most]) + more
