"""Builds the settings from the config file and the environment."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tarry.config.network import read_http, read_mqtt, read_webhook
from tarry.config.settings import Secret, Settings, State, Stream
from tarry.config.stream.keys import KEYS
from tarry.config.stream.read import read_stream
from tarry.config.stream.wiring import wire
from tarry.config.table import Table, read_document, span, text, whole
from tarry.core.durations import SECOND
from tarry.errors import ConfigError

STREAMS = 1_000
SECTIONS = ("mqtt", "broker", "http", "webhook", "state", "streams")

_DEFAULT_STREAMS = {
    "default": {
        "subscribe": "requests/#",
        "publish": "batches",
        "max_wait": "30s",
        "cost": {"model": "tree", "setup": "1s", "levels": ["500ms", "250ms", "100ms"]},
    }
}


def load(file: Path | None, environ: Mapping[str, str] = os.environ) -> Settings:
    """Read the settings. Every mistake in them raises ConfigError."""
    return read_settings(read_document(file) if file else {}, file, environ)


def load_again(old: Settings) -> Settings:
    """Read the settings for a reload. A file with no stream is refused: it may be half saved."""
    document = read_document(old.file) if old.file else {}
    new = read_settings(document, old.file, os.environ)
    if not document.get("streams") and new.streams.keys() != old.streams.keys():
        problem = "the file has no streams; to switch to the default stream, restart Tarry"
        raise ConfigError(f"{old.file}: streams: {problem}")
    return new


def read_settings(
    document: Mapping[str, Any], file: Path | None, environ: Mapping[str, str]
) -> Settings:
    if document.get("streams", {}) == {}:
        document = {**document, "streams": _DEFAULT_STREAMS}
    root = root_table(document, file)
    root.allow(*SECTIONS)
    tables = {name: section(root, name, environ) for name in SECTIONS if name != "streams"}
    mqtt, broker = read_mqtt(tables["mqtt"], tables["broker"])
    state = _state(tables["state"], environ)
    if state.url and broker:
        raise tables["state"].error("url", "workers need a broker that they share; set mqtt.url")
    streams = wire(root.table("streams"), _streams(root), mqtt, embedded=broker is not None)
    http = read_http(tables["http"])
    webhook = read_webhook(tables["webhook"], in_file="webhook" in document)
    if webhook and webhook.listen in (http, broker and broker.listen):
        raise tables["webhook"].error("listen", "the webhook needs a port of its own")
    return Settings(
        file=file,
        mqtt=mqtt,
        broker=broker,
        http=http,
        webhook=webhook,
        state=state,
        streams=streams,
    )


def root_table(document: Mapping[str, Any], file: Path | None) -> Table:
    folder = file.absolute().parent if file else Path.cwd()
    return Table(document, str(file or "the default config"), folder)


def section(root: Table, name: str, environ: Mapping[str, str]) -> Table:
    """A top-level table, with the overrides from the environment applied."""
    table, prefix = root.table(name), f"TARRY_{name.upper()}_"
    variables = {
        variable.removeprefix(prefix).lower(): variable
        for variable in environ
        if variable.startswith(prefix) and _is_set(environ[variable], environ)
    }
    values = {**table.values, **{key: environ[name] for key, name in variables.items()}}
    return replace(table, values=values, variables=variables)


def _is_set(value: str, environ: Mapping[str, str]) -> bool:
    """Whether a variable counts. The systemd unit also names credentials that do not exist."""
    credentials = environ.get("CREDENTIALS_DIRECTORY")
    if credentials and value.startswith(f"{credentials}/"):
        return os.path.lexists(value)
    return bool(value)


def _streams(root: Table) -> dict[str, Stream]:
    table = root.table("streams")
    if len(table.values) > STREAMS:
        fix = "replace similar streams with one whose filter has a {name} level"
        raise root.error("streams", f"there are more than {STREAMS}; {fix}")
    for name, value in table.values.items():
        if name in KEYS and not isinstance(value, dict):
            fix = "give the table a name, as in [streams.site]"
            raise table.error(name, f"this key belongs inside a stream; {fix}")
        if not re.fullmatch(r"[\w.-]{1,64}", name):
            raise table.error(name, "a stream's name must be up to 64 letters, digits or . - _")
    return {name: read_stream(name, table.table(name)) for name in table.values}


def _state(table: Table, environ: Mapping[str, str]) -> State:
    table.allow("dir", "url", "max_pending_bytes", "commit_delay")
    if {"dir", "url"} <= table.values.keys() - table.variables.keys():
        raise table.error("url", "cannot be used together with state.dir; remove one of them")
    if systemd := environ.get("STATE_DIRECTORY"):
        usual = systemd.split(":")[0]
    else:
        usual = f"{environ.get('XDG_STATE_HOME') or '~/.local/state'}/tarry"
    return State(
        dir=table.default("dir", table.file, usual),
        url=table.get("url", _database),
        max_pending_bytes=table.default("max_pending_bytes", whole(1_024, 2**40), 64 * 2**20),
        commit_delay=table.default("commit_delay", _commit_delay, "1s"),
    )


def _commit_delay(value: object) -> int:
    if (delay := span(value)) > 60 * SECOND:
        raise ValueError('must be from 0 to "1m"')
    return delay


def _database(value: object) -> Secret:
    if not text(value).startswith(("postgresql://", "postgres://")):
        raise ValueError('must be like "postgresql://user@host/database"')
    return Secret(text(value))
