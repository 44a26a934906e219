"""`tarry init`: a first config."""

import shlex
from importlib.resources import files
from pathlib import Path

import click

from tarry.errors import TarryError


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False), default="tarry.toml")
def init(file: Path) -> None:
    """Write a commented config to FILE, or to tarry.toml.

    An existing file is never overwritten.
    """
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as opened:
            opened.write(files("tarry.cli").joinpath("starter.toml").read_bytes())
    except FileExistsError as error:
        raise TarryError(f"{error.filename} is already there; name another file") from None
    except OSError as error:
        raise TarryError(f"cannot write {file}: {error.strerror}") from None
    name = shlex.quote(str(file))
    click.echo(f"Wrote {file}. Edit it, then:\n\n  tarry check -c {name}\n  tarry run -c {name}")
    schema = shlex.quote(str(file.parent / "tarry.schema.json"))
    click.echo(
        "\n`tarry files` lists recipes to start from. For completion in your editor, save the\n"
        "config's JSON Schema, and make `#:schema ./tarry.schema.json` the config's first line:\n"
        f"\n  tarry files tarry.schema.json > {schema}"
    )
