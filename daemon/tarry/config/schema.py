"""A JSON Schema of the config file, for completion and checking in an editor.

A stream's keys come from `KEYS`. The schema describes each value in its usual spelling, so it
refuses `max_requests = "10"`, which Tarry accepts. It does not look inside strings or files:
`tarry check` does that.
"""

from collections.abc import Mapping
from typing import Any

from tarry.config.stream.cost import MODEL_KEYS
from tarry.config.stream.keys import HANDLER, KEYS, Key, Schema

_ADDRESS: Schema = {"type": ["string", "integer"]}  # A number is a port on 127.0.0.1.
_DURATION: Schema = {"type": ["string", "number"]}
_DURATIONS_BY_NAME: Schema = {"type": "object", "additionalProperties": _DURATION}


def config_schema() -> Schema:
    """Build the schema. It follows draft 7, the latest that TOML editors widely support."""
    streams = {
        "type": "object",
        "description": "Each stream says which messages are requests, and how they are served.",
        "additionalProperties": _stream(),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Tarry config",
        **_table({**_SECTIONS, "streams": streams}),
    }


def _table(properties: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _described(schema: Schema, description: str, default: object = None) -> dict[str, Any]:
    described = {**schema, "description": description}
    if default is not None:
        described["default"] = default
    return described


def _text(description: str, default: str | None = None) -> Schema:
    return _described({"type": "string"}, description, default)


def _stream() -> Schema:
    properties = {name: _stream_key(key) for name, key in KEYS.items()}
    # These keywords apply only to a table, so they leave the short form `cost = "10s"` alone.
    properties["cost"] |= {"properties": _cost_keys(), "additionalProperties": False}
    return {
        **_table(properties),
        "required": ["subscribe"],
        "oneOf": _each_required(["publish", "post", "run"]),
        "dependencies": {name: _needs(key) for name, key in KEYS.items() if key.needs},
    }


def _stream_key(key: Key) -> dict[str, Any]:
    # A default that depends on other keys is explained in the help text.
    default = None if callable(key.default) else key.default
    return _described(key.kind.schema, key.help, default)


def _needs(key: Key) -> Schema:
    names = [name for name in key.needs if name != HANDLER]
    if HANDLER in key.needs:
        names += ["run", "post", "done"]
    return {"anyOf": _each_required(names)}


def _each_required(names: list[str]) -> list[Schema]:
    return [{"required": [name]} for name in names]


def _cost_keys() -> Mapping[str, Schema]:
    return {
        "model": _described({"enum": [*MODEL_KEYS]}, "How the cost of a batch is worked out."),
        "setup": _described(_DURATION, "The cost that every batch has, whatever it holds."),
        "levels": _described(
            {"type": "array", "items": _DURATION}, "For tree: the cost of a branch at each depth."
        ),
        "edges": _described(
            _DURATIONS_BY_NAME, "For tree: the cost of the last step to each path that is named."
        ),
        "per_unit": _described(_DURATION, "For line: the cost of each unit of distance."),
        "weights": _described(_DURATIONS_BY_NAME, "For coverage: the cost of each resource."),
        "default_weight": _described(
            _DURATION, "For coverage: the cost of a resource that is not in weights."
        ),
        "factory": _text('For python: the function that makes the model, as "module:function".'),
        "options": _described({"type": "object"}, "For python: the factory's keyword arguments."),
        "learn": _described(
            {"type": "boolean"}, "Whether Tarry corrects the costs from how long the work takes."
        ),
        "worth": _described(
            {"type": "number", "exclusiveMinimum": 0},
            "How many seconds of waiting are as bad as one second of work.",
            default=1,
        ),
    }


_LOGIN = {
    "username": _text("The user name."),
    "password": _text("The password. Prefer password_file."),
    "password_file": _text("A file that holds the password."),
}
_MQTT = {
    "url": _text(
        'The broker, such as "mqtt://localhost:1883". mqtts://, ws:// and wss:// also work. '
        "Without this key, Tarry runs its embedded broker."
    ),
    "client_id": _text("The MQTT client id. Each daemon on a broker needs its own.", "tarry"),
    "protocol": _described({"enum": ["auto", "5", 5, "3.1.1"]}, "The version of MQTT.", "auto"),
    "keepalive": _described(_DURATION, "The MQTT keepalive, in whole seconds.", "15s"),
    **_LOGIN,
    "ca_file": _text("The certificate authorities that verify the broker."),
    "cert_file": _text("A TLS client certificate."),
    "key_file": _text("The private key of cert_file."),
}
_BROKER = {
    "listen": _described(_ADDRESS, "The host and port to listen on.", "127.0.0.1:18830"),
    **_LOGIN,
}
_HTTP = {
    "listen": _described(_ADDRESS, 'The host and port to listen on, or "off".', "127.0.0.1:9883")
}
_WEBHOOK = {
    "listen": _described(_ADDRESS, 'The host and port to listen on, or "off".', "127.0.0.1:9884"),
    "token": _text("The secret that senders must present. Prefer token_file."),
    "token_file": _text("A file that holds the token."),
}
_STATE = {
    "dir": _text("The folder of the journal. Leave it out under systemd and in the container."),
    "url": _text("A PostgreSQL URL. Workers that share this database form a cluster."),
    "max_pending_bytes": _described(
        {"type": "integer"},
        "The most that all open batches may hold. Above it, the oldest is served early.",
        default=64 * 2**20,
    ),
    "commit_delay": _described(
        _DURATION, "The longest that a request waits to be written to the journal.", "1s"
    ),
}
_SECTIONS = {
    "mqtt": _described(_table(_MQTT), "How to reach the broker."),
    "broker": _described(_table(_BROKER), "The embedded broker, used when mqtt.url is not set."),
    "http": _described(_table(_HTTP), "The live page, /metrics, /healthz and /readyz."),
    "webhook": _described(_table(_WEBHOOK), "Takes requests over HTTP, if this table is present."),
    "state": _described(_table(_STATE), "Where pending work is stored."),
}
