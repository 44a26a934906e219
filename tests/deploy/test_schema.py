"""The JSON Schema accepts the configs that we ship, refuses typos, and agrees with the loader."""

import json
import re
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from tarry.config.load import read_settings
from tarry.config.schema import config_schema
from tarry.config.table import Table
from tarry.errors import ConfigError

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads(json.dumps(config_schema()))
VALIDATOR = Draft7Validator(SCHEMA)
SECTIONS = SCHEMA["properties"]
STREAM = SECTIONS["streams"]["additionalProperties"]
VALID = '[streams.s]\nsubscribe = "a/#"\nrun = ["make"]\n'
SHIPPED = sorted(
    file
    for folder in ("config", "daemon", "deploy", "examples")
    for file in (ROOT / folder).rglob("*.toml")
)


def errors(text):
    return [error.message for error in VALIDATOR.iter_errors(tomllib.loads(text))]


def test_it_is_a_schema_and_describes_every_key():
    Draft7Validator.check_schema(SCHEMA)
    for table in (SCHEMA, *SECTIONS.values(), STREAM, STREAM["properties"]["cost"]):
        for name, key in table.get("properties", {}).items():
            assert key["description"], name
            assert "default" not in key or Draft7Validator(key).is_valid(key["default"]), name


@pytest.mark.parametrize("file", SHIPPED, ids=lambda file: file.name)
def test_every_shipped_config_validates(file):
    assert errors(file.read_text("utf-8")) == []


def test_every_stream_in_the_manual_validates():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    manual = "".join(page.read_text("utf-8") for page in pages)
    configs = [it for it in re.findall(r"```toml\n(.*?)```", manual, re.S) if "subscribe =" in it]
    assert configs
    assert {config: errors(config) for config in configs if errors(config)} == {}


@pytest.mark.parametrize(
    "mistake",
    [
        'max_wiat = "1s"',
        'keep = "lats"',
        "max_requests = 0",
        "concurrency = true",
        'cost = { model = "tre" }',
        'cost = { model = "fixed", set_up = "1s" }',
        'fields.idd = "id"',
        'publish = "a second destination"',
        'headers_file = "needs post"',
        '[streams.t]\nrun = ["no subscribe"]',
        '[streams.t]\nsubscribe = "no/destination"',
        '[streams.t]\nsubscribe = "b"\nrun = "make site"',
        '[stream.t]\nsubscribe = "b"',
        '[mqtt]\nuri = "mqtt://localhost"',
        "[http]\nlisten = true",
    ],
)
def test_a_mistake_fails_both_the_schema_and_the_loader(mistake):
    assert errors(VALID) == []
    assert errors(VALID + mistake)
    with pytest.raises(ConfigError):
        read_settings(tomllib.loads(VALID + mistake), None, {})


@pytest.mark.parametrize(
    ("header", "table"),
    [
        ("", SCHEMA),
        *((f"[{name}]", table) for name, table in SECTIONS.items() if name != "streams"),
        (VALID, STREAM),
        (VALID + "[streams.s.cost]", STREAM["properties"]["cost"]),
    ],
    ids=lambda it: it.rpartition("[")[2] if isinstance(it, str) else "",
)
def test_each_table_has_exactly_the_keys_that_the_loader_allows(header, table, monkeypatch):
    allowed = set()
    allow = Table.allow

    def note(self, *known):
        if "zzzz" in self.values:
            allowed.update(known)
        allow(self, *known)

    monkeypatch.setattr(Table, "allow", note)
    with pytest.raises(ConfigError, match="unknown key"):
        read_settings(tomllib.loads(f"{header}\nzzzz = 1"), None, {})
    assert allowed == {*table["properties"]}


def test_the_defaults_outside_the_streams_are_the_real_ones():
    def settings(document):
        read = read_settings(document, None, {"TARRY_WEBHOOK_TOKEN": "t"})
        return read.mqtt, read.broker, read.http, read.webhook, read.state

    written = {
        name: {key: it["default"] for key, it in table["properties"].items() if "default" in it}
        for name, table in SECTIONS.items()
        if name != "streams"
    }
    assert settings(written) == settings({"webhook": {}})
