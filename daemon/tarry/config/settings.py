"""The settings, as checked values. Durations are integer microseconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from tarry.config.topics import Filter, Template
from tarry.core.batch import Caps
from tarry.core.costs.model import CostModel, Location
from tarry.core.policies.base import Policy

FieldPath = tuple[str, ...]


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
        """Where this machine reaches a listener on this address."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return Address(host, self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Mqtt:
    """How to reach the broker, be it the embedded one or another."""

    address: Address
    scheme: Literal["mqtt", "mqtts", "ws", "wss"] = "mqtt"
    path: str = ""  # of a WebSocket
    client_id: str = "tarry"
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    username: str | None = None
    password: Secret | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    keepalive: int = 15_000_000

    @property
    def url(self) -> str:
        """Safe to log: it holds no credentials."""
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
class State:
    """The `state` table: where the journal is, and how much may be pending."""

    dir: Path
    max_pending_bytes: int  # over all open batches; past it the oldest is served early
    url: Secret | None = None  # of PostgreSQL, which then holds the journal


@dataclass(frozen=True, slots=True, kw_only=True)
class Fields:
    """Where in a JSON payload each thing is found."""

    id: FieldPath | None = None
    location: FieldPath | None = None
    key: FieldPath | None = None
    urgent: FieldPath | None = None
    max_wait: FieldPath | None = None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Stream:
    """One stream's table."""

    name: str
    subscribe: Filter
    publish: Template
    policy: Policy
    caps: Caps
    keep: Literal["all", "last", "none"]
    accept_retained: bool
    dedupe_window: int
    fields: Fields
    cost: CostModel
    locations: Mapping[str, Location]
    shard_by: str | None
    shards: tuple[str, ...]
    definition: str  # its table as JSON: the journal keeps this, and a reload compares it

    @property
    def key_names(self) -> tuple[str, ...]:
        return (*self.subscribe.names, "key") if self.fields.key else self.subscribe.names


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """The whole config."""

    file: Path | None
    mqtt: Mqtt
    broker: Broker | None  # None where mqtt.url names another
    http: Address | None
    state: State
    streams: Mapping[str, Stream]

    @property
    def folder(self) -> Path:
        """What relative paths in the config start from."""
        return self.file.absolute().parent if self.file else Path.cwd()
