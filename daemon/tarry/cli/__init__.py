"""The command line. A subcommand's module is loaded only when the subcommand is used."""

import sys
from importlib import import_module

import click

from tarry.errors import TarryError

# The module of each subcommand, in the order that --help lists them.
_COMMANDS = {
    "demo": "demo",
    "init": "files",
    "check": "check",
    "run": "run",
    "send": "send",
    "watch": "watch",
    "status": "status",
    "flush": "orders",
    "failed": "orders",
    "record": "record",
    "replay": "replay",
    "files": "files",
}


class _Commands(click.Group):
    """The subcommands, each imported when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"tarry.cli.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tarry", prog_name="tarry")
def tarry() -> None:
    """Collect MQTT messages and webhooks into batches, and do the work once for each batch.

    Tarry decides how long each batch waits. Then it runs a program, calls a URL or publishes a
    command. To see it work, run `tarry demo`. To write a first config, run `tarry init`.

    The exit status is 0 for success, 1 for a failure, 2 for wrong usage or unreadable input, and
    78 for an invalid config.
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Escape characters that the locale cannot encode, instead of failing on them.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        tarry(prog_name="tarry")
    except TarryError as error:
        click.echo(f"tarry: {error}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:  # Most likely, standard output is on a full disk.
        where = f"{error.filename}: " if error.filename else ""
        click.echo(f"tarry: {where}{error.strerror or error}", err=True)
        sys.stdout = None  # Otherwise Python retries the write at exit, and prints an error.
        sys.exit(1)
