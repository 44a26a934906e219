"""The settings, as checked values. Durations are integer microseconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple


@dataclass(frozen=True, slots=True)
class Secret:
    """Text that no log line, error or repr can show by accident."""

    text: str = field(repr=False)


class Address(NamedTuple):
    host: str
    port: int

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
