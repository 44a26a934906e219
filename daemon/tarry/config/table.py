"""Reads a config file as TOML, and then its tables.

The file may have any encoding and line endings that an editor gave it. Each table is read through
`Table`, so that every error names the file, the key and a fix.
"""

import json
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from tarry.core.durations import duration
from tarry.errors import ConfigError
from tarry.text import detect_encoding

CONFIG_BYTES = 16 * 2**20

REFERENCE = "docs/4-reference/config.md"

T = TypeVar("T")
S = TypeVar("S", bound=str)


def read_document(file: Path, trim: Callable[[str], str] = str) -> dict[str, Any]:
    """Parse a TOML file. `trim` may remove parts of its text first."""
    try:
        with file.open("rb") as opened:
            data = opened.read(CONFIG_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError(f"{file}: no such file; `tarry init {file}` writes one") from None
    except OSError as error:
        raise ConfigError(f"{file}: cannot be read: {error.strerror}") from None
    if len(data) > CONFIG_BYTES:
        raise ConfigError(f"{file}: larger than the limit of {CONFIG_BYTES >> 20} MiB")
    try:
        return _parse(decode(data), file, trim)
    except UnicodeDecodeError as error:
        # The code page is unknown. That is harmless if only comments have such characters.
        readings = [_parse(data.decode(it, "replace"), file, trim) for it in ("cp1252", "ascii")]
        if repr(readings[0]) == repr(readings[1]):
            return readings[0]
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{file}: line {line} is not UTF-8; save the file as UTF-8") from None


def readable(file: Path) -> Path:
    try:
        file.open("rb").close()
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    return file


def read_text(file: Path, most: int) -> str:
    """Read a text file of up to `most` bytes. Raises ValueError."""
    try:
        with file.open("rb") as opened:
            data = opened.read(most + 1)
        if len(data) > most:
            raise ValueError(f"{file} is larger than {most} bytes; is it the right file?")
        return decode(data)
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"{file} is not UTF-8; save it as UTF-8") from None


def decode(data: bytes) -> str:
    """Text in UTF-8, or in UTF-16 or UTF-32 as Windows writes them."""
    return data.decode(detect_encoding(data)).lstrip("\ufeff")


def _parse(text: str, file: Path, trim: Callable[[str], str]) -> dict[str, Any]:
    text = trim(re.sub(r"\r+\n|\r", "\n", text).removesuffix("\x1a"))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{file}: not valid TOML: nested too deeply") from None
    except ValueError as error:
        # The line itself is never shown, since it may hold a password.
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1 if at else -1]
        key = re.match(r"\s*([\w.-]+)\s*=", line)
        where = f"{file}: {key[1]}" if key else file
        raise ConfigError(f"{where}: not valid TOML: {error}{_fix(line, str(error))}") from None


def _fix(line: str, error: str) -> str:
    if error.startswith(("Cannot overwrite", "Cannot mutate", "Cannot declare", "Cannot redefine")):
        return "; an earlier line already sets this key or its table, so merge the two"
    if re.search("[“”‘’„]", line):
        return '; use straight quotes (")'
    if re.search("[\xa0\u200b\u202f\u3000\ufeff]", line):
        return "; the line holds an invisible or non-breaking space, so type it again"
    if line.startswith("```"):
        return "; remove the lines of backticks around it"
    if "\\" in line:
        return "; put text that has backslashes in single quotes"
    if re.match(r"[^=]*=\s*[^\s\"'\[{]", line):
        return '; text and durations go in double quotes, as in max_wait = "30s"'
    return ""


@dataclass(frozen=True)
class Table:
    """One TOML table, with its place in the file."""

    values: Mapping[str, Any]
    source: str  # The name of the file, for messages.
    folder: Path  # Relative paths start from this folder.
    path: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)  # Environment variables, by key.

    def error(self, key: str, problem: str) -> ConfigError:
        source = f"${self.variables[key]}" if key in self.variables else self.source
        return ConfigError(f"{source}: {self._name(key)}: {problem}")

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Turn a ValueError into a ConfigError about `key`."""
        try:
            yield
        except ValueError as problem:
            raise self.error(key, str(problem)) from None

    def allow(self, *known: str) -> None:
        for key in self.values:
            if key not in known:
                raise self.error(key, f"unknown key; {_nearest_keys(key, known)}")

    def get(self, key: str, read: Callable[[Any], T]) -> T | None:
        if key not in self.values:
            return None
        with self.blaming(key):
            return read(self.values[key])

    def default(self, key: str, read: Callable[[Any], T], written: object) -> T:
        with self.blaming(key):
            return read(self.values.get(key, written))

    def need(self, key: str, read: Callable[[Any], T], example: str) -> T:
        if key not in self.values:
            raise self.error(key, f"missing; add a line such as {key} = {example}")
        return self.default(key, read, None)

    def table(self, key: str) -> "Table":
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, f"must be a table; start it with [{self._name(key)}]")
        return Table(values, self.source, self.folder, self._name(key))

    def each(self, read: Callable[[Any], T]) -> dict[str, T]:
        return {key: self.default(key, read, None) for key in self.values}

    def file(self, value: object) -> Path:
        written = text(value)
        if not written or "\0" in written:
            raise ValueError("must be a path")
        try:
            return self.folder / Path(written).expanduser()
        except RuntimeError:
            raise ValueError(f"{written!r} names no home folder; write the full path") from None

    def _name(self, key: str) -> str:
        spelled = key if re.fullmatch(r"[\w-]+", key) else json.dumps(key)
        return f"{self.path}.{spelled}" if self.path else spelled


def text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text; put it in double quotes")
    return value


def span(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError('must be a duration, such as "250ms" or "2s"')
    return duration(value)


def flag(value: object) -> bool:
    if str(value).strip().lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return str(value).strip().lower() == "true"


def is_off(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "off"


def whole(least: int, most: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,20}\s*", value):
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not least <= value <= most:
            raise ValueError(f"must be a whole number from {least} to {most}")
        return value

    return read


def one_of(*choices: S) -> Callable[[object], S]:
    def read(value: object) -> S:
        written = str(value).strip().lower()
        for choice in choices:
            if choice == written:
                return choice
        raise ValueError(f"{written[:60]!r} is not a choice; {_nearest(written, choices)}")

    return read


def many(read: Callable[[Any], T], example: str) -> Callable[[object], list[T]]:
    def read_all(value: object) -> list[T]:
        if not isinstance(value, list):
            raise ValueError(f"must be a list, such as {example}")
        return [read(item) for item in value]

    return read_all


def _nearest_keys(written: str, known: tuple[str, ...]) -> str:
    written = written.lower()[:100]
    close = get_close_matches(written, known, n=1)
    if close:
        hint = f"did you mean {close[0]}?"
    elif len(known) <= 6:
        hint = f"choose from {', '.join(known)}."
    else:
        hint = f"the nearest are {', '.join(get_close_matches(written, known, n=3, cutoff=0))}."
    return f"{hint} Every key is described in {REFERENCE}"


def _nearest(written: str, known: tuple[str, ...]) -> str:
    near = get_close_matches(written.lower()[:100], known, n=1)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(known)}"
