"""`tarry files` in an editable install. .ci/installs runs it from a wheel."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from tarry.cli import files as module
from tests.support.daemon import tarry

ROOT = Path(__file__).parents[2]
UNIT = (ROOT / "deploy/systemd/tarry.service").read_text()


def files(*arguments):
    result = CliRunner().invoke(module.files, arguments, catch_exceptions=False)
    assert result.exit_code == 0
    return result


def test_every_listed_file_has_a_summary_and_is_printed_as_it_is():
    listed = dict(re.findall(r"(?m)^  (\S+) +(.*)", files().stdout))
    assert all(re.fullmatch(r"[A-Z].{10,200}\.", it) for it in listed.values()), listed
    assert {file.name for file in (ROOT / "config").glob("*.*")} <= listed.keys()
    assert {"tarry.rules.yml", "tarry.json", "mosquitto.conf"} <= listed.keys()
    for name in listed.keys() - {"tarry.service", "tarry.schema.json"}:
        sources = [*ROOT.glob(f"config/{name}"), *ROOT.glob(f"deploy/[gmp]*/**/{name}")]
        assert [files(name).stdout_bytes] == [source.read_bytes() for source in sources]
    assert "streams" in json.loads(files("tarry.schema.json").stdout)["properties"]
    assert files("config/cache-purge.toml").stdout == files("cache-purge.toml").stdout


@pytest.mark.parametrize(
    ("name", "hint"),
    [("cache-purge", "did you mean cache-purge.toml?"), ("../pyproject.toml", ""), ("", "")],
)
def test_an_unknown_name_is_refused(name, hint):
    done = tarry("files", name)
    assert (done.returncode, done.stdout) == (2, "")
    assert hint in done.stderr and "`tarry files` lists them" in done.stderr


def test_the_unit_starts_this_installation_and_is_otherwise_unchanged():
    unit = files("tarry.service").stdout
    [changed] = set(unit.splitlines()) - set(UNIT.splitlines())
    program, *arguments = shlex.split(changed.removeprefix("ExecStart="))
    assert arguments == ["run", "-c", "/etc/tarry/tarry.toml"]
    assert subprocess.check_output([program, "--version"], text=True).startswith("tarry, version")


def test_a_hidden_executable_gets_a_warning_and_an_odd_path_is_quoted(monkeypatch):
    monkeypatch.setattr(module, "_command", lambda: ["/home/a b/100%/tarry"])
    result = files("tarry.service")
    assert "\nExecStart='/home/a b/100%%/tarry' run -c" in result.stdout
    assert "the unit hides /home" in result.stderr and "warning" not in result.stdout


def test_a_folder_that_is_closed_to_other_users_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_HIDDEN_FOLDERS", ())
    tmp_path.chmod(0o700)
    assert "is closed to other users" in module._why_unreachable(tmp_path / "tarry")
    assert module._why_unreachable(Path("/bin/sh")) is None


def test_init_gives_a_command_that_saves_the_schema_beside_the_config(tmp_path):
    said = tarry("init", "my site/tarry.toml", cwd=tmp_path).stdout
    assert "tarry files tarry.schema.json > 'my site/tarry.schema.json'" in said
