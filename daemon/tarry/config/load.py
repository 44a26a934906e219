"""Builds the settings from the config file and the environment.

`load` requires a valid config. The functions that read only a running daemon's address accept
mistakes elsewhere in the file: after a failed reload the daemon keeps its old config, and
`tarry status` must still reach it. A mistake in the address itself is still an error, because a
default could lead to another daemon.
"""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any

from tarry.config.network import MQTT_KEYS, read_http, read_mqtt, read_webhook
from tarry.config.settings import Address, BrokerAccess, Secret, Settings, State, Stream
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

_KEYS = tuple(key for key in (*MQTT_KEYS, "listen") if key != "keepalive")
_HEADER = re.compile(r"\s*\[|[^=#]*\]\s*(#|$)")  # A table's header, even with a bracket missing.
_HOMES = (
    (r"\s*(client_id\s*=|url\s*=\s*.?(mqtt|ws))", ("mqtt",)),
    (r"\s*listen\s*=", ("broker", "http", "webhook")),
)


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


def load_broker_access(file: Path | None, environ: Mapping[str, str] = os.environ) -> BrokerAccess:
    mqtt, broker = read_mqtt(*_sections(file, environ, ("mqtt", "broker")))
    return BrokerAccess(mqtt=mqtt, broker=broker)


def load_http(file: Path | None, environ: Mapping[str, str] = os.environ) -> Address | None:
    return read_http(*_sections(file, environ, ("http",)))


def _sections(file: Path | None, environ: Mapping[str, str], names: tuple[str, ...]) -> list[Table]:
    def trim(text: str) -> str:
        if any(_is_stray(line, table, names) for table, _, line in _lines(text)):
            load(file, environ)  # This raises the real error, if there is one.
        return text if _is_toml(text) else _needed_lines(text, names)

    root = root_table(read_document(file, trim) if file else {}, file)
    # If no table resembles one of Tarry's, this is the wrong file, and `allow` says so.
    if any(_resembles(key, SECTIONS) for key in root.values):
        root = _only(root, (*names, *_KEYS))
    root.allow(*SECTIONS)
    return [_only(section(root, name, environ), _KEYS) for name in names]


def _only(table: Table, keys: tuple[str, ...]) -> Table:
    """The table with only these keys and their misspellings."""
    return replace(table, values={k: it for k, it in table.values.items() if _resembles(k, keys)})


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _needed_lines(text: str, names: tuple[str, ...]) -> str:
    """The text with all other lines blanked, so that an error keeps its line number."""
    lines = [*_lines(text)]
    if not any(_resembles(table or word, SECTIONS) for table, word, _ in lines):
        return text
    kept = []
    for table, word, line in lines:
        needed = (not table or _resembles(table, names)) and _resembles(word, (*names, *_KEYS))
        kept.append(line if needed else "")
    return "\n".join(kept)


def _lines(text: str) -> Iterator[tuple[str, str, str]]:
    """For each line: the first word of its table's header, its own first word, and the line."""
    table = ""
    for line in text.split("\n"):
        found = re.search(r"[\w-]+", line.partition("#")[0])
        word = found[0] if found else ""
        if _HEADER.match(line):
            table = word or "?"
        yield table, word, line


def _is_stray(line: str, table: str, names: tuple[str, ...]) -> bool:
    """Whether a line gives the daemon's address but is under the wrong table header."""
    return any(
        re.match(pattern, line) and {*names} & {*homes} and table not in homes
        for pattern, homes in _HOMES
    )


@lru_cache(maxsize=1_024)
def _resembles(written: str, known: tuple[str, ...]) -> bool:
    return bool(get_close_matches(written.lower()[:100], known, n=1))
