"""The reference pages list exactly what the code has."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import click
import pytest

from tarry import cli
from tarry.config.schema import config_schema
from tarry.config.stream.cost import MODEL_KEYS
from tarry.config.stream.keys import KEYS
from tarry.core.batch import REASONS
from tests.support.daemon import tarry
from tests.support.engine import Script

ROOT = Path(__file__).parents[1]
SUBCOMMANDS = cli.tarry.list_commands(click.Context(cli.tarry))
COMMON_OPTIONS = {"-c", "--config"}


def page(name):
    return (ROOT / "docs/4-reference" / name).read_text("utf-8")


def section(text, heading):
    """The text under a heading, up to the next heading of any level."""
    return re.split(r"\n#+ ", text.split(f"# {heading}\n")[1])[0]


def rows(text, header):
    """The cells of each row, in every table whose header starts like this."""
    tables = re.findall(rf"^\| {re.escape(header)} .*\n\| --.*\n((?:\|.*\n)+)", text, re.M)
    return [line[2:-2].split(" | ") for table in tables for line in table.splitlines()]


def names(text, header):
    return [cells[0].strip("`") for cells in rows(text, header)]


def first_json(text):
    return json.loads(re.search(r"```json\n(.*?)```", text, re.DOTALL)[1])


def config_keys():
    """The schema of each key, by its name on the page."""
    sections = dict(config_schema()["properties"])
    stream = sections.pop("streams")["additionalProperties"]["properties"]
    keys = dict(stream)
    for table, schema in {**sections, "cost": stream["cost"], "fields": stream["fields"]}.items():
        keys |= {f"{table}.{name}": key for name, key in schema["properties"].items()}
    return keys


def test_the_config_page_has_one_row_for_each_key():
    assert sorted(names(page("config.md"), "key")) == sorted(config_keys())


def test_the_config_page_gives_the_real_defaults():
    written = {cells[0].strip("`"): cells[1] for cells in rows(page("config.md"), "key | default")}
    defaults = {name: key["default"] for name, key in config_keys().items() if key.get("default")}
    assert len(defaults) > 15
    shown = {name: tomllib.loads(f"it = {written[name].strip('`')}")["it"] for name in defaults}
    assert shown == defaults


def test_the_config_page_has_each_cost_model():
    assert names(page("config.md"), "model") == [*MODEL_KEYS]


def test_the_config_page_names_the_keys_that_close_batches_at_a_reload():
    listed = re.search(r"always closes the open batches:(.*?)\.", page("config.md"), re.DOTALL)[1]
    closing = {name for name, key in KEYS.items() if key.closes_batches}
    assert {*re.findall(r"`(\w+)`", listed)} == closing


def test_the_command_line_page_has_a_row_and_a_section_for_each_subcommand():
    text = page("command-line.md")
    assert sorted(re.findall(r"^\| \[`tarry (\w+)`", text, re.MULTILINE)) == sorted(SUBCOMMANDS)
    assert sorted(re.findall(r"^## tarry (\w+)", text, re.MULTILINE)) == sorted(SUBCOMMANDS)


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_the_command_line_page_has_exactly_the_options_of_a_subcommand(name):
    text = page("command-line.md")
    command = cli.tarry.get_command(click.Context(cli.tarry), name)
    real = {flag for it in command.params if isinstance(it, click.Option) for flag in it.opts}
    listed = " ".join(names(section(text, f"tarry {name}"), "option"))
    assert {*re.findall(r"-[\w-]+", listed)} == real - COMMON_OPTIONS
    without_config = re.search(r"Every subcommand takes it, except (.*)", text)[1]
    assert (f"`{name}`" in without_config) == real.isdisjoint(COMMON_OPTIONS)


def test_the_json_on_the_command_line_page_is_what_replay_prints(tmp_path):
    (tmp_path / "trace.csv").write_text("time\n0\n1\n3\n6\n")
    (tmp_path / "tarry.toml").write_text(
        '[streams.s]\nsubscribe = "a"\npublish = "b"\nmax_wait = "off"\ncost = "4s"\n'
    )
    text = section(page("command-line.md"), "The result as JSON")
    options = shlex.split(re.search(r"the result of `(.*?)`", text)[1])
    printed = tarry("replay", "trace.csv", "-c", "tarry.toml", *options, cwd=tmp_path).stdout
    assert json.loads(printed) == first_json(text)


def test_the_command_on_the_messages_page_is_the_one_that_the_engine_makes():
    config = (ROOT / "config/cache-purge.toml").read_text("utf-8")
    script = Script(config).send(0, "sites/eu/changed/blog/feed", {"rev": 7})
    shown = first_json(page("messages.md"))
    assert [command | {"id": shown["id"]} for command in script.finish().commands] == [shown]
    described = names(section(page("messages.md"), "Commands"), "field")
    assert {*shown, *shown["requests"][0]} <= {name.split(".")[0] for name in described}


def test_the_messages_page_has_each_reason():
    assert sorted(names(page("messages.md"), "`reason`")) == sorted(REASONS)
