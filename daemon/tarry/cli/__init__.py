"""The command line. Each subcommand has a module, loaded only when it is used."""

import sys
from importlib import import_module

import click

from tarry.errors import TarryError

_COMMANDS = (
    "demo", "init", "check", "run", "send", "watch", "status", "flush", "failed",
    "record", "replay",
)  # fmt: skip


class _Commands(click.Group):
    """The subcommands, each imported when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"tarry.cli.{cmd_name}"), cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tarry", prog_name="tarry")
def tarry() -> None:
    """Decide when to batch MQTT requests, from what serving and waiting really cost.

    New here? Run `tarry demo`.

    Exit status: 0 done, 1 failure, 2 usage or unreadable input, 78 bad config.
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # θ and users' text must not fail in an ASCII locale
            stream.reconfigure(errors="backslashreplace")
    try:
        tarry(prog_name="tarry")
    except TarryError as error:
        click.echo(f"tarry: {error}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:  # most likely, standard output is on a full disk
        where = f"{error.filename}: " if error.filename else ""
        click.echo(f"tarry: {where}{error.strerror or error}", err=True)
        sys.stdout = None  # or Python would try to write it again, and complain, as it exits
        sys.exit(1)
