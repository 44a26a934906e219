"""Options and arguments that several subcommands share."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import click

from tarry.config.topics import UNSAFE
from tarry.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

PAYLOAD_BYTES = 16 * 2**20
_WITHOUT_CONFIG = " Without it, Tarry uses its embedded broker and a stream on requests/#."


def config_option(*, required: bool = False) -> Callable[[F], F]:
    without = "" if required else _WITHOUT_CONFIG
    return click.option(
        "-c",
        "--config",
        "file",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        required=required,
        callback=None if required else _mention_unread_config,
        help=f"The config file.{without}",
    )


def _mention_unread_config(_context: object, _option: object, file: Path | None) -> Path | None:
    """Warn if ./tarry.toml is not being used, since its author may expect Tarry to find it."""
    if file is None and sys.stderr.isatty() and Path("tarry.toml").is_file():
        click.echo(
            "tarry: using the default config; for the file here, add -c tarry.toml", err=True
        )
    return file


def read_topic(written: str) -> str:
    found = re.search("[+#]", written) or UNSAFE.search(written)
    if found:
        raise InputError(f"the topic of a message cannot hold {found[0]!a}")
    if not 0 < len(written.encode()) <= 65_535:
        raise InputError("a topic must have from 1 to 65535 bytes")
    return written


def standard_input() -> BinaryIO:
    if sys.stdin is None:
        raise InputError("standard input is closed")
    return sys.stdin.buffer


def read_payload(written: str) -> bytes:
    """The bytes of the argument as the shell passed them, or of standard input for "-"."""
    payload = standard_input().read(PAYLOAD_BYTES + 1) if written == "-" else os.fsencode(written)
    if len(payload) > PAYLOAD_BYTES:
        raise InputError(f"the payload is larger than {PAYLOAD_BYTES >> 20} MiB")
    return payload
