"""`tarry init` and `tarry files`: write out the starter config, recipes and deployment files."""

import json
import re
import shlex
import stat
import sys
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

import click

from tarry.errors import InputError, TarryError
from tarry.text import printable

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has copies of config/ and deploy/ in `shipped`. An editable install reads the checkout.
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parents[1]

_RECIPE_SUFFIXES = (".toml", ".py", ".sh", ".vcl")
_DEPLOYMENT = {
    "mosquitto/mosquitto.conf": "A Mosquitto config that drops nothing while Tarry is down.",
    "mosquitto/acl": "An example of access rules for that Mosquitto config.",
    "prometheus/prometheus.yml": "A Prometheus config that scrapes Tarry.",
    "prometheus/tarry.rules.yml": "Alerts and recording rules for Prometheus.",
    "grafana/dashboards/tarry.json": "A Grafana dashboard.",
}
# The unit's ProtectHome and its private /tmp hide these folders from the service.
_HIDDEN_FOLDERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False), default="tarry.toml")
def init(file: Path) -> None:
    """Write a commented config to FILE, or to tarry.toml.

    An existing file is never overwritten.
    """
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as opened:
            opened.write(resources.files("tarry.cli").joinpath("starter.toml").read_bytes())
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


class _File(NamedTuple):
    summary: str
    read: Callable[[], bytes]


def _complete_name(_context: click.Context, _parameter: click.Parameter, start: str) -> list[str]:
    return [name for name in _recipes() | _deployment() if name.startswith(start)]


@click.command()
@click.argument("name", required=False, shell_complete=_complete_name)
def files(name: str | None) -> None:
    """List the files that ship with Tarry, or print one.

    They are the recipes, a systemd unit, a JSON Schema of the config, and files for Mosquitto,
    Prometheus and Grafana.

    \b
      tarry files github-rebuild.toml > tarry.toml
      tarry files tarry.service | sudo tee /etc/systemd/system/tarry.service
    """
    recipes, deployment = _recipes(), _deployment()
    shipped = recipes | deployment
    if name is None:
        width = max(map(len, shipped))
        for heading, group in (("Recipes", recipes), ("Deployment", deployment)):
            click.echo(f"{heading}:")
            for file_name, file in group.items():
                click.echo(f"  {file_name:<{width}}  {file.summary}")
            click.echo()
        click.echo("Print one with `tarry files NAME`.")
    elif file_to_print := shipped.get(Path(name).name):  # A path in a clone works too.
        click.echo(file_to_print.read(), nl=False)
    else:
        raise _unknown(name, shipped)


def _unknown(name: str, known: Iterable[str]) -> InputError:
    message = f"no shipped file is named {name[:100]!r}; "
    nearest = get_close_matches(name[:100].lower(), list(known), n=1)
    if nearest:
        message += f"did you mean {nearest[0]}? "
    return InputError(message + "`tarry files` lists them")


def _recipes() -> dict[str, _File]:
    return {
        path.name: _File(_first_sentence(path), path.read_bytes)
        for path in sorted((_ROOT / "config").iterdir())
        if path.suffix in _RECIPE_SUFFIXES
    }


def _first_sentence(path: Path) -> str:
    """The first sentence of the comment or docstring that opens a file."""
    words = []
    for line in path.read_text("utf-8", errors="replace").splitlines():
        if line.startswith(("#!", "#:")):
            continue
        if not line.startswith(("# ", '"""')):
            break
        words += line.strip('#" ').split()
    return re.split(r"(?<=\.) ", " ".join(words))[0]


def _deployment() -> dict[str, _File]:
    found = {
        "tarry.service": _File("A systemd unit that runs this installation of Tarry.", _unit),
        "tarry.schema.json": _File("A JSON Schema of the config, for editors.", _schema),
    }
    for path, summary in _DEPLOYMENT.items():
        found[Path(path).name] = _File(summary, (_ROOT / "deploy" / path).read_bytes)
    return found


def _schema() -> bytes:
    from tarry.config.schema import config_schema  # Listing the files does not need the config.

    return json.dumps(config_schema(), indent=2).encode() + b"\n"


def _unit() -> bytes:
    """The unit, changed to start this installation. Warns if the service could not run it."""
    program, *arguments = _command()
    needed = (Path(program), Path(sys.executable).resolve(), _PACKAGE)
    problem = next(filter(None, map(_why_unreachable, needed)), None)
    if problem:
        advice = (
            "Install the Debian package, or install Tarry under /opt with the system's Python, "
            "and print the unit from there."
        )
        click.echo(printable(f"tarry: warning: {problem}. {advice}"), err=True)
    command = shlex.join([program, *arguments]).replace("%", "%%")
    unit = (_ROOT / "deploy/systemd/tarry.service").read_text("utf-8")
    unit = re.sub(r"(?m)^ExecStart=\S+", lambda _: f"ExecStart={command}", unit)
    return unit.encode(errors="surrogateescape")


def _command() -> list[str]:
    """The command that starts this installation, without any link that pipx or uv put on PATH."""
    for file in metadata.files("tarry") or ():
        script = Path(file.locate())
        if file.name == "tarry" and script.is_file():
            return [str(script.resolve())]
    return [sys.executable, "-m", "tarry"]


def _why_unreachable(path: Path) -> str | None:
    """Explain why the service could not read a path, or return None if it could."""
    for folder in _HIDDEN_FOLDERS:
        if path.is_relative_to(folder):
            return f"the service cannot see {path}, because the unit hides {folder}"
    for part in (*reversed(path.parents), path):
        if not part.stat().st_mode & stat.S_IXOTH:
            return f"the service cannot use {path}, because {part} is closed to other users"
    return None
