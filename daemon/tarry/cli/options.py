"""What several subcommands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def config_option(*, required: bool = False) -> Callable[[F], F]:
    without = "" if required else " Without it: the embedded broker, and one stream on requests/#."
    return click.option(
        "-c",
        "--config",
        "file",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        required=required,
        help=f"The config file.{without}",
    )
