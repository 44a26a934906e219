"""The manual: its links lead somewhere, its configs load, and the README's commands work."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest

from tarry.config.load import read_settings
from tarry.config.stream.cost import LEARNING
from tarry.config.stream.keys import KEYS
from tests.support.daemon import Daemon, tarry
from tests.support.engine import Script
from tests.support.programs import wait_for

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
PURGE = (ROOT / "config" / "cache-purge.toml").read_text("utf-8")
SITE = ROOT / "examples" / "site.toml"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    return re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings}


def readme_command(name):
    lines = (line for block in blocks(README, "sh") for line in block.splitlines())
    return next(shlex.split(line)[1:] for line in lines if line.startswith(f"tarry {name} "))


@each_page
def test_every_link_leads_somewhere(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert {*PAGES[1:]} <= {ROOT / path for path, _ in links(README)}


def test_every_stream_in_the_manual_loads():
    """The python model's example has a test of its own, with its module."""
    configs = [it for page in PAGES for it in blocks(page, "toml") if "factory" not in it]
    documents = [it for it in map(tomllib.loads, configs) if "streams" in it]
    assert len(documents) >= 5
    for document in documents:
        assert read_settings(document, None, {}).streams.keys() == document["streams"].keys()


def test_the_config_page_has_every_key_of_a_stream():
    named = re.findall(r"\w+", " ".join(re.findall("`(.*?)`", prose(ROOT / "docs" / "config.md"))))
    assert {*KEYS, *LEARNING} <= {*named}


def test_the_readme_quotes_the_example_config():
    assert blocks(README, "toml") == [SITE.read_text("utf-8")]


def test_the_command_on_the_messages_page_is_the_one_that_the_engine_makes():
    script = Script(PURGE).send(0, "sites/eu/changed/blog/feed", {"rev": 7})
    shown = json.loads(blocks(ROOT / "docs" / "messages.md", "json")[0])
    assert [command | {"id": shown["id"]} for command in script.finish().commands] == [shown]


def test_run_send_and_status_as_the_readme_has_them(tmp_path):
    assert readme_command("run") == ["run", "-v", "-c", "examples/site.toml"]
    daemon = Daemon(tmp_path, "")
    daemon.file = SITE
    with daemon:
        options = {"cwd": ROOT, "env": daemon.env}
        assert tarry(*readme_command("send"), **options).returncode == 0
        wait_for(lambda: daemon.status()["streams"]["site"]["deliveries"]["done"], 60)
        assert "as measured over 1 command" in tarry(*readme_command("status"), **options).stdout


def test_replay_as_the_readme_has_it(tmp_path):
    for folder in ("config", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    assert tarry(*readme_command("replay"), cwd=tmp_path).returncode == 0
    assert "Cost by policy" in (tmp_path / "report.html").read_text("utf-8")
