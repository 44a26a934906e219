"""Reads a running daemon's address from a config that may have mistakes elsewhere.

After a failed reload, the daemon keeps its old config, and `tarry status` must still reach it. A
mistake in the address itself is still an error, because a default could lead to another daemon.
"""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path

from tarry.config.load import SECTIONS, load, root_table, section
from tarry.config.network import MQTT_KEYS, read_http, read_mqtt
from tarry.config.settings import Address, BrokerAccess
from tarry.config.table import Table, read_document

_KEYS = tuple(key for key in (*MQTT_KEYS, "listen") if key != "keepalive")
_HEADER = re.compile(r"\s*\[|[^=#]*\]\s*(#|$)")  # A table's header, even with a bracket missing.
_HOMES = (
    (r"\s*(client_id\s*=|url\s*=\s*.?(mqtt|ws))", ("mqtt",)),
    (r"\s*listen\s*=", ("broker", "http", "webhook")),
)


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
