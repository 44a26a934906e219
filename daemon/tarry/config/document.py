"""Reads a config file as TOML, whichever encoding and line endings an editor gave it."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tarry.errors import ConfigError
from tarry.text import detect_encoding

CONFIG_BYTES = 16 * 2**20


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
        raise ConfigError(f"{where}: not valid TOML: {error}{_fix(line)}") from None


def _fix(line: str) -> str:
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
